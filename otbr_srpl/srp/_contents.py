"""What the store's file holds, the checksums that vouch for it, and what is kept when they do not."""

import re
import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from otbr_srpl.srp._pages import Cell, Value, search
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, MAX_LABEL, bytes_text

SEAL_BITS = 31  # Above them a seal has the `crc` that it was made for.

_TIMES = struct.Struct("!qqd")
_KEY = re.compile(r"[!-~]+")
_ZONE = re.compile(re.escape(DEFAULT_SERVICE_ARPA.wire), re.IGNORECASE)
_SMALLEST_CLAIM = 64
_FEW_BITS = 8


class Row(NamedTuple):
    id: int
    boot: int
    written: float
    claim: bytes


@dataclass(slots=True)
class Contents:
    """All that is sound."""

    settings: dict[str, bytes] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    damage: str | None = None
    lost_hosts: list[str] = field(default_factory=list)
    lost_unnamed: bool = False  # More may be lost, of which not even a name is left.

    def note_lost(self, remains: bytes) -> None:
        names = _host_names(remains)
        self.lost_hosts += [name for name in names if name not in self.lost_hosts]
        self.lost_unnamed = self.lost_unnamed or not names


def seal(row_id: int, boot: int, written: float, crc: int) -> int:
    """Covers the columns that `crc` does not. Releases up to 0.2 leave a stale one, or none."""
    return crc << SEAL_BITS | zlib.crc32(_TIMES.pack(row_id, boot, written)) >> 32 - SEAL_BITS


def copy_crc(key: str, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key.encode()))


def sound_row(row_id: Value, columns: Sequence[Value]) -> Row | None:
    """`columns` are those of `claims` after the ID."""
    match row_id, *columns:
        case int(row_id), int(boot), int(written) | float(written), int(crc), bytes(claim), *rest:
            stored = rest[0] if rest else None
            is_sealed = isinstance(stored, int) and stored >> SEAL_BITS == crc
            if zlib.crc32(claim) != crc or (is_sealed and stored != seal(row_id, boot, written, crc)):
                return None
            return Row(row_id, boot, float(written), claim) if abs(written) < 1e12 else None
    return None


def sound_settings(records: Iterable[Sequence[Value]]) -> tuple[dict[str, bytes], bool]:
    """From the rows of `settings` and `copies`, and whether they agree.

    A value has no copy if an earlier release wrote it, or if the copy is what was damaged.
    """
    plain: dict[str, bytes] = {}
    copies: dict[str, bytes] = {}
    spoilt: dict[str, tuple[bytes, int]] = {}
    agree = True
    for record in records:
        match record:
            case str(key), bytes(value):
                plain[key] = value
            case str(key), bytes(value), int(crc) if crc == copy_crc(key, value):
                copies[key] = value
            case str(key), bytes(value), int(crc):
                spoilt[key] = value, crc
            case _:
                agree = False
    agree = agree and not spoilt and copies.items() <= plain.items()
    orphans = [value for key, value in copies.items() if key not in plain]  # Their keys were damaged.
    settings = dict(copies)
    for key, value in plain.items():
        if key in copies or value in orphans:
            continue
        if key not in spoilt or not _contradicts(*spoilt[key], key, value):
            settings[key] = value
    return settings, agree


def _contradicts(copy: bytes, crc: int, key: str, value: bytes) -> bool:
    """Whether a damaged copy shows `value` to be damaged too. One that is far off shows nothing."""
    if len(copy) != len(value) or copy_crc(key, value) == crc:
        return False
    return 0 < (int.from_bytes(copy) ^ int.from_bytes(value)).bit_count() <= _FEW_BITS


def salvage(pages: dict[int, bytes], page_size: int, damage: str) -> Contents:
    """Everything in `pages` that its checksum vouches for."""
    finds = search(pages, page_size, _is_ours)
    cells = finds.strays + finds.listed  # Of two with one key, the later counts.
    small = [cell.values for cell in cells if cell.rowid is None]
    found = [row for cell in cells if (row := sound_row(cell.rowid, cell.values[1:]))]
    rows = {row.id: row for row in sorted(found, key=lambda row: row.written)}
    contents = Contents(sound_settings(small)[0], list(rows.values()), damage)
    for debris in finds.debris:
        if len(debris.strip(b"\0")) >= _SMALLEST_CLAIM:
            contents.note_lost(debris)
    kept = {name for row in contents.rows for name in _first_label(row.claim)}
    contents.lost_hosts = [name for name in contents.lost_hosts if name not in kept]
    has_copies = any(len(values) == 3 for values in small)
    if finds.pages_missing or not rows or (finds.keyed_debris and not has_copies):
        contents.lost_unnamed = True
    return contents


def _is_ours(cell: Cell) -> bool:
    if cell.rowid is not None:
        return sound_row(cell.rowid, cell.values[1:]) is not None
    match cell.values:
        case (str(key), bytes()) | (str(key), bytes(), int()):
            return bool(_KEY.fullmatch(key))
    return False


def _first_label(claim: bytes) -> list[str]:
    return [bytes_text(claim[1 : 1 + claim[0]])] if claim else []


def _host_names(remains: bytes) -> list[str]:
    """A claim begins with its host's name. One that its update does not repeat may be damaged itself."""
    names = []
    for zone in _ZONE.finditer(remains):
        end = zone.start()
        for length in range(1, min(MAX_LABEL, end - 1) + 1):
            label = remains[end - length - 1 : end]
            if label[0] == length and label[1:2] != b"_" and min(label[1:]) >= 0x20:
                names += _first_label(label) if remains.count(label) > 1 else []
                break
    return list(dict.fromkeys(names))
