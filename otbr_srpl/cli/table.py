"""Columns for a terminal."""

import unicodedata
from collections.abc import Iterable, Sequence


def table(rows: Iterable[Sequence[object]], indent: str = "") -> list[str]:
    """The rows as lines, each column as wide as its widest cell."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    padded = ((cell + " " * (w - _width(cell)) for cell, w in zip(row, widths, strict=True)) for row in cells)
    return [(indent + "  ".join(row)).rstrip() for row in padded]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
