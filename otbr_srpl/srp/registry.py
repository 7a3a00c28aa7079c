"""The registry: every claim that this router knows of, and the hosts that follow from them.

`subscribe` tells of hosts, for those who serve them. `subscribe_claims` tells of the signed updates behind
them, for the store and replication.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from otbr_srpl.srp import merge
from otbr_srpl.srp.claim import (
    NO_SENIORITY,
    Claim,
    Content,
    Entry,
    Kind,
    Terms,
    device_entry,
    note,
    prune,
    share,
)
from otbr_srpl.srp.deadlines import Deadlines
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Address, Cause, Change, Host, Key, Service, Update
from otbr_srpl.srp.prolong import prolonged_claim, prolonged_host
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.table import Conflict, Table
from otbr_srpl.srp.timeline import NEVER, Stamp, Timeline
from otbr_srpl.system.text import duration
from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.name import Name

MAX_CLAIMS_PER_NAME = 8
# Pruning only bounds what merges can heap up. A low `max_services` must not cost a host what it already has.
_MIN_ROOM_FOR_SERVICES = SrpSettings().max_services

# A claim's name and key, what is left of it (None: nothing), and why it changed.
ClaimListener = Callable[[Name, Key, Claim | None, Cause], None]


class Registry:
    def __init__(self, settings: SrpSettings, timeline: Timeline | None = None) -> None:
        self.settings = settings
        self.timeline = timeline or Timeline()
        self._table = Table()
        self.hosts: Mapping[Name, Host] = self._table.hosts  # Inactive ones too, while their names are held.
        self._claims: dict[bytes, tuple[Claim, ...]] = {}  # By host name; the holder comes first.
        self._contested: set[bytes] = set()
        self._free: dict[bytes, None] = {}  # Names that nobody holds but that have claims, oldest first.
        self._deadlines = Deadlines()
        self._listeners: list[Callable[[Change], None]] = []
        self._renewal_listeners: list[Callable[[Change], None]] = []
        self._claim_listeners: list[ClaimListener] = []

    def subscribe(self, listener: Callable[[Change], None], renewals: bool = True) -> None:
        """Without `renewals`, the listener is spared the changes that are `times_only`."""
        self._listeners.append(listener)
        if renewals:
            self._renewal_listeners.append(listener)

    def subscribe_claims(self, listener: ClaimListener) -> None:
        self._claim_listeners.append(listener)

    def claims(self) -> Iterator[Claim]:
        for claims in self._claims.values():
            yield from claims

    def claims_to(self, name: Name) -> tuple[Claim, ...]:
        return self._claims.get(name.key, ())

    def claim(self, name: Name, key: Key) -> Claim | None:
        for claim in self._claims.get(name.key, ()):
            if claim.key.is_same_owner(key):
                return claim
        return None

    def conflicts(self) -> list[Conflict]:
        """The names that two keys claim, for as long as both key leases run."""
        conflicts = []
        for key in sorted(self._contested):
            winner, loser, *_ = self._claims[key]
            conflicts.append(Conflict(winner.name, winner, loser))
        return conflicts + list(self._table.conflicts())

    def check(self, update: Update, now: float) -> Key:
        """The key that must have signed `update`. Raises `UpdateError` if the names or limits forbid it."""
        self.expire(now)
        host = self.hosts.get(update.host)
        key = update.key
        if key is None and host:
            key = host.key
        if key is None:
            raise UpdateError(Rcode.REFUSED, "the removal has no KEY, and no key holds the name", update.host)
        if host and not host.key.is_same_owner(key):
            raise _taken(update, update.host, host, host.key_expires - now)
        for service in update.services:
            self._check_instance(update, service.name, key, now)
        for name in update.removed:
            self._check_instance(update, name, key, now)
        if rule := self._past_limit(update, host):
            raise UpdateError(Rcode.REFUSED, rule, update.host)
        return key

    def _check_instance(self, update: Update, name: Name, key: Key, now: float) -> None:
        claims = self._table.claims_on(name)
        if claims and not claims[0].key.is_same_owner(key):
            holder = self.hosts[claims[0].name]
            ends = dict(holder.held) | {each.description.name: each.key_expires for each in holder.services}
            raise _taken(update, name, holder, ends[name] - now)

    def _past_limit(self, update: Update, host: Host | None) -> str | None:
        limits = self.settings
        if host is None and len(self.hosts) >= limits.max_hosts:
            return f"the registry holds [srp] max_hosts, {limits.max_hosts}"
        addresses: tuple[Address, ...] = ()
        running: tuple[Service, ...] = ()
        if host:  # It may keep what it has, also under a limit that has been lowered since.
            addresses, running = host.addresses, host.services
        if len(update.addresses) > max(limits.max_addresses, len(addresses)):
            return f"its {len(update.addresses)} addresses exceed [srp] max_addresses, {limits.max_addresses}"
        if update.lease and len(running) + len(update.services) > limits.max_services:
            names = {s.description.name for s in running} | {s.name for s in update.services}
            count = len(names.difference(update.removed))
            if count > max(limits.max_services, len(running)):
                return f"its {count} services would exceed [srp] max_services, {limits.max_services}"
        return None

    def accept(self, update: Update, lease: int, key_lease: int, now: float, source: str) -> Terms:
        """Apply a device's update that has passed `check` and whose signature is right."""
        key = update.key or self.hosts[update.host].key
        claim = self.claim(update.host, key)
        if claim is None:
            claim = Claim(update.host, key, entries=(), seniority=NO_SENIORITY, since=now)
        terms = Terms(share(Content.of(update), claim), lease, key_lease)
        if self._is_plain_renewal(terms, now):
            self.renew(terms, update.wire, now, source)
        else:
            entry = device_entry(terms, update.wire, self.timeline.stamp(now), now, source)
            self._register(claim, entry, now)
        return terms

    def may_renew(self, terms: Terms, now: float) -> bool:
        """Whether the host still has just these `terms`. If so, to ask for them again would pass `check`."""
        self.expire(now)
        return self._is_plain_renewal(terms, now)

    def renew(self, terms: Terms, wire: bytes, now: float, source: str) -> None:
        """What `accept` comes to if `may_renew`, as for nearly every update: only the times move."""
        name = terms.content.host
        (claim,) = self._claims[name.key]
        entry = device_entry(terms, wire, self.timeline.stamp(now), now, source, last=claim.entries[-1])
        claim = prolonged_claim(claim, entry)
        self._claims[name.key] = (claim,)
        host: Host | None
        if len(claim.entries) == 1 and not terms.content.removed:
            host = prolonged_host(self.hosts[name], entry)
            due = host.expires  # Nothing else ends before the lease does.
        else:  # Older entries and held names have times of their own.
            host = claim.host(now)
            assert host is not None
            due = self._next_change((claim,), host, now)
        self._deadlines.set(name.key, due)
        change = self._table.renew(claim, host)
        for claim_listener in self._claim_listeners:
            claim_listener(claim.name, claim.key, claim, "update")
        for listener in self._renewal_listeners:
            listener(change)

    def _is_plain_renewal(self, terms: Terms, now: float) -> bool:
        """Whether `terms` are those of the last entry, whose lease runs, with no rival about."""
        name = terms.content.host
        claims = self._claims.get(name.key, ())
        if len(claims) != 1:
            return False
        last = claims[0].entries[-1]
        return (
            last.content is terms.content
            and last.lease == terms.lease
            and last.key_lease == terms.key_lease
            and last.received < now < last.expires
            and not self._table.is_contested(name)
        )

    def _register(self, claim: Claim, entry: Entry, now: float) -> None:
        former_rank = self._take_instances(entry.content, claim.key, entry.stamp, now)
        if former_rank >= entry.rank:
            entry = entry._replace(rank=former_rank + 1)
        if lapse := _lapse(claim, now):
            claim = self._append(claim, lapse, now)
        if entry.key_lease and claim.key_expires <= now:  # The key takes the name, or takes it anew.
            claim = claim._replace(seniority=entry.stamp.time, since=now)
        self._put(self._append(claim, entry, now), now, "update")

    def _take_instances(self, content: Content, key: Key, stamp: Stamp, now: float) -> int:
        """Take the instances from the key's other host names, and return the highest rank that they had."""
        rank = -1
        for name in content.instances():
            for other in self._table.claims_on(name):
                if other.name.key != content.host.key and other.key.identity == key.identity:
                    rank = max(rank, other.rank_of(name))
                    moved = note(Kind.MOVED, other.name, stamp, now, (name,))
                    self._put(self._append(other, moved, now), now, "update")
        return rank

    def forget(self, name: Name, now: float) -> bool:
        """Free a host's names, here and on every partner. False if the name is not held."""
        self.expire(now)
        if name not in self.hosts:
            return False
        for claim in reversed(self.claims_to(name)):  # The holder last, so that no other takes its place.
            if claim.key_expires > now:
                forgotten = note(Kind.FORGOTTEN, claim.name, self.timeline.stamp(now), now)
                self._put(self._append(claim, forgotten, now), now, "forgotten")
        return True

    def release(self, name: Name, now: float) -> None:
        """Drop a host on this router only: it has registered with a registrar that is no partner."""
        self._settle(name.key, [], now, "forgotten")

    def clear(self, now: float, keep_own: bool = False) -> None:
        """Drop everything, on this router only. `keep_own` spares the hosts that last registered here."""
        for key, claims in list(self._claims.items()):
            kept = [claim for claim in claims if keep_own and not claim.entries[-1].replicated]
            self._settle(key, kept, now, "forgotten")

    def next_expiry(self) -> float | None:
        first = self._deadlines.first()
        return first[0] if first else None

    def expire(self, now: float) -> None:
        while key := self._deadlines.due(now):
            self._settle(key, [self._pruned(claim, now) for claim in self._claims[key]], now, "expired")

    def merge(self, theirs: Claim, now: float, cause: Cause = "replicated") -> bool:
        """Merge a partner's or the store's copy of a claim, and say whether that changed ours."""
        self.expire(now)
        theirs = self._pruned(self._dated(theirs, now), now)
        if not theirs.entries:
            return False
        ours = self.claim(theirs.name, theirs.key)
        merged = self._merged(ours, theirs, now)
        if cause == "replicated" and merged.key_expires > now:
            merged = merge.outrank(merged, self._rivals(merged, now), now)
        if ours and (merged.entries, merged.seniority) == (ours.entries, ours.seniority):
            return False
        self._put(merged, now, cause)
        return True

    def _merged(self, ours: Claim | None, theirs: Claim, now: float) -> Claim:
        copies, entries = [theirs], theirs.entries
        if ours:
            copies = [ours, theirs]
            entries = self._prune(merge.union(ours, theirs, now), now)
        seniority, since = merge.tenure(entries, copies, now)
        return copies[0]._replace(entries=entries, seniority=seniority, since=since)

    def hear(self, reading: Stamp, now: float) -> None:
        """Take a partner's reading of the timeline. Its epoch may date what lay on our disk."""
        if self.timeline.hear(reading, now):
            for claim in [each for each in self.claims() if any(entry.in_doubt for entry in each.entries)]:
                if (dated := self._dated(claim, now)) is not claim:
                    self._put(self._pruned(dated, now), now, "restored")

    def _dated(self, claim: Claim, now: float) -> Claim:
        """`claim` with the ages that the timeline gives, which no reboot or slow connection has touched."""
        entries = []
        for entry in claim.entries:
            moment = self.timeline.moment(entry.stamp)
            if moment is not None and (entry.in_doubt or moment < entry.received):
                entry = entry._replace(received=min(moment, now), in_doubt=False)
            entries.append(entry)
        if not entries or tuple(entries) == claim.entries:
            return claim
        earlier = max(0.0, claim.entries[0].received - entries[0].received)
        return claim._replace(entries=tuple(entries), since=claim.since - earlier)

    def _rivals(self, claim: Claim, now: float) -> list[Claim]:
        rivals = list(self.claims_to(claim.name))
        for entry in claim.entries:
            for name in entry.content.instances():
                rivals += self._table.claims_on(name)
        return [each for each in rivals if each.key.identity != claim.key.identity and each.key_expires > now]

    def _append(self, claim: Claim, entry: Entry, now: float) -> Claim:
        """`claim` with `entry` as its last, whatever the ranks so far."""
        rank, after = entry.rank, NEVER
        if claim.entries:
            last = claim.entries[-1]
            rank = max(rank, last.rank + 1)
            after = last.after_for_next(entry.stamp)
        if rank != entry.rank or after != entry.after:
            entry = entry._replace(rank=rank, after=after)
        if claim.entries and entry.renews(claim.entries[-1]):
            entries = (*claim.entries[:-1], entry)
        else:
            older = [each for each in reversed(claim.entries) if each.wire != entry.wire]
            entries = self._prune([entry, *older], now)
        seniority = NO_SENIORITY if entry.releases else claim.seniority
        return Claim(claim.name, claim.key, entries, seniority, claim.since)

    def _prune(self, newest_first: Iterable[Entry], now: float) -> tuple[Entry, ...]:
        room = max(self.settings.max_services, _MIN_ROOM_FOR_SERVICES)
        return prune(newest_first, now, self.settings.max_key_lease, room)

    def _pruned(self, claim: Claim, now: float) -> Claim:
        entries = self._prune(reversed(claim.entries), now)
        return claim if len(entries) == len(claim.entries) else claim._replace(entries=entries)

    def _put(self, claim: Claim, now: float, cause: Cause) -> None:
        claims = [claim]
        for other in self.claims_to(claim.name):
            if other.key.identity != claim.key.identity:
                claims.append(other)
        self._settle(claim.name.key, claims, now, cause)
        if len(self._free) > self.settings.max_hosts:
            self._settle(next(iter(self._free)), (), now, "expired")

    def _settle(self, key: bytes, candidates: Iterable[Claim], now: float, cause: Cause) -> None:
        """Make `candidates` the claims to a name, and tell of what follows."""
        before = self._claims.get(key, ())
        claims = _holder_first(candidates, now)
        host = claims[0].host(now) if claims else None
        self._index(key, claims, host, now)
        if host:
            changes = self._table.put(claims[0].name, claims[0], host, cause)
        else:
            changes = self._table.put(Name(key), None, None, cause)
        self._tell_of_claims(before, claims, cause)
        for change in changes:
            for listener in self._listeners:
                listener(change)

    def _index(self, key: bytes, claims: tuple[Claim, ...], host: Host | None, now: float) -> None:
        if claims:
            self._claims[key] = claims
            self._deadlines.set(key, self._next_change(claims, host, now))
        else:
            self._claims.pop(key, None)
            self._deadlines.discard(key)
        self._free.pop(key, None)
        if claims and not host:
            self._free[key] = None
        if len(claims) > 1 and claims[1].key_expires > now:
            self._contested.add(key)
        else:
            self._contested.discard(key)

    def _tell_of_claims(self, before: tuple[Claim, ...], after: tuple[Claim, ...], cause: Cause) -> None:
        former = {claim.key.identity: claim for claim in before}
        for claim in after:
            if former.pop(claim.key.identity, None) is not claim:
                for listener in self._claim_listeners:
                    listener(claim.name, claim.key, claim, cause)
        for gone in former.values():
            for listener in self._claim_listeners:
                listener(gone.name, gone.key, None, cause)

    def _next_change(self, claims: tuple[Claim, ...], host: Host | None, now: float) -> float:
        retention = self.settings.max_key_lease
        times = []
        for claim in claims:
            if len(claims) > 1:
                times.append(claim.key_expires)
            for entry in claim.entries:
                times.append(entry.received + retention)
        if host:
            times += host.expires, host.key_expires
            for service in host.services:
                times.append(service.expires)
            for _, until in host.held:
                times.append(until)
        times.sort()
        for time in times:
            if time > now:
                return time
        return now


def _holder_first(candidates: Iterable[Claim], now: float) -> tuple[Claim, ...]:
    """The claims whose key lease runs, by precedence, and then the most recent of the others."""
    claims = [claim for claim in candidates if claim.entries]
    if len(claims) <= 1:
        return tuple(claims)
    running = [claim for claim in claims if claim.key_expires > now]
    running.sort(key=lambda claim: claim.precedence)
    ended = [claim for claim in claims if claim.key_expires <= now]
    ended.sort(key=lambda claim: claim.entries[-1].rank, reverse=True)
    return tuple(running + ended)[:MAX_CLAIMS_PER_NAME]


def _lapse(claim: Claim, now: float) -> Entry | None:
    """The note that keeps what ended with the host's lease from coming back when the host does."""
    if len(claim.entries) < 2:
        return None
    latest = claim.latest
    if latest is None or latest.expires > now:
        return None
    if claim.key_expires <= now and any(entry.key_expires > now for entry in claim.entries):
        kind = Kind.FORGOTTEN
    elif latest.lease and any(entry.expires > now for entry in claim.entries):
        kind = Kind.LAPSED
    else:
        return None
    # It is dated right after the last update known here: a partner may know of a later one.
    stamp = Stamp(latest.stamp.epoch, latest.stamp.time + 1)
    return note(kind, claim.name, stamp, latest.received)._replace(in_doubt=latest.in_doubt)


def _taken(update: Update, name: Name, holder: Host, left: float) -> UpdateError:
    owner = "" if name == holder.name else f" of {holder.name}"
    rule = (
        f"{name} is held by the key {holder.key.checksum:08x}{owner}, last seen from {holder.source},"
        f" for another {duration(left)}"
    )
    return UpdateError(Rcode.YXDOMAIN, rule, update.host)
