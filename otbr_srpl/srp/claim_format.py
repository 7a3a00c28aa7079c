"""A claim as bytes, for the store and for partners. docs/store.md gives the layout."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from otbr_srpl.srp.claim import NO_SENIORITY, Claim, Content, Entry, Kind
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Key
from otbr_srpl.srp.timeline import MICROSECONDS, Stamp
from otbr_srpl.srp.update import parse_update
from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.reader import Reader

_CLAIM = struct.Struct("!qQH")  # Seniority, age of the tenure, length of the key.
_ENTRY = struct.Struct("!BBqQqQqIIQBH")
_IN_DOUBT, _REPLICATED = 1, 2
_NOTE_HEADER = 17
_LIMIT = 1 << 62  # Ranks, times and seniorities leave room to count on from them.

# Gives what a signed update of the claim with this name and key says, or raises `UpdateError`.
UpdateReader = Callable[[Name, Key, bytes], Content]


class _EntryHeader(NamedTuple):
    """The fields of `_ENTRY`."""

    kind: int
    flags: int
    rank: int
    epoch: int
    time: int
    after_epoch: int
    after_time: int
    lease: int
    key_lease: int
    age: int
    source_size: int
    wire_size: int


def claim_to_wire(claim: Claim, now: float) -> bytes:
    head = _CLAIM.pack(claim.seniority, age(claim.since, now), len(claim.key.rdata))
    parts = [claim.name.wire, head, claim.key.rdata]
    for entry in claim.entries:
        source = entry.source.encode(errors="replace")[:255]
        header = _ENTRY.pack(
            entry.kind,
            entry.in_doubt * _IN_DOUBT | entry.replicated * _REPLICATED,
            entry.rank,
            entry.stamp.epoch,
            entry.stamp.time,
            entry.after.epoch,
            entry.after.time,
            entry.lease,
            entry.key_lease,
            age(entry.received, now),
            len(source),
            len(entry.wire),
        )
        parts += header, source, entry.wire
    return b"".join(parts)


def age(moment: float, now: float) -> int:
    """In microseconds, and never negative."""
    if moment >= now:
        return 0
    return min(round((now - moment) * MICROSECONDS), _LIMIT)


def _parse(name: Name, key: Key, wire: bytes) -> Content:
    return Content.of(parse_update(wire, len(wire)))


def claim_from_wire(data: bytes, now: float, read_update: UpdateReader = _parse) -> Claim:
    """Raises `WireError` if the layout is wrong, and `UpdateError` if an update in it is."""
    name = Name.from_wire(data)
    reader = Reader(data, len(name.wire))
    seniority, tenure, length = reader.unpack(_CLAIM)
    key = Key(reader.take(length))
    if length < 5 or not (abs(seniority) < _LIMIT or seniority == NO_SENIORITY):
        raise WireError("a claim has no key, or a seniority out of range")
    entries: dict[bytes, Entry] = {}
    while reader.remaining:
        entry = _read_entry(reader, name, key, now, read_update)
        entries[entry.wire] = entry
    ordered = tuple(sorted(entries.values(), key=lambda entry: entry.order))
    return Claim(name, key, ordered, seniority, now - tenure / MICROSECONDS)


def _read_entry(reader: Reader, name: Name, key: Key, now: float, read_update: UpdateReader) -> Entry:
    header = _EntryHeader._make(reader.unpack(_ENTRY))
    source = reader.take(header.source_size).decode(errors="replace")
    wire = reader.take(header.wire_size)
    in_range = abs(header.rank) < _LIMIT and abs(header.time) < _LIMIT and header.lease <= header.key_lease
    if header.kind > max(Kind) or not in_range:
        raise WireError("an entry has an unknown kind, or a rank, time or lease out of range")
    if header.kind == Kind.UPDATE:
        content = read_update(name, key, wire)
        _check_update(content, header.lease, name, key)
    else:
        content = _read_note(header, wire, name)
    return Entry(
        rank=header.rank,
        wire=wire,
        kind=Kind(header.kind),
        stamp=Stamp(header.epoch, header.time),
        after=Stamp(header.after_epoch, header.after_time),
        lease=header.lease,
        key_lease=header.key_lease,
        content=content,
        received=now - header.age / MICROSECONDS,
        in_doubt=bool(header.flags & _IN_DOUBT),
        source=source,
        replicated=bool(header.flags & _REPLICATED),
    )


def _check_update(content: Content, lease: int, name: Name, key: Key) -> None:
    if content.host != name or (content.key or key).identity != key.identity:
        raise UpdateError(Rcode.REFUSED, f"the update is not of {name} and its key", content.host)
    if bool(lease) != bool(content.addresses):
        raise UpdateError(Rcode.REFUSED, "the lease contradicts what the device signed", name)


def _read_note(header: _EntryHeader, wire: bytes, name: Name) -> Content:
    if header.key_lease or len(wire) < _NOTE_HEADER or wire[0] != header.kind:
        raise WireError("a note is malformed")
    return Content(name, removed=_names(wire[_NOTE_HEADER:]))


def _names(data: bytes) -> tuple[Name, ...]:
    reader, names = Reader(data, max_pointers=0), []
    while reader.remaining:
        names.append(reader.name())
    return tuple(names)
