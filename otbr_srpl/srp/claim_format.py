"""A claim as bytes, for the store and for partners. docs/store.md gives the layout."""

import struct
from collections.abc import Callable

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
# Kind, flags, rank, stamp, after, lease, key lease, age, lengths of the source and of the message.
_ENTRY = struct.Struct("!BBqQqQqIIQBH")
_IN_DOUBT, _REPLICATED = 1, 2
_NOTE_HEADER = 17
_LIMIT = 1 << 62  # Ranks, times and seniorities leave room to count on from them.

# Gives what a signed update of the claim with this name and key says, or raises `UpdateError`.
UpdateReader = Callable[[Name, Key, bytes], Content]


def claim_to_wire(claim: Claim, now: float) -> bytes:
    parts = [
        claim.name.wire,
        _CLAIM.pack(claim.seniority, age(claim.since, now), len(claim.key.rdata)),
        claim.key.rdata,
    ]
    for entry in claim.entries:
        source = entry.source.encode(errors="replace")[:255]
        fields = _ENTRY.pack(
            entry.kind,
            entry.in_doubt * _IN_DOUBT | entry.replicated * _REPLICATED,
            entry.rank,
            *entry.stamp,
            *entry.after,
            entry.lease,
            entry.key_lease,
            age(entry.received, now),
            len(source),
            len(entry.wire),
        )
        parts += fields, source, entry.wire
    return b"".join(parts)


def age(moment: float, now: float) -> int:
    """In microseconds, and never negative."""
    return min(max(0, round((now - moment) * MICROSECONDS)), _LIMIT)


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
    number, flags, rank, *times, lease, key_lease, elapsed, source_length, length = reader.unpack(_ENTRY)
    stamp, after = Stamp(*times[:2]), Stamp(*times[2:])
    source, wire = reader.take(source_length).decode(errors="replace"), reader.take(length)
    if number > max(Kind) or max(abs(rank), abs(stamp.time)) >= _LIMIT or lease > key_lease:
        raise WireError("an entry has an unknown kind, or a rank, time or lease out of range")
    kind = Kind(number)
    if kind is Kind.UPDATE:
        content = read_update(name, key, wire)
        if content.host != name or (content.key or key).identity != key.identity:
            raise UpdateError(Rcode.REFUSED, f"the update is not of {name} and its key", content.host)
        if bool(lease) != bool(content.addresses):
            raise UpdateError(Rcode.REFUSED, "the lease contradicts what the device signed", name)
    elif key_lease or len(wire) < _NOTE_HEADER or wire[0] != kind:
        raise WireError("a note is malformed")
    else:
        content = Content(name, removed=_names(wire[_NOTE_HEADER:]))
    received, in_doubt, replicated = now - elapsed / MICROSECONDS, flags & _IN_DOUBT, flags & _REPLICATED
    return Entry(
        rank,
        wire,
        kind,
        stamp,
        after,
        lease,
        key_lease,
        content,
        received,
        bool(in_doubt),
        source,
        bool(replicated),
    )


def _names(data: bytes) -> tuple[Name, ...]:
    reader, names = Reader(data, max_pointers=0), []
    while reader.remaining:
        names.append(reader.name())
    return tuple(names)
