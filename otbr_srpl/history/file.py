"""The history on disk: `history.jsonl` in the state folder, one record a line.

A later line replaces an earlier one of the same event or host. A line that cannot be read, as after a power
cut, is passed over. Everything here blocks on the disk.
"""

import dataclasses
import json
import math
import os
import typing
from collections.abc import Iterable
from pathlib import Path

from otbr_srpl.history.model import Departure, Event, Fate, Record, Return
from otbr_srpl.srp.keys import Algorithm
from otbr_srpl.srp.model import Key
from otbr_srpl.system.files import write_private

FILE_NAME = "history.jsonl"

_MAX_READ = 16 << 20
_TAGS: dict[str, type[Record]] = {"event": Event, "departure": Departure, "return": Return}
_TAG_OF = {kind: tag for tag, kind in _TAGS.items()}


def read(path: Path) -> list[Record]:
    """Raises `OSError`. A file that is missing is empty."""
    try:
        with open(path, "rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - _MAX_READ))
            lines = file.read(_MAX_READ).splitlines()
    except FileNotFoundError:
        return []
    return [record for record in map(_from_line, lines) if record]


def append(path: Path, records: Iterable[Record]) -> None:
    """Without a sync, so that the kernel gathers what comes close together into one write."""
    with open(os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600), "a+b") as file:
        size = file.seek(0, os.SEEK_END)
        is_torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write(b"\n" * is_torn + _to_lines(records))


def rewrite(path: Path, records: Iterable[Record]) -> None:
    write_private(path, _to_lines(records))


def _to_lines(records: Iterable[Record]) -> bytes:
    lines = []
    for record in records:
        fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
        lines.append(json.dumps({_TAG_OF[type(record)]: fields}, separators=(",", ":")) + "\n")
    return "".join(lines).encode()


def _from_line(line: bytes) -> Record | None:
    try:
        ((tag, stored),) = json.loads(line).items()
        kind = _TAGS[tag]
        fields = [field for field in dataclasses.fields(kind) if field.name in stored]
        values = {field.name: _checked(stored[field.name], field.type) for field in fields}
        record = kind(**values)
        if isinstance(record, Departure) and record.key:  # A copy has none.
            Algorithm(Key(bytes.fromhex(record.key)).algorithm)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return record


def _checked(value: typing.Any, wanted: typing.Any) -> typing.Any:
    if wanted is Fate:
        fits = value in typing.get_args(Fate)
    elif wanted is float:
        fits = isinstance(value, float) and math.isfinite(value) and abs(value) < 1e11
    elif wanted == tuple[str, ...]:
        return tuple(_checked(each, str) for each in _checked(value, list))
    else:
        fits = isinstance(value, wanted)
    if not fits:
        raise TypeError(value)
    if isinstance(value, str):
        value.encode()  # Half a surrogate pair raises a ValueError.
    return value
