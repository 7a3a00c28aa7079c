"""One key's claim to one host name: the signed updates that still matter, and the host that they describe.

Entries are ordered by rank, which is the same on every partner. An entry is kept until later ones have
replaced all that it says. So the union of two claims, pruned, does not depend on the order of merging, and
equal claims describe equal hosts.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from otbr_srpl.srp.model import Address, Description, Host, Key, Service, Update
from otbr_srpl.srp.timeline import Stamp
from otbr_srpl.wire.name import Name

DIGEST_SIZE = 16
MAX_SPENT_ENTRIES = 16  # Of one claim: those that only say that a service is gone, or hold its name.
NO_SENIORITY = (1 << 63) - 1


class Kind(IntEnum):
    """All but the first are a registrar's own notes, which no device signs. The numbers are stored."""

    UPDATE = 0
    FORGOTTEN = 1  # The names are free.
    LAPSED = 2  # The host's lease ran out, and took services with longer leases along.
    MOVED = 3  # These instances now belong to another host with the same key.


class Content(NamedTuple):
    """What an entry says, parsed."""

    host: Name
    key: Key | None = None
    addresses: tuple[Address, ...] = ()
    ttl: int = 0
    services: tuple[Description, ...] = ()
    removed: tuple[Name, ...] = ()

    @classmethod
    def of(cls, update: Update) -> Content:
        return cls(update.host, update.key, update.addresses, update.ttl, update.services, update.removed)

    def instances(self) -> Iterator[Name]:
        for service in self.services:
            yield service.name
        yield from self.removed


class Entry(NamedTuple):
    rank: int  # At first the stamp's time. It only ever rises.
    wire: bytes  # The signed update, or a note's stamp and names. It identifies the entry.
    kind: Kind
    stamp: Stamp  # When a registrar took it.
    after: Stamp  # The latest entry of another epoch that this one is known to follow.
    lease: int
    key_lease: int
    content: Content
    # The rest is this router's own knowledge.
    received: float
    in_doubt: bool  # It lay on a disk through a reboot, so `received` may be too late.
    source: str
    replicated: bool

    @property
    def order(self) -> tuple[int, bytes]:
        return self.rank, self.wire

    @property
    def releases(self) -> bool:
        """Whether it frees the names, after which nothing older matters."""
        return self.kind is Kind.FORGOTTEN or (self.kind is Kind.UPDATE and not self.key_lease)

    @property
    def ends_services(self) -> bool:
        return not self.lease and self.kind is not Kind.MOVED


class Claim(NamedTuple):
    name: Name
    key: Key
    entries: tuple[Entry, ...]  # Oldest first.
    seniority: int  # Of two keys that claim a name, the lower number holds it. It only ever falls.
    since: float  # When the key took the name, as far as this router knows.

    @property
    def latest(self) -> Entry | None:
        """The device's last word, unless the name was forgotten since."""
        for entry in reversed(self.entries):
            if entry.kind is Kind.UPDATE:
                return entry
        return None

    @property
    def key_expires(self) -> float:
        latest = self.latest
        return latest.received + latest.key_lease if latest else float("-inf")

    @property
    def precedence(self) -> tuple[int, bytes]:
        return self.seniority, self.key.identity

    def digest(self) -> bytes:
        """Equal on two routers if they agree on everything but ages."""
        parts = [self.name.key, self.key.identity, self.seniority.to_bytes(8, signed=True)]
        for entry in self.entries:
            parts += entry.rank.to_bytes(8, signed=True), len(entry.wire).to_bytes(4), entry.wire
        return hashlib.blake2b(b"".join(parts), digest_size=DIGEST_SIZE).digest()

    def rank_of(self, instance: Name) -> int:
        """The rank of the last entry that names `instance`."""
        return max((e.rank for e in self.entries if instance in e.content.instances()), default=0)

    def host(self, now: float) -> Host | None:
        """The host as it stands at `now`, or None if its name is not held."""
        latest = self.latest
        if latest is None or (key_expires := latest.received + latest.key_lease) <= now:
            return None
        expires = latest.received + latest.lease
        active = running = bool(latest.lease) and expires > now
        services, held, seen = [], [], set()
        for entry in reversed(self.entries):
            if entry.releases:
                break
            running = running and not entry.ends_services
            received = entry.received
            ends, key_ends = received + entry.lease, min(received + entry.key_lease, key_expires)
            for description in entry.content.services:
                if description.name.key not in seen:
                    seen.add(description.name.key)
                    if running and ends > now:
                        services.append(Service(description, received, ends, key_ends))
                    elif key_ends > now:
                        held.append((description.name, key_ends))
            for name in entry.content.removed:
                if name.key not in seen:
                    seen.add(name.key)
                    if entry.key_lease and key_ends > now:
                        held.append((name, key_ends))
        services.sort(key=lambda service: service.description.name.key)
        held.sort()
        content = latest.content
        return Host(
            content.host,
            content.key or self.key,
            active,
            content.addresses if active else (),
            content.ttl,
            tuple(services),
            tuple(held),
            latest.received,
            expires,
            key_expires,
            latest.source,
            latest.replicated,
            latest.in_doubt,
        )


def prune(entries: Iterable[Entry], now: float, retention: float, max_services: int) -> tuple[Entry, ...]:
    """Of `entries`, which are newest first, those that still matter, oldest first.

    Even a spent entry is kept for `retention`, the longest key lease: until then a partner that was away
    may bring back an older one that it replaced.
    """
    kept: list[Entry] = []
    seen: set[bytes] = set()
    has_update = ended = False
    running = spent = 0
    for entry in entries:
        if entry.received + retention <= now:
            continue
        if entry.releases:
            kept.append(entry)
            break
        needed = (entry.kind is Kind.UPDATE and not has_update) or (entry.ends_services and not ended)
        has_update = has_update or entry.kind is Kind.UPDATE
        ended = ended or entry.ends_services
        before = len(seen)
        seen.update([service.name.key for service in entry.content.services])
        runs = len(seen) > before and not ended and entry.received + entry.lease > now
        seen.update([name.key for name in entry.content.removed])
        if runs:
            running += 1
            needed = needed or running <= max_services
        elif len(seen) > before and not needed:
            spent += 1
            needed = spent <= MAX_SPENT_ENTRIES
        if needed:
            kept.append(entry)
    return tuple(reversed(kept))


def note(kind: Kind, host: Name, stamp: Stamp, received: float, instances: tuple[Name, ...] = ()) -> Entry:
    """A registrar's own entry, not yet placed in a claim."""
    wire = bytes([kind]) + stamp.epoch.to_bytes(8) + stamp.time.to_bytes(8, signed=True)
    wire += b"".join(name.wire for name in instances)
    content = Content(host, removed=instances)
    return Entry(stamp.time, wire, kind, stamp, stamp, 0, 0, content, received, False, "", False)


def share(content: Content, claim: Claim) -> Content:
    """`content` with the objects that `claim` already has for its unchanged parts."""
    latest = claim.latest
    if latest is None:
        return content
    old = latest.content
    known = {service.name.wire: service for entry in claim.entries for service in entry.content.services}
    return Content(
        old.host if old.host.wire == content.host.wire else content.host,
        old.key if old.key == content.key else content.key,
        old.addresses if old.addresses == content.addresses else content.addresses,
        content.ttl,
        tuple([_same(known.get(service.name.wire), service) for service in content.services]),
        content.removed,
    )


def _same(old: Description | None, new: Description) -> Description:
    # Names compare without case, and a change of case is a change.
    if old is None or old.ttl != new.ttl or old[1:5] != new[1:5]:
        return new
    return old if [name.wire for name in old.pointers] == [name.wire for name in new.pointers] else new
