"""The records in SQLite's pages, found without the schema or the trees, either of which may be damaged.

Every page is read by itself: first the cells that it points to, and then whatever lies between them.
The layout is that of SQLite's "Database File Format".
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.reader import Reader

Value = int | float | str | bytes | None

_FILE_HEADER = 100
_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 5, 10, 13
_PAGE_HEADER = struct.Struct("!BHHH")  # Kind, first free block, count of cells, start of their area.
_FREE_BLOCK = struct.Struct("!HH")  # The next one, and this one's size.
_FIXED_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # By column type. Texts and blobs follow.
_MOST_COLUMNS = 6
_SMALLEST_RECORD = 4


class Cell(NamedTuple):
    rowid: int | None  # None in a table without them.
    values: tuple[Value, ...]


@dataclass(slots=True)
class Finds:
    listed: list[Cell] = field(default_factory=list)
    strays: list[Cell] = field(default_factory=list)  # No pointer leads to them. They may be old copies.
    # Space that is in use and holds no record: in tables with row IDs, and in those without.
    debris: list[bytes] = field(default_factory=list)
    keyed_debris: list[bytes] = field(default_factory=list)
    pages_missing: bool = False


def search(pages: dict[int, bytes], page_size: int, is_ours: Callable[[Cell], bool]) -> Finds:
    """`is_ours` tells a record from bytes that only look like one."""
    pages = {number: page for number, page in pages.items() if len(page) == page_size}
    free = _free_pages(pages)
    children = {child for number, page in pages.items() if number not in free for child in _children(page)}
    finds = Finds(pages_missing=not children <= pages.keys())
    for number, page in sorted(pages.items()):
        if number <= 1 or (number in free and number not in children):  # The first holds only the schema.
            continue
        had_records = [_Page(page, kind, pages, is_ours).search(finds) for kind in _possible_kinds(page[0])]
        if number in children and page[0] != _TABLE_INTERIOR and not any(had_records):
            finds.pages_missing = True
    return finds


def _possible_kinds(kind: int) -> list[int]:
    """Of the kinds of page that hold records, this one and those a flipped bit away."""
    kinds = (_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF) if kind else ()  # Zero begins an overflow page.
    return [each for each in kinds if (each ^ kind).bit_count() <= 1]


class _Page:
    def __init__(self, data: bytes, kind: int, pages: dict[int, bytes], is_ours: Callable[[Cell], bool]):
        self._data = data
        self._kind = kind
        self._pages = pages
        self._is_ours = is_ours

    def search(self, finds: Finds) -> bool:
        """Add to `finds`, and say whether there was a record."""
        taken = bytearray(len(self._data))
        before = len(finds.listed) + len(finds.strays)
        for pointer in _pointers(self._data, self._kind):
            if pointer < len(taken) and not taken[pointer] and (found := self._cell(pointer)):
                cell, end = found
                finds.listed.append(cell)
                taken[pointer:end] = b"\1" * (end - pointer)
        offset = _PAGE_HEADER.unpack_from(self._data)[3]
        if offset >= len(taken) or not offset:  # No cell, or a damaged header.
            offset = taken.find(1) if any(taken) else len(taken)
        for start, size in self._free_blocks():
            if not any(taken[start : start + size]):
                taken[start : start + size] = b"\1" * size
        debris = bytearray()
        while (offset := taken.find(0, offset)) >= 0:
            if found := self._cell(offset):
                cell, offset = found
                finds.strays.append(cell)
            else:
                debris.append(self._data[offset])
                offset += 1
        had_records = len(finds.listed) + len(finds.strays) > before
        if any(debris) and self._data[0] == self._kind == _INDEX_LEAF:
            finds.keyed_debris.append(bytes(debris))
        elif any(debris) and self._kind == _TABLE_LEAF and (had_records or self._data[0] == _TABLE_LEAF):
            finds.debris.append(bytes(debris))
        return had_records

    def _free_blocks(self) -> Iterator[tuple[int, int]]:
        start = _PAGE_HEADER.unpack_from(self._data)[1]
        while 0 < start <= len(self._data) - _FREE_BLOCK.size:
            following, size = _FREE_BLOCK.unpack_from(self._data, start)
            if start + size > len(self._data):
                return
            yield start, size
            start = following if following > start else 0

    def _cell(self, offset: int) -> tuple[Cell, int] | None:
        """The cell at `offset`, and where it ends."""
        reader = Reader(self._data, offset)
        try:
            if self._kind == _INDEX_INTERIOR:
                reader.take(4)
            size = _varint(reader)
            rowid = _varint(reader) if self._kind == _TABLE_LEAF else None
            if not _SMALLEST_RECORD <= size <= len(self._pages) * len(self._data):
                return None
            payload = reader.take(self._local_size(size))
            types = _column_types(payload, size)
            if len(payload) < size:
                payload += self._overflow(int.from_bytes(reader.take(4)), size - len(payload))
            body = Reader(payload, payload[0])
            cell = Cell(rowid, tuple(_value(body, each) for each in types))
        except (WireError, UnicodeDecodeError):
            return None
        return (cell, len(self._data) - reader.remaining) if self._is_ours(cell) else None

    def _local_size(self, size: int) -> int:
        """How much of a payload lies in its cell."""
        usable = len(self._data)
        most = usable - 35 if self._kind == _TABLE_LEAF else (usable - 12) * 64 // 255 - 23
        least = (usable - 12) * 32 // 255 - 23
        if size <= most:
            return size
        filling = least + (size - least) % (usable - 4)
        return filling if filling <= most else least

    def _overflow(self, number: int, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if number not in self._pages:
                raise WireError("an overflow page is missing")
            data += self._pages[number][4:]
            number = int.from_bytes(self._pages[number][:4])
        return bytes(data[:size])


def _pointers(page: bytes, kind: int) -> tuple[int, ...]:
    start = 12 if kind in (_INDEX_INTERIOR, _TABLE_INTERIOR) else 8
    count = min(_PAGE_HEADER.unpack_from(page)[2], (len(page) - start) // 2)
    return struct.unpack_from(f"!{count}H", page, start)


def _children(page: bytes) -> list[int]:
    if page[0] not in (_INDEX_INTERIOR, _TABLE_INTERIOR):
        return []
    return [int.from_bytes(page[at : at + 4]) for at in (8, *_pointers(page, page[0]))]


def _free_pages(pages: dict[int, bytes]) -> set[int]:
    """They may still hold rows that were deleted."""
    free: set[int] = set()
    trunk = int.from_bytes(pages.get(1, bytes(_FILE_HEADER))[32:36])
    while trunk in pages and trunk not in free and pages[trunk][0] == 0:
        page = pages[trunk]
        count = min(int.from_bytes(page[4:8]), len(page) // 4 - 2)
        free |= {trunk, *struct.unpack_from(f"!{count}I", page, 8)}
        trunk = int.from_bytes(page[:4])
    return free


def _varint(reader: Reader) -> int:
    value = 0
    for _ in range(8):
        byte = reader.take(1)[0]
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value
    raise WireError("a number is larger than any of ours")


def _column_types(payload: bytes, size: int) -> list[int]:
    header = Reader(payload[: payload[0]], 1) if 1 < payload[0] <= len(payload) else Reader(b"")
    types: list[int] = []
    while header.remaining and len(types) < _MOST_COLUMNS:
        types.append(_varint(header))
    if not types or header.remaining or payload[0] + sum(map(_size, types)) != size:
        raise WireError("this is no record")
    return types


def _size(column_type: int) -> int:
    if column_type >= 12:
        return (column_type - 12) // 2
    return _FIXED_SIZES[column_type]


def _value(body: Reader, column_type: int) -> Value:
    data = body.take(_size(column_type))
    if column_type >= 12:
        return data.decode("ascii") if column_type % 2 else data
    if column_type == 7:
        return float(struct.unpack("!d", data)[0])
    if 0 < column_type < 7:
        return int.from_bytes(data, signed=True)
    return {8: 0, 9: 1}.get(column_type)
