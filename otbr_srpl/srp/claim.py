"""One key's claim to one host name: the signed updates that still matter, and the host that they describe.

Entries are ordered by rank, which is the same on every partner. An entry is kept until later ones have
replaced all that it says. So the union of two claims, pruned, does not depend on the order of merging, and
equal claims describe equal hosts. docs/convergence.md has the theory and the words.
"""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from otbr_srpl.srp.model import Address, Description, Host, Key, Service, Update
from otbr_srpl.srp.timeline import NEVER, Stamp
from otbr_srpl.wire.name import Name

DIGEST_SIZE = 16
MAX_SPENT_ENTRIES = 16  # Of one claim: those that only say that a service is gone, or hold its name.
NO_SENIORITY = (1 << 63) - 1

_INSTANCE_NAME = operator.attrgetter("description.name.key")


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


class Terms(NamedTuple):
    """What a device asked for, and for how long it was granted."""

    content: Content
    lease: int
    key_lease: int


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
        """Whether it removes the host, and with it every service of an older entry."""
        return not self.lease and self.kind is not Kind.MOVED

    @property
    def expires(self) -> float:
        return self.received + self.lease

    @property
    def key_expires(self) -> float:
        return self.received + self.key_lease

    def after_for_next(self, stamp: Stamp) -> Stamp:
        """The `after` of the next entry, which has `stamp`."""
        if stamp.epoch == self.stamp.epoch:
            return self.after
        return self.stamp

    def renews(self, last: Entry) -> bool:
        """Whether it says just what `last` said, and so takes its place with nothing else to prune."""
        return self.content is last.content and bool(self.lease and last.lease)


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
        return latest.key_expires if latest else float("-inf")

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
        if latest is None:
            return None
        expires, key_expires = latest.expires, latest.key_expires
        if key_expires <= now:
            return None
        active = bool(latest.lease) and expires > now
        services, held = self._instances(active, key_expires, now)
        content = latest.content
        return Host(
            name=content.host,
            key=content.key or self.key,
            active=active,
            addresses=content.addresses if active else (),
            ttl=content.ttl,
            services=services,
            held=held,
            received=latest.received,
            expires=expires,
            key_expires=key_expires,
            source=latest.source,
            replicated=latest.replicated,
            age_in_doubt=latest.in_doubt,
        )

    def _instances(
        self, host_runs: bool, host_key_expires: float, now: float
    ) -> tuple[tuple[Service, ...], tuple[tuple[Name, float], ...]]:
        """The services that run, and the names that are only held. The last word on an instance counts."""
        services: list[Service] = []
        held: list[tuple[Name, float]] = []
        settled: set[bytes] = set()
        for entry in reversed(self.entries):
            if entry.releases:
                break
            if entry.ends_services:
                host_runs = False
            key_expires = min(entry.key_expires, host_key_expires)
            for description in entry.content.services:
                if description.name.key in settled:
                    continue
                settled.add(description.name.key)
                if host_runs and entry.expires > now:
                    services.append(Service(description, entry.received, entry.expires, key_expires))
                elif key_expires > now:
                    held.append((description.name, key_expires))
            for name in entry.content.removed:
                if name.key in settled:
                    continue
                settled.add(name.key)
                if entry.key_lease and key_expires > now:
                    held.append((name, key_expires))
        services.sort(key=_INSTANCE_NAME)
        held.sort()
        return tuple(services), tuple(held)


def prune(entries: Iterable[Entry], now: float, retention: float, max_services: int) -> tuple[Entry, ...]:
    """Of `entries`, which are newest first, those that still matter, oldest first.

    Even a spent entry is kept for `retention`, the longest key lease: until then a partner that was away
    may bring back an older one that it replaced.
    """
    kept: list[Entry] = []
    sieve = _Sieve(now, max_services)
    for entry in entries:
        if entry.received + retention <= now:
            continue
        if entry.releases:
            kept.append(entry)
            break
        if sieve.keeps(entry):
            kept.append(entry)
    return tuple(reversed(kept))


class _Sieve:
    """Is shown a claim's entries from the newest down, and keeps those with the last word on anything."""

    def __init__(self, now: float, max_services: int) -> None:
        self._now = now
        self._room_for_running = max_services
        self._room_for_spent = MAX_SPENT_ENTRIES
        self._seen_update = False
        self._seen_removal = False
        self._settled: set[bytes] = set()  # The instances that a later entry speaks of.

    def keeps(self, entry: Entry) -> bool:
        describes_host = entry.kind is Kind.UPDATE and not self._seen_update
        removes_host = entry.ends_services and not self._seen_removal
        self._seen_update |= describes_host
        self._seen_removal |= removes_host

        adds_instance = removes_instance = False
        for service in entry.content.services:
            adds_instance |= self._settle(service.name)
        for name in entry.content.removed:
            removes_instance |= self._settle(name)

        if adds_instance and not self._seen_removal and entry.expires > self._now:
            self._room_for_running -= 1
            return describes_host or self._room_for_running >= 0
        if describes_host or removes_host:
            return True
        if adds_instance or removes_instance:
            self._room_for_spent -= 1
            return self._room_for_spent >= 0
        return False

    def _settle(self, instance: Name) -> bool:
        """Whether no later entry has spoken of `instance`."""
        is_news = instance.key not in self._settled
        self._settled.add(instance.key)
        return is_news


def device_entry(
    terms: Terms, wire: bytes, stamp: Stamp, received: float, source: str, last: Entry | None = None
) -> Entry:
    """The entry of an update that this registrar took. It follows `last`, or is not yet placed in a claim."""
    rank, after = stamp.time, NEVER
    if last:
        rank = max(rank, last.rank + 1)
        after = last.after_for_next(stamp)
    return Entry(
        rank=rank,
        wire=wire,
        kind=Kind.UPDATE,
        stamp=stamp,
        after=after,
        lease=terms.lease,
        key_lease=terms.key_lease,
        content=terms.content,
        received=received,
        in_doubt=False,
        source=source,
        replicated=False,
    )


def note(kind: Kind, host: Name, stamp: Stamp, received: float, instances: tuple[Name, ...] = ()) -> Entry:
    """A registrar's own entry, not yet placed in a claim."""
    wire = bytes([kind]) + stamp.epoch.to_bytes(8) + stamp.time.to_bytes(8, signed=True)
    wire += b"".join(name.wire for name in instances)
    return Entry(
        rank=stamp.time,
        wire=wire,
        kind=kind,
        stamp=stamp,
        after=stamp,
        lease=0,
        key_lease=0,
        content=Content(host, removed=instances),
        received=received,
        in_doubt=False,
        source="",
        replicated=False,
    )


def share(content: Content, claim: Claim) -> Content:
    """`content` with the objects that `claim` already has for its unchanged parts, which saves memory.

    Names compare without case, but a change of case is a change. So their bytes are compared here.
    """
    latest = claim.latest
    if latest is None:
        return content
    old = latest.content
    if _says_the_same(old, content):
        return old
    known = {service.name.wire: service for entry in claim.entries for service in entry.content.services}
    services = []
    for service in content.services:
        earlier = known.get(service.name.wire)
        services.append(earlier if earlier and _is_unchanged(earlier, service) else service)
    content = content._replace(services=tuple(services))
    if old.key == content.key:
        content = content._replace(key=old.key)
    if old.addresses == content.addresses:
        content = content._replace(addresses=old.addresses)
    if old.host.wire == content.host.wire:
        content = content._replace(host=old.host)
    return content


def _says_the_same(old: Content, new: Content) -> bool:
    if all(map(operator.is_, old, new)):  # A renewal that was not parsed again.
        return True
    return (
        old == new
        and _as_written((old.host, *old.removed)) == _as_written((new.host, *new.removed))
        and all(map(_is_unchanged, old.services, new.services))
    )


def _is_unchanged(old: Description, new: Description) -> bool:
    return old == new and _as_written((old.name, *old.pointers)) == _as_written((new.name, *new.pointers))


def _as_written(names: Iterable[Name]) -> list[bytes]:
    return [name.wire for name in names]
