"""Copies of what other routers advertise for the mesh, put together from the responses on the LAN.

A host is the mesh's if it has an address from one of the mesh's prefixes, and none that only a host on the
LAN can have. An instance goes with its host. Records may come in any order and in several packets, so those
that belong to no copy yet are kept for a while.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.mdns._copied import CopiedHost, CopiedService, CopyCause
from otbr_srpl.mdns.packet import ETHERNET_PAYLOAD, Packet
from otbr_srpl.mdns.records import SERVICE_TYPES, UNIQUE, RecordSet, denies
from otbr_srpl.mdns.tsr import Order, compare
from otbr_srpl.system.bounds import remember
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import (
    CLASS_IN,
    TYPE_A,
    TYPE_AAAA,
    TYPE_KEY,
    TYPE_NSEC,
    TYPE_PTR,
    TYPE_SRV,
    TYPE_TXT,
)
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import LOCAL, Name
from otbr_srpl.wire.rdata import Srv

LIFETIME = 3600.0  # From when a router last answered for it.
SURVEY_INTERVAL = 600.0
# The TTL of all that is answered from a copy. It also marks such answers, through reflectors too: two routers
# that copied each other's copies would keep them for ever.
COPY_TTL = 113

_UNCONFIRMED = 2.2 * SURVEY_INTERVAL
_REGISTERING = 30.0  # A device with many services sends them in several updates.
_KEPT_TYPES = (TYPE_AAAA, TYPE_A, TYPE_KEY, TYPE_SRV, TYPE_TXT)
_MAX_RRSET = 16
_MAX_POINTERS = 32
_MAX_LOOSE = 1024


@dataclass(slots=True, eq=False)
class Owner:
    """What has been heard on one name."""

    name: Name
    rrsets: dict[int, tuple[bytes, ...]] = field(default_factory=dict)  # The records' data, by type.
    pointers: dict[Name, None] = field(default_factory=dict)
    registered: tuple[int, float] | None = None  # From TSR: the key checksum, and when the device registered.
    heard: float = -math.inf
    confirm_by: float = math.inf  # An instance that its host outlasts beyond this is gone.

    @property
    def target(self) -> Name | None:
        srv = self.rrsets.get(TYPE_SRV)
        return Srv.from_wire(srv[0]).target if srv else None

    def record_set(self) -> RecordSet:
        """A KEY on an instance is left out: that is how OpenThread's own proxy is recognised."""
        types = (TYPE_SRV, TYPE_TXT) if TYPE_SRV in self.rrsets else (TYPE_AAAA, TYPE_KEY)
        records = [Record(self.name, t, UNIQUE, COPY_TTL, d) for t in types for d in self.rrsets.get(t, ())]
        pointers = [
            Record(each, TYPE_PTR, CLASS_IN, COPY_TTL, self.name.wire) for each in self.all_pointers()
        ]
        return RecordSet(self.name, tuple(records), tuple(pointers))

    def all_pointers(self) -> tuple[Name, ...]:
        if TYPE_SRV not in self.rrsets:
            return ()
        return tuple(dict.fromkeys((self.name.parent, *sorted(self.pointers))))


@dataclass(slots=True, eq=False)
class Copy:
    host: Owner
    router: Address
    heard: float
    expires: float
    since: float  # From when its router is known to have served it without probing again.
    instances: dict[bytes, Owner] = field(default_factory=dict)
    router_heard: float = -math.inf  # Several routers may answer for it. This one's name stays till it stops.
    probed: float = -math.inf  # When somebody last probed for one of its names.
    silent_since: float | None = None  # Set while we answer for it.
    spoken: bool = False  # We have answered for it since a router last did.

    @property
    def owners(self) -> list[Owner]:
        return [self.host, *self.instances.values()]

    def view(self, router: str) -> CopiedHost:
        return CopiedHost(
            name=self.host.name,
            addresses=tuple(map(IPv6Address, self.host.rrsets[TYPE_AAAA])),
            services=tuple(_service_view(self.instances[key]) for key in sorted(self.instances)),
            key=next(iter(self.host.rrsets.get(TYPE_KEY, ())), None),
            router=router,
            router_address=self.router,
            heard=self.heard,
            expires=self.expires,
            answering=self.silent_since is not None,
        )


class Copies:
    """`on_change` gets each copy whose records or router have changed, or that has gone."""

    def __init__(self, max_names: int, on_change: Callable[[Copy, CopyCause], None]) -> None:
        self.by_host: dict[bytes, Copy] = {}
        self.by_name: dict[bytes, Copy] = {}  # Hosts' and instances' alike.
        self.prefixes: Collection[IPv6Network] = ()
        self._max_names = max_names
        self._on_change = on_change
        self._loose: dict[bytes, Owner] = {}

    def __iter__(self) -> Iterator[Copy]:
        return iter(list(self.by_host.values()))

    def __contains__(self, copy: Copy) -> bool:
        return self.by_host.get(copy.host.name.key) is copy

    def hear(self, packet: Packet, records: list[Record], may_copy: Callable[[Owner], bool]) -> list[Copy]:
        """Take live `records` from a response. Returns the copies that it shows a router to serve."""
        now = packet.origin.time
        owners = self._note(packet, records)
        for owner in owners:
            if owner.name.key in self._loose and self._is_device(owner) and may_copy(owner):
                self._begin(owner, packet.origin.address, now)
        for owner in owners:
            self._attach(owner)
        served = {self.by_name.get(record.name.key): None for record in records if self._confirms(record)}
        for copy in filter(None, served):
            self._confirm(copy, packet.origin.address, now)
        return [copy for copy in served if copy and copy in self]

    def restore(self, packet: Packet) -> None:
        """Take a stored copy: a response whose first record is the host's."""
        host, *instances = self._note(packet, packet.records)
        is_new = TYPE_AAAA in host.rrsets and host.name.key not in self.by_name
        if is_new and (copy := self._begin(host, packet.origin.address, packet.origin.time)):
            copy.since = -math.inf
        for owner in instances:
            owner.confirm_by += LIFETIME
            self._attach(owner)

    def adopt(self, sets: Iterable[RecordSet], router: Address, now: float) -> Copy | None:
        """Make a copy of these records, the host's first. None if there is no address, or no room."""
        host, *instances = map(_owner_of, sets)
        for owner in (host, *instances):
            self.release(owner.name, "registered")
        copy = self._begin(host, router, now) if TYPE_AAAA in host.rrsets else None
        for owner in instances:
            owner.confirm_by = now + _UNCONFIRMED
            self._attach(owner)
        return copy

    def note_probe(self, copy: Copy, now: float) -> None:
        """A router probes for its host: the device registers anew, perhaps with fewer services."""
        copy.since = now
        copy.router_heard = -math.inf
        for owner in copy.instances.values():
            owner.confirm_by = min(owner.confirm_by, now + _REGISTERING)

    def goodbye(self, record: Record) -> None:
        name = Name(record.rdata) if record.rtype == TYPE_PTR else record.name
        copy = self.by_name.get(name.key)
        if copy is None:
            self._loose.pop(name.key, None)
            return
        owner = copy.instances.get(name.key, copy.host)
        rest = tuple(data for data in owner.rrsets.get(record.rtype, ()) if data != record.rdata)
        if record.rtype == TYPE_PTR and record.name in owner.pointers:
            del owner.pointers[record.name]
            self._on_change(copy, "heard")
        elif record.rtype == TYPE_AAAA and rest:
            owner.rrsets[TYPE_AAAA] = rest
            self._on_change(copy, "heard")
        elif (record.rtype in (TYPE_AAAA, TYPE_SRV) and not rest) or record.name == name.parent:
            self.release(name, "removed")

    def release(self, name: Name, cause: CopyCause) -> None:
        """Drop an instance, or a host with all its instances."""
        self._loose.pop(name.key, None)
        copy = self.by_name.pop(name.key, None)
        if copy is None:
            return
        if copy.instances.pop(name.key, None):
            self._on_change(copy, "heard")
            return
        del self.by_host[name.key]
        for key in copy.instances:
            del self.by_name[key]
        self._on_change(copy, cause)

    def incomplete(self, since: float, types: Collection[Name]) -> Iterator[tuple[Name, int]]:
        """The questions whose answers would complete the instances that have been heard of lately."""
        for owner in self._loose.values():
            if owner.heard < since or owner.name.parent not in types:
                continue
            yield from ((owner.name, rtype) for rtype in (TYPE_SRV, TYPE_TXT) if rtype not in owner.rrsets)
            if (target := owner.target) and target.key not in self._loose and target.key not in self.by_name:
                yield target, TYPE_AAAA

    def _note(self, packet: Packet, records: list[Record]) -> list[Owner]:
        """Put the records with their names. A response has the whole of each RRset (RFC 6762 10.2)."""
        rrsets: dict[Owner, dict[int, dict[bytes, None]]] = {}
        for record in records:
            if record.rtype in _KEPT_TYPES and len(record.rdata) <= ETHERNET_PAYLOAD:
                types = rrsets.setdefault(self._owner(record.name), {})
                types.setdefault(record.rtype, {})[record.rdata] = None
            elif record.rtype == TYPE_PTR and _points_at_instance(record):
                owner = self._owner(Name(record.rdata))
                rrsets.setdefault(owner, {})
                self._point(owner, record.name)
            elif record.rtype == TYPE_NSEC and record.name.key in self.by_name:
                needed = TYPE_SRV if _is_instance(record.name) else TYPE_AAAA
                if denies(record, needed):
                    self.release(record.name, "removed")  # Its router holds the name, and nothing else.
        for owner, types in rrsets.items():
            self._update(owner, {t: tuple(sorted(data))[:_MAX_RRSET] for t, data in types.items()}, packet)
        return list(rrsets)

    def _owner(self, name: Name) -> Owner:
        if copy := self.by_name.get(name.key):
            return copy.instances.get(name.key, copy.host)
        owner = self._loose.get(name.key) or Owner(name)
        remember(self._loose, name.key, owner, _MAX_LOOSE)
        return owner

    def _point(self, owner: Owner, pointer: Name) -> None:
        is_new_subtype = pointer != owner.name.parent and pointer not in owner.pointers
        if is_new_subtype and len(owner.pointers) < _MAX_POINTERS:
            owner.pointers[pointer] = None
            self._changed(owner)

    def _update(self, owner: Owner, rrsets: dict[int, tuple[bytes, ...]], packet: Packet) -> None:
        now, stamp = packet.origin.time, packet.stamps.get(owner.name.key)
        owner.heard, owner.confirm_by = now, now + _UNCONFIRMED
        order = None
        if stamp and owner.registered and stamp.checksum == owner.registered[0]:
            order = compare(stamp, now, owner.registered[1])
        if order is Order.OLDER:
            return
        if _is_instance(owner.name):
            rrsets = {rtype: rrsets[rtype] for rtype in (TYPE_SRV, TYPE_TXT) if rtype in rrsets}
        else:
            rrsets = {rtype: rrsets[rtype] for rtype in (TYPE_AAAA, TYPE_A, TYPE_KEY) if rtype in rrsets}
        differs = any(owner.rrsets.get(rtype) != data for rtype, data in rrsets.items())
        if differs or (stamp and order is not Order.EQUAL):
            owner.rrsets.update(rrsets)
            owner.registered = (stamp.checksum, now - stamp.age - 0.5) if stamp else None
            self._changed(owner)

    def _changed(self, owner: Owner) -> None:
        if copy := self.by_name.get(owner.name.key):
            self._on_change(copy, "heard")

    def _is_device(self, owner: Owner) -> bool:
        addresses = [IPv6Address(data) for data in owner.rrsets.get(TYPE_AAAA, ())]
        if TYPE_A in owner.rrsets or any(address.is_link_local for address in addresses):
            return False
        return any(address in prefix for address in addresses for prefix in self.prefixes)

    def _begin(self, host: Owner, router: Address, now: float) -> Copy | None:
        if len(self.by_name) >= self._max_names or not host.name.is_under(LOCAL):
            return None
        self._loose.pop(host.name.key, None)
        copy = Copy(host, router, heard=now, expires=now + LIFETIME, since=now)
        self.by_host[host.name.key] = self.by_name[host.name.key] = copy
        self._on_change(copy, "heard")
        for owner in [each for each in self._loose.values() if each.heard > now - _REGISTERING]:
            self._attach(owner)
        return copy

    def _attach(self, owner: Owner) -> None:
        """Put an instance with the host that its SRV record names, if that is a copy."""
        key, target = owner.name.key, owner.target
        if target is None or TYPE_TXT not in owner.rrsets:
            return
        copy = self.by_host.get(target.key)
        if key in self.by_name and self.by_name[key] is not copy:
            self.release(owner.name, "removed")
            remember(self._loose, key, owner, _MAX_LOOSE)
        if copy and key not in self.by_name and len(self.by_name) < self._max_names:
            self._loose.pop(key, None)
            copy.instances[key] = owner
            self.by_name[key] = copy
            self._on_change(copy, "heard")

    @staticmethod
    def _confirms(record: Record) -> bool:
        return record.rtype in (TYPE_AAAA, TYPE_SRV, TYPE_TXT, TYPE_NSEC)

    def _confirm(self, copy: Copy, router: Address, now: float) -> None:
        copy.heard, copy.expires = now, now + LIFETIME
        is_same_over_ipv6 = router.version > copy.router.version
        if router != copy.router and (is_same_over_ipv6 or now > copy.router_heard + _UNCONFIRMED):
            copy.router = router
            self._on_change(copy, "heard")
        if router == copy.router:
            copy.router_heard = now
        for owner in [each for each in copy.instances.values() if now > each.confirm_by]:
            self.release(owner.name, "removed")


def _is_instance(name: Name) -> bool:
    labels = name.labels
    return len(labels) == 4 and labels[2].lower() in (b"_tcp", b"_udp") and name.is_under(LOCAL)


def _points_at_instance(record: Record) -> bool:
    target = Name(record.rdata)
    return record.name != SERVICE_TYPES and _is_instance(target) and record.name.is_under(target.parent)


def _owner_of(data: RecordSet) -> Owner:
    owner = Owner(data.name)
    for record in data.records:
        owner.rrsets[record.rtype] = tuple(sorted((*owner.rrsets.get(record.rtype, ()), record.rdata)))
    owner.pointers = {record.name: None for record in data.pointers if record.name != data.name.parent}
    return owner


def _service_view(owner: Owner) -> CopiedService:
    srv = Srv.from_wire(owner.rrsets[TYPE_SRV][0])
    txt = owner.rrsets[TYPE_TXT]
    return CopiedService(owner.name, srv.priority, srv.weight, srv.port, txt, owner.all_pointers())
