"""The way into the registry for what partners send. Nothing gets in on a partner's word alone."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from otbr_srpl.srp import sig0
from otbr_srpl.srp.claim import NO_SENIORITY, Claim, Content, Entry, Kind, share
from otbr_srpl.srp.claim_format import claim_from_wire
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Key, Update
from otbr_srpl.srp.policy import Policy
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.timeline import NEVER, Stamp
from otbr_srpl.srp.update import parse_update
from otbr_srpl.system.bounds import TokenBucket, remember
from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.name import Name

# The draft's SRPL_UPDATE_SKEW_WINDOW. Ages travel in whole seconds, and are rounded at both ends.
SKEW_WINDOW = 2.0

_REMEMBERED_CONFLICTS = 64
_WARNINGS_AT_ONCE = 10

_log = logging.getLogger(__name__)


class HostMessage(NamedTuple):
    """The draft's form of an update."""

    lease: int
    key_lease: int
    age: float
    wire: bytes


class Rival(NamedTuple):
    """Another implementation's router holds a name of ours for another key."""

    partner: str
    key_id: int
    holder: Key


class Replica:
    """`wall_clock` gives the time of day, or None while it cannot be trusted."""

    def __init__(self, registry: Registry, policy: Policy, wall_clock: Callable[[], float | None]) -> None:
        self.registry = registry
        self.rivals: dict[Name, Rival] = {}
        self.refused = 0
        self._policy = policy
        self._wall_clock = wall_clock
        self._warnings: TokenBucket | None = None

    @property
    def _limits(self) -> SrpSettings:
        return self.registry.settings

    def take_claim(self, data: bytes, partner: str, now: float) -> Claim | None:
        """Merge a claim from one of our own routers, and return it. Raises `WireError` for a bad layout."""
        try:
            claim = claim_from_wire(data, now, self._read)
            if claim.key_expires > now and claim.name not in self.registry.hosts:
                self._check_room(claim.name)
        except UpdateError as error:
            self.refuse(error, partner, now)
            return None
        entries = tuple([self._capped(entry, partner) for entry in claim.entries])
        changed = self.registry.merge(claim._replace(entries=entries), now)
        _log.debug("merged %s from %s: %s", claim.name, partner, "changed" if changed else "nothing new")
        return claim

    def take_updates(
        self, name: Name | None, messages: Sequence[HostMessage], partner: str, routine: bool, now: float
    ) -> None:
        """Apply a Host request in the draft's form, oldest update first."""
        claim = None
        for message in messages:
            try:
                update = self.parse(message.wire)
                if name not in (None, update.host) or (claim and claim.name != update.host):
                    raise UpdateError(Rcode.REFUSED, "the Host request is about another host", update.host)
                if claim and update.key is None:
                    update = update._replace(key=claim.key)
                key = self.registry.check(update, now)
                if claim is None or claim.key.identity != key.identity:
                    self._merge_updates(claim, now)
                    claim = Claim(update.host, key, entries=(), seniority=NO_SENIORITY, since=now)
                entry = self._entry(claim, update, message, partner, routine, now)
                others = [each for each in claim.entries if each.wire != entry.wire]
                claim = claim._replace(entries=(*others, entry))
            except UpdateError as error:
                self.refuse(error, partner, now)
                if error.rcode == Rcode.YXDOMAIN and update.key:
                    self.note_rival(update.host, update.key.checksum, partner)
        self._merge_updates(claim, now)

    def grant(self, update: Update) -> tuple[int, int]:
        """The lease and key lease that this router would have given."""
        return self._policy.grant(update)

    def note_rival(self, name: Name, key_id: int, partner: str) -> None:
        host = self.registry.hosts.get(name)
        if host and host.key.checksum != key_id:
            remember(self.rivals, name, Rival(partner, key_id, host.key), _REMEMBERED_CONFLICTS)

    def _merge_updates(self, claim: Claim | None, now: float) -> None:
        if claim and claim.entries:
            self.rivals.pop(claim.name, None)
            entries = tuple(sorted(claim.entries, key=lambda entry: entry.order))
            self.registry.merge(claim._replace(entries=entries), now)

    def _entry(
        self, claim: Claim, update: Update, message: HostMessage, partner: str, routine: bool, now: float
    ) -> Entry:
        """The entry for an update that came with no rank: its age gives it one, within the skew window."""
        received = now - message.age
        ours = self.registry.claim(claim.name, claim.key) or claim
        known = next((entry for entry in ours.entries if entry.wire == update.wire), None)
        if known and known.in_doubt:
            return known._replace(received=min(received, known.received), in_doubt=False)
        if known and received <= known.received + SKEW_WINDOW:
            return known
        self._check_times(update, message)
        content = share(self._verified(update, claim.key), ours)

        earlier = list(claim.entries[-1:])  # The one before it in the same request.
        if routine and ours.entries and ours.entries[-1].received <= received + SKEW_WINDOW:
            earlier.append(ours.entries[-1])  # What has only just arrived is the latest (draft 2.10).
        rank, stamp, after = _place_after(earlier, self.registry.timeline.stamp(received))
        entry = Entry(
            rank=rank,
            wire=update.wire,
            kind=Kind.UPDATE,
            stamp=stamp,
            after=after,
            lease=message.lease,
            key_lease=max(message.lease, message.key_lease),
            content=content,
            received=received,
            in_doubt=False,
            source=partner,
            replicated=True,
        )
        return self._capped(entry, partner)

    def _check_times(self, update: Update, message: HostMessage) -> None:
        if bool(message.lease) != bool(update.lease):
            raise UpdateError(Rcode.REFUSED, "the lease contradicts what the device signed", update.host)
        timed = update.signature.inception or update.signature.expiration
        if timed and self._limits.check_signature_time and (wall_time := self._wall_clock()) is not None:
            sig0.check_time(update, wall_time - message.age)

    def _read(self, name: Name, key: Key, wire: bytes) -> Content:
        ours = self.registry.claim(name, key)
        for entry in ours.entries if ours else ():
            if entry.wire == wire and entry.kind is Kind.UPDATE:  # These very bytes were verified before.
                return entry.content
        content = self._verified(self.parse(wire), key)
        return share(content, ours) if ours else content

    def parse(self, wire: bytes) -> Update:
        if len(wire) > self._limits.max_message_size:
            raise UpdateError(Rcode.REFUSED, f"its {len(wire)} bytes exceed [srp] max_message_size")
        return parse_update(wire, self._limits.max_compression_depth)

    def _verified(self, update: Update, key: Key) -> Content:
        max_addresses, max_services = self._limits.max_addresses, self._limits.max_services
        host = self.registry.hosts.get(update.host)
        if host and host.key.is_same_owner(key):  # It may keep what it has, as in `Registry.check`.
            max_addresses = max(max_addresses, len(host.addresses))
            max_services = max(max_services, len(host.services))
        if len(update.addresses) > max_addresses or len(update.services) > max_services:
            raise UpdateError(Rcode.REFUSED, "it exceeds [srp] max_addresses or max_services", update.host)
        self._policy.admit(update, key)
        sig0.verify(update, key)
        return Content.of(update)

    def _check_room(self, name: Name) -> None:
        if len(self.registry.hosts) >= self._limits.max_hosts:
            raise UpdateError(
                Rcode.REFUSED, f"the registry holds [srp] max_hosts, {self._limits.max_hosts}", name
            )

    def _capped(self, entry: Entry, partner: str) -> Entry:
        return entry._replace(
            lease=min(entry.lease, self._limits.max_lease),
            key_lease=min(entry.key_lease, self._limits.max_key_lease),
            source=partner,
            replicated=True,
        )

    def refuse(self, error: UpdateError, partner: str, now: float) -> None:
        self.refused += 1
        self._warnings = self._warnings or TokenBucket(1 / 60, _WARNINGS_AT_ONCE, now)
        level = logging.DEBUG
        if self._warnings.take(now):
            level = logging.WARNING
        _log.log(
            level, "refused an update for %s from partner %s: %s", error.host or "a host", partner, error.rule
        )


def _place_after(earlier: Sequence[Entry], stamp: Stamp) -> tuple[int, Stamp, Stamp]:
    """The rank, stamp and `after` of an entry that is dated `stamp`, but must follow the `earlier` ones."""
    rank, after = stamp.time, NEVER
    for entry in earlier:
        rank = max(rank, entry.rank + 1)
        if entry.stamp.epoch == stamp.epoch:
            stamp = stamp._replace(time=max(stamp.time, entry.stamp.time + 1))
        else:
            after = entry.stamp
    return rank, stamp, after
