"""Follows the registry, and tells what is worth keeping of each device's life. It does no I/O.

A renewal that comes in time is not worth keeping, and costs only a comparison.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

from otbr_srpl.history import changes
from otbr_srpl.history.journal import host_key
from otbr_srpl.history.model import Departure, Fate
from otbr_srpl.history.names import instances_of, short_name
from otbr_srpl.srp.claim import Kind
from otbr_srpl.srp.model import Change, Host, Key
from otbr_srpl.srp.registry import Registry
from otbr_srpl.system.matter import nodes_of
from otbr_srpl.system.text import duration
from otbr_srpl.wire.name import Name

_WORTH_MENTIONING = 10.0  # Seconds by which a partner's news is older than its arrival.


class Book(Protocol):
    """Where the account goes. Its times are the monotonic clock's."""

    @property
    def departures(self) -> Mapping[str, Departure]: ...

    def record(self, kind: str, detail: str, host: str | None = None, at: float | None = None) -> None: ...

    def depart(self, departure: Departure) -> None: ...

    def take_back(self, name: str) -> Departure | None: ...

    def wall_time(self, moment: float) -> float: ...


class DeviceWatch:
    def __init__(self, registry: Registry, book: Book) -> None:
        self.partner_names: Mapping[str, str] = {}  # By address.
        self.is_copied: Callable[[Name], bool] = lambda name: False  # Another router serves it.
        self.next_check = 0.0  # No host becomes overdue before this.
        self._registry = registry
        self._book = book
        self._overdue: set[Name] = set()
        # While partners may yet tell of renewals: the ends of leases that have not been recorded.
        self._unconfirmed: dict[Name, Host] | None = None

    def await_partners(self) -> None:
        """Record no silence until `confirm`: devices renew at a partner while this router is off."""
        self._unconfirmed = {}

    def confirm(self) -> None:
        """The partners have told what they know."""
        unconfirmed, self._unconfirmed = self._unconfirmed, None
        if unconfirmed is not None:
            self.next_check = 0.0
            for host in unconfirmed.values():
                self._expired(host, host.expires)

    def catch_up(self) -> None:
        """Note the leases that ended while the service was stopped."""
        for host in self._registry.hosts.values():
            name = short_name(host.name)
            if host.active or host_key(name) in self._book.departures:
                continue
            if changes.has_removed_itself(host):
                self._depart(host, "removed")
            else:
                self._expired(host, host.expires)
                self._depart(host, "expired")

    def check(self, now: float) -> None:
        """Note the hosts that have become overdue."""
        self.next_check = math.inf
        if self._unconfirmed is not None:
            return
        for host in self._registry.hosts.values():
            if not host.active:
                continue
            due = changes.overdue_at(host)
            if due > now:
                self.next_check = min(self.next_check, due)
            elif host.name not in self._overdue and not (self._has_moved(host) or self.is_copied(host.name)):
                self._overdue.add(host.name)
                detail = f"missed its renewal; last heard {duration(now - host.received)} earlier"
                self._book.record("overdue", detail, short_name(host.name))

    def changed(self, change: Change, now: float) -> None:
        if change.times_only and not self._overdue:
            return  # It came in time, and only puts off the day when the host is overdue.
        old, new = change.old, change.new
        if new and new.active:
            self.next_check = min(self.next_check, changes.overdue_at(new))
            if old and old.active:
                self._updated(change, old, new, now)
            else:
                self._arrived(new, now)
            return
        self._overdue.discard(change.name)
        if self.is_copied(change.name):
            return  # It has moved on, and what becomes of its old registration is no news.
        if new is None and old and self._is_forgotten(change):
            self._forgotten(change, old)
        elif old and old.active:
            self._left(change, old, now)
        elif new is None:
            self._book.record("released", "its name is free again", short_name(change.name))
        elif old is None:  # A removal, or a partner's word, of a host that was not known here.
            self._depart_once(new, "removed" if changes.has_removed_itself(new) else "expired")

    def copied(self, old: Host | None, new: Host) -> None:
        """Another router serves a host, and `source` names that."""
        name = short_name(new.name)
        if old is None:
            self._book.take_back(name)
            if self._unconfirmed:
                self._unconfirmed.pop(new.name, None)
            self._book.record("registered", f"{changes.records_of(new)}; at {new.source}", name)
        elif detail := changes.differences(old, new):
            self._book.record("changed", f"{detail}; at {new.source}", name)

    def copy_ended(self, host: Host, fate: Fate) -> None:
        why = "has withdrawn it" if fate == "removed" else "no longer answers for it"
        self._book.record(fate, f"{host.source} {why}", short_name(host.name))
        self._depart(replace(host, key=Key(b"")), fate)

    def forget(self, name: str) -> None:
        """Take a host out of view that the registry no longer has."""
        if departure := self._book.departures.get(host_key(name)):
            self._book.record("forgotten", "by `forget`", name)
            self._book.depart(replace(departure, fate="forgotten"))

    def _arrived(self, host: Host, now: float) -> None:
        name = short_name(host.name)
        parts = [changes.records_of(host)]
        unconfirmed = self._unconfirmed and self._unconfirmed.pop(host.name, None)
        if before := self._book.take_back(name):
            has_moved = bool(before.addresses) and set(before.addresses) != set(map(str, host.addresses))
            if unconfirmed and host.replicated and not has_moved:
                return  # It has been registered all along.
            if has_moved:
                parts.append(f"its address was {changes.listed(before.addresses)}")
            if before.fate == "expired" and not unconfirmed and not _is_old_news(host, now):
                silence = self._book.wall_time(host.received) - (before.due or before.heard)
                parts.append(f"back after {duration(silence)} of silence")
        self._book.record("registered", "; ".join([*parts, self._origin(host, now)]), name)

    def _updated(self, change: Change, old: Host, new: Host, now: float) -> None:
        if self._overdue and new.name in self._overdue and new.received > old.received:
            self._overdue.discard(new.name)
            lateness = f"late by {duration(new.received - changes.overdue_at(old))}"
            if _is_old_news(new, now):
                lateness = "while this router was out of touch"
            self._book.record("renewed", f"{lateness}; {self._origin(new, now)}", short_name(new.name))
        if changes.kind_of(change) == "renewed":
            return
        if detail := changes.differences(old, new):
            if change.cause == "expired":
                detail += "; the service's own lease ended"
            elif new.received != old.received:
                detail += f"; {self._origin(new, now)}"
            self._book.record("changed", detail, short_name(new.name))
        if new.received != old.received or nodes_of(instances_of(new)):
            self._book.take_back(short_name(new.name))
        elif change.cause != "expired" and nodes_of(instances_of(old)):  # Another host's update took them.
            self._depart(old, "moved")

    def _has_moved(self, host: Host) -> bool:
        """The device has a new host name, and nobody renews this one."""
        departure = self._book.departures.get(host_key(short_name(host.name)))
        return departure is not None and departure.fate == "moved"

    def _left(self, change: Change, old: Host, now: float) -> None:
        name, new = short_name(old.name), change.new
        has_expired = change.cause == "expired" or (new and not changes.has_removed_itself(new))
        if not has_expired:
            self._book.record("removed", "the device removed itself", name)
            self._depart(old, "removed", heard=new.received if new else now)
        elif not self._has_moved(old):
            self._expired(new or old, now)
            self._depart(old, "expired", heard=(new or old).received)

    def _expired(self, host: Host, when: float) -> None:
        if self._unconfirmed is None:
            self._book.record("expired", _silence(host, when), short_name(host.name), at=when)
        else:
            self._unconfirmed[host.name] = host

    def _forgotten(self, change: Change, old: Host) -> None:
        if change.cause == "replicated":
            detail = "by `forget` at a partner"
        elif self._registry.claims_to(change.name):
            detail = "by `forget`"
        else:
            detail = "with the other hosts of its network"
        self._book.record("forgotten", detail, short_name(old.name))
        self._depart(old, "forgotten")

    def _is_forgotten(self, change: Change) -> bool:
        if change.cause != "replicated":
            return change.cause == "forgotten"
        return any(
            claim.entries[-1].kind is Kind.FORGOTTEN for claim in self._registry.claims_to(change.name)
        )

    def _depart_once(self, host: Host, fate: Fate) -> None:
        if host_key(short_name(host.name)) not in self._book.departures:
            self._depart(host, fate)

    def _depart(self, host: Host, fate: Fate, heard: float | None = None) -> None:
        departure = Departure(
            name=short_name(host.name),
            fate=fate,
            heard=self._book.wall_time(host.received if heard is None else heard),
            addresses=tuple(map(str, host.addresses)),
            instances=instances_of(host),
            source=host.source,
            replicated=host.replicated,
            key=host.key.rdata.hex(),
            due=self._book.wall_time(changes.overdue_at(host)),
        )
        if earlier := self._book.departures.get(host_key(departure.name)):
            addresses = departure.addresses or earlier.addresses
            instances = departure.instances or earlier.instances
            departure = replace(departure, addresses=addresses, instances=instances)
        self._book.depart(departure)

    def _origin(self, host: Host, now: float) -> str:
        if not host.replicated:
            return f"from {host.source}"
        origin = f"through {self.partner_names.get(host.source, host.source)}"
        age = now - host.received
        return f"{origin}, {duration(age)} earlier" if age > _WORTH_MENTIONING else origin


def _is_old_news(host: Host, now: float) -> bool:
    """A partner has had this update for a while, and perhaps others before it that we never saw."""
    return host.replicated and now - host.received > _WORTH_MENTIONING


def _silence(host: Host, now: float) -> str:
    return f"its lease ended; last heard {duration(now - host.received)} earlier"
