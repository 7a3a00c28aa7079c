"""Thread Network Data (Thread 1.3, 5.18): the prefixes, routes and services that the leader hands out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.thread.link import THREAD_ENTERPRISE_NUMBER, ServiceEntry
from otbr_srpl.thread.packet.packing import Cursor, PacketError, iter_tlvs

MAX_SIZE = 254
LEADER_ALOC16 = 0xFC00
SERVICE_ALOC16 = 0xFC10  # Plus the service ID.

_HAS_ROUTE, _PREFIX, _BORDER_ROUTER, _CONTEXT, _COMMISSIONING, _SERVICE, _SERVER = range(7)
_STABLE = 1
_THREAD_ENTERPRISE = 0x80
_LOCATOR = bytes.fromhex("000000fffe00")


class NetworkDataError(ValueError):
    pass


@dataclass(frozen=True, slots=True)
class Server:
    rloc16: int
    data: bytes = b""


@dataclass(frozen=True, slots=True)
class Service:
    id: int
    data: bytes
    servers: tuple[Server, ...]
    enterprise: int = THREAD_ENTERPRISE_NUMBER

    @property
    def aloc16(self) -> int:
        return SERVICE_ALOC16 + self.id


@dataclass(frozen=True, slots=True)
class OnMeshPrefix:
    """One border router's offer of a prefix."""

    prefix: IPv6Network
    rloc16: int
    preference: int  # -1, 0 or 1
    preferred: bool
    slaac: bool
    default_route: bool
    on_mesh: bool


@dataclass(frozen=True, slots=True)
class Route:
    prefix: IPv6Network
    rloc16: int
    preference: int
    nat64: bool


@dataclass(frozen=True, slots=True)
class Context:
    """A 6LoWPAN context. One that is being retired still decompresses, but must not compress."""

    id: int
    prefix: IPv6Network
    compress: bool


@dataclass(frozen=True, slots=True)
class NetworkData:
    services: tuple[Service, ...] = ()
    prefixes: tuple[OnMeshPrefix, ...] = ()
    routes: tuple[Route, ...] = ()
    contexts: tuple[Context, ...] = ()  # Context 0, the mesh-local prefix, is implied and not listed.
    commissioning: bytes = b""  # MeshCoP TLVs.
    size: int = 0

    @classmethod
    def from_wire(cls, data: bytes) -> NetworkData:
        try:
            return cls._parse(data)
        except PacketError:
            raise NetworkDataError("Network Data is cut short") from None

    @classmethod
    def _parse(cls, data: bytes) -> NetworkData:
        services: list[Service] = []
        prefixes: list[OnMeshPrefix] = []
        routes: list[Route] = []
        contexts: list[Context] = []
        commissioning = b""
        for kind, value in _tlvs(data):
            if kind == _SERVICE:
                services.append(_service(value))
            elif kind == _COMMISSIONING:
                commissioning = value
            elif kind == _PREFIX:
                prefix, rest = _prefix(value)
                for part, body in _tlvs(rest):
                    if part == _BORDER_ROUTER:
                        prefixes += (_on_mesh(prefix, entry) for entry in _entries(body, 4))
                    elif part == _HAS_ROUTE:
                        routes += (_route(prefix, entry) for entry in _entries(body, 3))
                    elif part == _CONTEXT:
                        flags, _ = Cursor(body).take(2)
                        contexts.append(Context(flags & 0x0F, prefix, bool(flags & 0x10)))
        return cls(tuple(services), tuple(prefixes), tuple(routes), tuple(contexts), commissioning, len(data))

    def service(self, service_data: bytes) -> Service | None:
        """The service of Thread's enterprise number that has exactly this data."""
        wanted = (THREAD_ENTERPRISE_NUMBER, service_data)
        return next((s for s in self.services if (s.enterprise, s.data) == wanted), None)

    def entries_of(self, rloc16: int) -> tuple[ServiceEntry, ...]:
        """The services of Thread's enterprise number that the leader lists for one node."""
        return tuple(
            ServiceEntry(service.data, server.data)
            for service in self.services
            for server in service.servers
            if service.enterprise == THREAD_ENTERPRISE_NUMBER and server.rloc16 == rloc16
        )

    def anycast_locators(self, rloc16: int) -> tuple[int, ...]:
        """The ALOC16s at which a node must listen, as a server of their services."""
        return tuple(s.aloc16 for s in self.services if any(server.rloc16 == rloc16 for server in s.servers))

    @property
    def border_routers(self) -> tuple[int, ...]:
        """The RLOC16s of the nodes that offer a route off the mesh, other than NAT64."""
        routers = {route.rloc16 for route in self.routes if not route.nat64}
        return tuple(sorted(routers | {prefix.rloc16 for prefix in self.prefixes if prefix.default_route}))


def server_data(entries: Iterable[ServiceEntry], rloc16: int) -> bytes:
    """A node's services, as the value of the Thread Network Data TLV in `a/sd`. The leader assigns IDs."""
    data = b""
    for number, entry in enumerate(entries):
        if number > 15 or len(data) + 8 + len(entry.service_data) + len(entry.server_data) > MAX_SIZE:
            raise NetworkDataError("the services do not fit in Network Data")
        head = bytes([_THREAD_ENTERPRISE | number, len(entry.service_data)]) + entry.service_data
        data += _stable_tlv(_SERVICE, head + _stable_tlv(_SERVER, rloc16.to_bytes(2) + entry.server_data))
    return data


def locator(mesh_local_prefix: IPv6Network, locator16: int) -> IPv6Address:
    """The address of an RLOC16 or ALOC16."""
    return IPv6Address(mesh_local_prefix.network_address.packed[:8] + _LOCATOR + locator16.to_bytes(2))


def _stable_tlv(kind: int, value: bytes) -> bytes:
    return bytes([kind << 1 | _STABLE, len(value)]) + value


def _tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The lowest bit of a type says whether the TLV is stable."""
    return ((kind >> 1, value) for kind, value in iter_tlvs(data, extended=False))


def _entries(data: bytes, size: int) -> Iterator[bytes]:
    cursor = Cursor(data)
    while cursor.remaining:
        yield cursor.take(size)


def _service(value: bytes) -> Service:
    cursor = Cursor(value)
    flags = cursor.number()
    enterprise = THREAD_ENTERPRISE_NUMBER if flags & _THREAD_ENTERPRISE else cursor.number(4)
    data = cursor.take(cursor.number())
    bodies = (Cursor(body) for kind, body in _tlvs(cursor.rest()) if kind == _SERVER)
    servers = tuple(Server(body.number(2), body.rest()) for body in bodies)
    return Service(flags & 0x0F, data, servers, enterprise)


def _prefix(value: bytes) -> tuple[IPv6Network, bytes]:
    cursor = Cursor(value)
    _, bits = cursor.take(2)
    if bits > 128:
        raise NetworkDataError(f"a prefix in Network Data has {bits} bits")
    prefix = cursor.take((bits + 7) // 8)
    return IPv6Network((prefix.ljust(16, b"\0"), bits), strict=False), cursor.rest()


def _preference(flags: int) -> int:
    return (0, 1, 0, -1)[flags >> 6]  # RFC 4191, 2.1: the reserved value counts as medium.


def _on_mesh(prefix: IPv6Network, entry: bytes) -> OnMeshPrefix:
    flags = entry[2]
    return OnMeshPrefix(
        prefix=prefix,
        rloc16=int.from_bytes(entry[:2]),
        preference=_preference(flags),
        preferred=bool(flags & 0x20),
        slaac=bool(flags & 0x10),
        default_route=bool(flags & 0x02),
        on_mesh=bool(flags & 0x01),
    )


def _route(prefix: IPv6Network, entry: bytes) -> Route:
    return Route(prefix, int.from_bytes(entry[:2]), _preference(entry[2]), bool(entry[2] & 0x20))
