"""The registry seen as the DNS zone `default.service.arpa.`."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from otbr_srpl.srp.model import Address, Change, Host, Service
from otbr_srpl.srp.policy import REGISTRAR_NAME, Policy
from otbr_srpl.srp.registry import Registry
from otbr_srpl.wire.codes import (
    CLASS_IN,
    TYPE_A,
    TYPE_AAAA,
    TYPE_NS,
    TYPE_PTR,
    TYPE_SOA,
    TYPE_SRV,
    TYPE_TXT,
)
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA as APEX
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import Srv

SERVICE_TYPES = APEX.child(b"_services", b"_dns-sd", b"_udp")

_SRP_OVER_TCP = APEX.child(b"_dnssd-srp", b"_tcp")
_SRP_OVER_TLS = APEX.child(b"_dnssd-srp-tls", b"_tcp")
_OWN_NAMES = (REGISTRAR_NAME, SERVICE_TYPES, _SRP_OVER_TCP, _SRP_OVER_TLS)
_OWN_TTL = 120
_NEGATIVE_TTL = 10  # A name that is missing now may be registered in a moment.

_T = TypeVar("_T")


class Reach(NamedTuple):
    """How the one who asks can reach this registrar."""

    address: Address
    tcp_port: int | None
    tls_port: int | None


class Zone:
    """Follows the registry with an index, so that no lookup walks over the hosts.

    KEY records are not served: they would let anyone track a device (RFC 9665 7). Neither are link-local
    addresses, which mean nothing without their link.
    """

    def __init__(self, registry: Registry, policy: Policy, serial: int) -> None:
        self.serial = serial & 0xFFFFFFFF
        self._registry = registry
        self._policy = policy
        self._hosts_of: dict[Name, Name] = {}  # By instance name.
        self._instances_of: dict[Name, Counter[Name]] = {}  # By service type and by subtype.
        self._existing: Counter[bytes] = Counter()  # Every name in use, and every name above one.
        for name in _OWN_NAMES:
            self._count(name, +1)
        for host in registry.hosts.values():
            self._index(host, +1)
        registry.subscribe(self._changed, renewals=False)

    def soa(self) -> Record:
        timers = struct.pack("!5I", self.serial, 7200, 3600, 86400, _NEGATIVE_TTL)  # RFC 8766 6.1.
        rdata = REGISTRAR_NAME.wire + APEX.child(b"nobody").wire + timers
        return Record(APEX, TYPE_SOA, CLASS_IN, _NEGATIVE_TTL, rdata)

    def exists(self, name: Name) -> bool:
        """Whether there are records on `name` or below it: if not, the answer is NXDOMAIN (RFC 8020)."""
        return name.key in self._existing

    def records(self, name: Name, reach: Reach, now: float) -> list[Record]:
        """All records on `name`."""
        if name == APEX:
            return [self.soa(), Record(APEX, TYPE_NS, CLASS_IN, _OWN_TTL, REGISTRAR_NAME.wire)]
        if name == REGISTRAR_NAME:
            return [_address_record(name, _OWN_TTL, reach.address)]
        if name == SERVICE_TYPES:
            types = [pointer for pointer in self._instances_of if pointer.parent.first.lower() != b"_sub"]
            return [Record(name, TYPE_PTR, CLASS_IN, _OWN_TTL, pointer.wire) for pointer in types]
        records = self._pointers(name, now) + list(self._device_records(name, now))
        if port := {_SRP_OVER_TCP: reach.tcp_port, _SRP_OVER_TLS: reach.tls_port}.get(name):
            records.append(
                Record(name, TYPE_SRV, CLASS_IN, _OWN_TTL, Srv(0, 0, port, REGISTRAR_NAME).to_wire())
            )
        return records

    def _pointers(self, name: Name, now: float) -> list[Record]:
        found = [live[1] for i in self._instances_of.get(name, ()) if (live := self._service(i, now))]
        ttl = min(map(self._ttl, found), default=0)  # One TTL for the whole RRset (RFC 9665 4).
        return [Record(name, TYPE_PTR, CLASS_IN, ttl, service.description.name.wire) for service in found]

    def _device_records(self, name: Name, now: float) -> Iterator[Record]:
        if live := self._service(name, now):
            host, service = live
            instance, priority, weight, port, txt, *_ = service.description
            ttl = self._ttl(service)
            yield Record(instance, TYPE_SRV, CLASS_IN, ttl, Srv(priority, weight, port, host.name).to_wire())
            yield from (Record(instance, TYPE_TXT, CLASS_IN, ttl, rdata) for rdata in txt)
        elif (owner := self._registry.hosts.get(name)) and owner.expires > now:
            ttl = self._policy.ttl(owner.ttl, owner.expires - owner.received)
            yield from (_address_record(owner.name, ttl, a) for a in owner.addresses if is_routable(a))

    def _service(self, instance: Name, now: float) -> tuple[Host, Service] | None:
        name = self._hosts_of.get(instance)
        host = self._registry.hosts.get(name) if name else None
        if host is None or host.expires <= now:
            return None
        return next(
            ((host, s) for s in host.services if s.description.name == instance and s.expires > now), None
        )

    def _ttl(self, service: Service) -> int:
        return self._policy.ttl(service.description.ttl, service.expires - service.received)

    def _changed(self, change: Change) -> None:
        if _content(change.old) == _content(change.new):
            return  # A renewal must not raise the serial (RFC 9664 5.2).
        self.serial = self.serial + 1 & 0xFFFFFFFF
        if change.old:
            self._index(change.old, -1)
        if change.new:
            self._index(change.new, +1)

    def _index(self, host: Host, step: int) -> None:
        if host.active:
            self._count(host.name, step)
        for service in host.services:
            instance = service.description.name
            for name in (instance, *service.description.pointers):
                self._count(name, step)
            if step > 0:
                self._hosts_of[instance] = host.name
            elif self._hosts_of.get(instance) == host.name:  # Else another host has just taken it over.
                del self._hosts_of[instance]
            for pointer in service.description.pointers:
                instances = self._instances_of.setdefault(pointer, Counter())
                _add(instances, instance, step)
                if not instances:
                    del self._instances_of[pointer]

    def _count(self, name: Name, step: int) -> None:
        key = name.key
        while len(key) >= len(APEX.key):
            _add(self._existing, key, step)
            key = key[key[0] + 1 :]


def is_routable(address: Address) -> bool:
    return not (address.is_link_local or address.is_multicast or address.is_unspecified)


def _add(counts: Counter[_T], key: _T, step: int) -> None:
    counts[key] += step
    if not counts[key]:
        del counts[key]


def _address_record(name: Name, ttl: int, address: Address) -> Record:
    return Record(name, TYPE_A if address.version == 4 else TYPE_AAAA, CLASS_IN, ttl, address.packed)


def _content(host: Host | None) -> object:
    if host is None or not host.active:
        return None
    return host.addresses, host.ttl, [service.description for service in host.services]
