"""The hosts that the claims add up to, with every instance name given to one of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from otbr_srpl.srp.claim import Claim
from otbr_srpl.srp.model import Cause, Change, Host
from otbr_srpl.wire.name import Name


class Conflict(NamedTuple):
    """Two keys claim `name`, a host's or an instance's, because a partition kept them apart."""

    name: Name
    winner: Claim
    loser: Claim


@dataclass(slots=True)
class _Holder:
    claim: Claim
    host: Host  # With every instance that the claim asks for.
    instances: list[bytes]


class Table:
    def __init__(self) -> None:
        self.hosts: dict[Name, Host] = {}
        self._holders: dict[bytes, _Holder] = {}
        self._wanted: dict[bytes, tuple[bytes, ...]] = {}  # By instance: the hosts that ask for it.
        self._contested: set[bytes] = set()

    def claims_on(self, instance: Name) -> list[Claim]:
        """The claims that ask for `instance`, the one that has it first."""
        claims = [self._holders[host].claim for host in self._wanted.get(instance.key, ())]
        if len(claims) > 1:
            # The senior key has it, and of that key's hosts the one that spoke of it last.
            owner = min(claims, key=lambda claim: claim.precedence).key.identity
            claims.sort(key=lambda c: (c.key.identity != owner, -c.rank_of(instance), c.name.key))
        return claims

    def conflicts(self) -> Iterator[Conflict]:
        for name in map(Name, sorted(self._contested)):
            winner, *others = self.claims_on(name)
            yield from (Conflict(name, winner, c) for c in others if c.key.identity != winner.key.identity)

    def put(self, name: Name, claim: Claim | None, host: Host | None, cause: Cause) -> list[Change]:
        """Let `claim`, which describes `host`, hold `name`. Other hosts may gain or lose instances."""
        old = self._holders.get(name.key)
        before = old.instances if old else []
        after = _instances(host)
        if claim and host:
            self._holders[name.key] = _Holder(claim, host, after)
        elif old:
            del self._holders[name.key]
        rivals = self._rivals(before)
        if after != before:
            self._index(name.key, before, after)
            rivals |= self._rivals(after)
        if rivals:
            return self._publish_contested(name, host, rivals, cause)
        return self._publish(name, host, cause)

    def is_contested(self, name: Name) -> bool:
        """Whether another host asks for one of this host's instances."""
        return not self._contested.isdisjoint(self._holders[name.key].instances)

    def renew(self, claim: Claim, host: Host) -> Change:
        """`put`, for a host that is not contested and of which only the times have moved."""
        holder = self._holders[claim.name.key]
        change = Change(host.name, holder.host, host, "update", times_only=True)
        holder.claim = claim
        holder.host = self.hosts[host.name] = host
        return change

    def _publish_contested(
        self, name: Name, host: Host | None, rivals: set[bytes], cause: Cause
    ) -> list[Change]:
        changes: list[Change] = []
        if host is None:
            changes += self._publish(name, None, cause)
        for key in sorted(rivals | {name.key}):
            if holder := self._holders.get(key):
                share = self._share_of(holder)
                changes += self._publish(share.name, share, cause)
        # Losses go first, so that followers never see one instance on two hosts.
        return sorted(changes, key=_gains_instance)

    def _rivals(self, instances: list[bytes]) -> set[bytes]:
        if not self._contested:
            return set()
        return {
            host for instance in self._contested.intersection(instances) for host in self._wanted[instance]
        }

    def _index(self, host: bytes, before: list[bytes], after: list[bytes]) -> None:
        for instance in set(before).symmetric_difference(after):
            hosts = tuple(each for each in self._wanted.pop(instance, ()) if each != host)
            if instance in after:
                hosts += (host,)
            if hosts:
                self._wanted[instance] = hosts
            if len(hosts) > 1:
                self._contested.add(instance)
            else:
                self._contested.discard(instance)

    def _share_of(self, holder: _Holder) -> Host:
        contested = self._contested.intersection(holder.instances)
        lost = {key for key in contested if self.claims_on(Name(key))[0] is not holder.claim}
        host = holder.host
        return replace(
            host,
            services=tuple(each for each in host.services if each.description.name.key not in lost),
            held=tuple((name, until) for name, until in host.held if name.key not in lost),
        )

    def _publish(self, name: Name, new: Host | None, cause: Cause) -> list[Change]:
        old = self.hosts.get(name)
        if new is None:
            return [Change(self.hosts.pop(name).name, old, None, cause)] if old else []
        if old and old.received == new.received and old == new:
            return []
        if old and old.name.wire != new.name.wire:
            del self.hosts[name]
        self.hosts[new.name] = new
        return [Change(new.name, old, new, cause)]


def _gains_instance(change: Change) -> bool:
    return not set(_instances(change.new)) <= set(_instances(change.old))


def _instances(host: Host | None) -> list[bytes]:
    if host is None:
        return []
    return [service.description.name.key for service in host.services] + [name.key for name, _ in host.held]
