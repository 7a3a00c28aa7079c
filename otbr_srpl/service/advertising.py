"""The advertising proxy: the registry's hosts as mDNS records."""

import functools
import logging
import math
import time
from collections.abc import Iterator
from ipaddress import IPv6Network

from otbr_srpl.mdns.api import Mdns
from otbr_srpl.mdns.records import MAX_TXT, RecordSet, host_records, service_records
from otbr_srpl.mdns.status import HostStatus
from otbr_srpl.mdns.tsr import MAX_AGE
from otbr_srpl.srp.claim import Claim
from otbr_srpl.srp.model import Address, Change, Description, Host, Service
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.store import Store
from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, Name
from otbr_srpl.wire.rdata import Srv

_LONG_AGO = -2.0 * MAX_AGE  # An age in doubt goes out as the greatest, so that it beats nobody's.
_OWN_PAST_KEY = "own_mdns_records"
_COPIES_KEY = "copies"
_SETTLED = 2.0  # For the link to say that the devices are ours after all.

_log = logging.getLogger(__name__)


class Advertising:
    def __init__(self, registry: Registry, mdns: Mdns, store: Store | None = None) -> None:
        self._registry = registry
        self._mdns = mdns
        self._mesh_local: IPv6Network | None = None
        self._partners_prefixes: frozenset[IPv6Network] = frozenset()
        self._withheld: frozenset[IPv6Network] = frozenset()  # Both of the above.
        self._partners = 0
        self._partners_ahead = 0
        self._giving_way_since = math.inf
        self.copying = mdns.copying
        self.has_mdns = mdns.settings.backend != "off"
        mdns.follow_succession(self._is_on_mesh, self._moved)
        if store:
            mdns.keep_own_past(store.get(_OWN_PAST_KEY), functools.partial(store.set, _OWN_PAST_KEY))
        if store and self.has_mdns:
            mdns.copying.keep(store.get(_COPIES_KEY), functools.partial(store.set, _COPIES_KEY))
        for claim in registry.claims():
            mdns.recall(self._ended_records(claim, time.monotonic()))
        for host in registry.hosts.values():
            self._publish(host, secondhand=True)
        registry.subscribe(self._changed)

    def set_mesh_local_prefix(self, prefix: IPv6Network | None) -> None:
        self._mesh_local = prefix
        self._withhold()

    def set_partners_prefixes(self, prefixes: frozenset[IPv6Network]) -> None:
        """The mesh-local prefixes that partners know. A router without a radio has no other source."""
        self._partners_prefixes = prefixes
        self._withhold()

    def _withhold(self) -> None:
        old, new = self._withheld, self._partners_prefixes
        if self._mesh_local:
            new |= {self._mesh_local}
        if new == old:
            return
        self._withheld = new
        for host in self._registry.hosts.values():
            if any(_reach(address, old) != _reach(address, new) for address in host.addresses):
                self._publish(host, secondhand=host.replicated)

    def set_partners(self, count: int) -> None:
        """When a partner goes, take over whatever it alone advertised of the hosts that we share."""
        if count < self._partners:
            self._mdns.retry_stale()
        self._partners = count
        self._mdns.set_rank(self._partners, self._partners_ahead)

    def set_partners_ahead(self, count: int) -> None:
        """How many of the partners answer the LAN before this router does."""
        self._partners_ahead = count
        self._mdns.set_rank(self._partners, self._partners_ahead)

    def set_giving_way(self, giving_way: bool) -> None:
        """Whether the mesh's devices may be registering with a registrar that is no partner."""
        self._giving_way_since = min(self._giving_way_since, time.monotonic()) if giving_way else math.inf
        self._mdns.set_giving_way(giving_way)

    def set_stalled(self, addresses: frozenset[Address]) -> None:
        self._mdns.set_stalled(addresses)

    def _is_on_mesh(self, name: Name) -> bool:
        host = self._registry.hosts.get(name)
        return host is not None and (host.replicated or host.source.endswith("(mesh)"))

    def _moved(self, name: Name) -> None:
        """Its lease here would run on, and bring it back after it has removed itself there."""
        host, now = self._registry.hosts.get(name), time.monotonic()
        if host and max(host.received, self._giving_way_since) < now - _SETTLED:
            _log.info("%s has registered with another border router", name)
            self._registry.release(name, now)

    def host_status(self, name: Name) -> HostStatus:
        status = self._mdns.host_status(name)
        host = self._registry.hosts.get(name)
        if host and status["state"] in ("advertised", "probing"):
            status["problem"] = self._problem(host) or status["problem"]
        return status

    def _problem(self, host: Host) -> Problem | None:
        reasons = dict.fromkeys(_reach(address, self._withheld) for address in host.addresses)
        if None not in reasons:
            has = f"only {' and '.join(filter(None, reasons))} addresses" if reasons else "no address"
            return Problem(
                f"the device is unreachable from the LAN: it registered {has}. It needs an address from an"
                " off-mesh-routable prefix",
                "check that a border router on the mesh has border routing on",
            )
        for service in host.services:
            if not _fits(service):
                name = _on_lan(service.description.name)
                cause = f"{name} is not advertised: mDNS cannot carry a TXT record of over {MAX_TXT} bytes"
                return Problem(cause)
        return None

    def _changed(self, change: Change) -> None:
        old, new = change.old, change.new
        if old and new:
            same_records = change.times_only or self._same_records(old, new)
            if same_records and self._mdns.renew(new.name, _times(new)):
                return
        if new and not new.active and change.cause == "update":
            self.copying.drop(_on_lan(new.name), "removed")
        # Only an update of the device's own dates a removal.
        updated_at = None
        if new and (old is None or new.received != old.received):
            updated_at = new.received
        if new and new.active:
            removed_at = None if change.cause == "expired" else updated_at
            self._publish(new, change.cause != "update", removed_at)
        elif old and old.active:
            removed_at = None if new and new.age_in_doubt else updated_at
            self._mdns.publish(old.name, old.key.checksum, (), removed_at=removed_at)

    def _publish(self, host: Host, secondhand: bool, removed_at: float | None = None) -> None:
        if not host.active:
            return
        settings, name, key = self._mdns.settings, _on_lan(host.name), host.key.rdata
        withheld = [address for address in host.addresses if _reach(address, self._withheld)]
        addresses = [address for address in host.addresses if address not in withheld]
        sets = [host_records(name, addresses, settings, key, withheld).capped(_lease(host))]
        for service in filter(_fits, host.services):
            records = self._service_records(service.description, name, key)
            sets.append(records.capped(min(_lease(host), _lease(service))))
        names = list(zip(sets, _times(host), strict=True))
        self._mdns.publish(host.name, host.key.checksum, names, secondhand=secondhand, removed_at=removed_at)

    def _service_records(self, service: Description, host: Name, key: bytes) -> RecordSet:
        srv = Srv(service.priority, service.weight, service.port, host)
        pointers = map(_on_lan, service.pointers)
        return service_records(_on_lan(service.name), srv, service.txt, pointers, self._mdns.settings, key)

    def _ended_records(self, claim: Claim, now: float) -> Iterator[Record]:
        """What caches may have from before this start: it may have ended without a goodbye."""
        settings, name, key = self._mdns.settings, _on_lan(claim.name), claim.key.rdata
        for entry in claim.entries:
            is_current = entry is claim.entries[-1] and entry.expires > now
            if is_current or not entry.lease or entry.expires + settings.service_ttl < now:
                continue
            yield from host_records(name, entry.content.addresses, settings, key).capped(entry.lease).records
            for service in entry.content.services:
                yield from self._service_records(service, name, key).capped(entry.lease).records

    def _same_records(self, old: Host, new: Host) -> bool:
        return (
            old.active
            and new.active
            and old.addresses == new.addresses
            and old.key == new.key
            and [s.description for s in old.services] == [s.description for s in new.services]
            and self._ttl_limits(old) == self._ttl_limits(new)
        )

    def _ttl_limits(self, host: Host) -> list[int]:
        longest = max(self._mdns.settings.host_ttl, self._mdns.settings.service_ttl)
        return [min(_lease(host), longest), *(min(_lease(service), longest) for service in host.services)]


def _lease(holder: Host | Service) -> int:
    """As it was granted. A TTL that followed what is left of it would change with every answer."""
    return max(1, round(holder.expires - holder.received))


def _on_lan(name: Name) -> Name:
    return name.rebase(DEFAULT_SERVICE_ARPA, LOCAL)


def _reach(address: Address, mesh_local: frozenset[IPv6Network]) -> str | None:
    """Why the address is of no use on the LAN, if it is not."""
    if address.is_link_local:
        return "link-local"
    if address.is_loopback or address.is_multicast or address.is_unspecified:
        return "unusable"
    if any(address in prefix for prefix in mesh_local):
        return "mesh-local"
    return None


def _fits(service: Service) -> bool:
    return max(map(len, service.description.txt), default=0) <= MAX_TXT


def _times(host: Host) -> list[float]:
    times = [host.received]
    for service in host.services:
        if _fits(service):
            times.append(service.received)
    return [_LONG_AGO] * len(times) if host.age_in_doubt else times
