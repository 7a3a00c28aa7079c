"""The kernel's routes: reading them, asking where a packet would go, and adding one of our own."""

import os
import socket
import struct
from collections.abc import Collection
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, IPv6Interface, IPv6Network

from otbr_srpl.system.netlink import attributes_of, read_hops

KERNEL = 2  # The protocol of the route that comes with an address.

_NLMSG = struct.Struct("=IHHII")
_RTMSG = struct.Struct("=8BI")
_ATTRIBUTE = struct.Struct("=HH")
_NDMSG = struct.Struct("=B3xiHBB")  # Family, interface, state, flags, type.
_NUMBER = struct.Struct("=I")

_NLMSG_ERROR = 2
_RTM_NEWROUTE, _RTM_DELROUTE, _RTM_GETROUTE, _RTM_GETNEIGH = 24, 25, 26, 30
_REQUEST, _ACK, _EXCLUSIVE, _CREATE = 0x1, 0x4, 0x200, 0x400
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY = 1, 4, 5, 6
_FIB_MATCH = 0x2000  # Answer with the whole route, and not with one of its next hops.
_NDA_DST, _NUD_NONE, _NUD_FAILED = 1, 0x00, 0x20
_MAIN_TABLE, _UNICAST = 254, 1


@dataclass(frozen=True, slots=True)
class Route:
    """One to a link, with no gateway."""

    prefix: IPv6Network
    interface: int
    metric: int
    protocol: int  # Who made it.


def direct_routes(interface: int) -> list[Route]:
    found = []
    for hop in read_hops():
        if hop.interface == interface and hop.gateway is None and isinstance(hop.destination, IPv6Interface):
            found.append(Route(hop.destination.network, interface, hop.metric, hop.protocol))
    return found


def gateways(interfaces: Collection[int]) -> list[tuple[IPv4Address | IPv6Address, int]]:
    """The next hops of the default routes that leave by these interfaces, each with its interface."""
    found = []
    for hop in read_hops():
        if hop.interface in interfaces and hop.gateway and hop.destination is None:
            found.append((hop.gateway, hop.interface))
    return found


def way_to(address: IPv6Address) -> int | None:
    """The interface through which the kernel would send to `address`, or None if it has no route."""
    header = _RTMSG.pack(socket.AF_INET6, 128, 0, 0, 0, 0, 0, 0, 0)
    try:
        reply = _ask(_RTM_GETROUTE, _REQUEST, header + _attribute(_RTA_DST, address.packed))
    except OSError:
        return None
    way = attributes_of(reply[_RTMSG.size :]).get(_RTA_OIF)
    return int(_NUMBER.unpack(way)[0]) if way else None


def next_hop(address: IPv6Address, interface: int) -> IPv6Address | None:
    """The router on that interface to which the kernel would send, if it is the same for all flows."""
    header = _RTMSG.pack(socket.AF_INET6, 128, 0, 0, 0, 0, 0, 0, _FIB_MATCH)
    attributes = _attribute(_RTA_DST, address.packed) + _attribute(_RTA_OIF, _NUMBER.pack(interface))
    try:
        reply = _ask(_RTM_GETROUTE, _REQUEST, header + attributes)
    except OSError:
        return None
    gateway = attributes_of(reply[_RTMSG.size :]).get(_RTA_GATEWAY)
    return IPv6Address(gateway) if gateway else None


def is_resolving(address: IPv6Address, interface: int) -> bool:
    """Whether the kernel is looking for this neighbour, or has found it. Raises `OSError`."""
    header = _NDMSG.pack(socket.AF_INET6, interface, 0, 0, 0)
    try:
        reply = _ask(_RTM_GETNEIGH, _REQUEST, header + _attribute(_NDA_DST, address.packed))
    except FileNotFoundError:
        return False
    state = _NDMSG.unpack_from(reply)[2]
    return state not in (_NUD_NONE, _NUD_FAILED)


def add(route: Route) -> None:
    """Raises `OSError`; without CAP_NET_ADMIN, `PermissionError`."""
    _ask(_RTM_NEWROUTE, _REQUEST | _ACK | _CREATE | _EXCLUSIVE, _to_wire(route))


def remove(route: Route) -> None:
    _ask(_RTM_DELROUTE, _REQUEST | _ACK, _to_wire(route))


def _to_wire(route: Route) -> bytes:
    length = route.prefix.prefixlen
    return (
        _RTMSG.pack(socket.AF_INET6, length, 0, 0, _MAIN_TABLE, route.protocol, 0, _UNICAST, 0)
        + _attribute(_RTA_DST, route.prefix.network_address.packed)
        + _attribute(_RTA_OIF, _NUMBER.pack(route.interface))
        + _attribute(_RTA_PRIORITY, _NUMBER.pack(route.metric))
    )


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value


def _ask(kind: int, flags: int, body: bytes) -> bytes:
    with _open() as netlink:
        netlink.send(_NLMSG.pack(_NLMSG.size + len(body), kind, flags, 0, 0) + body)
        reply = netlink.recv(1 << 16)
    length, reply_kind, *_ = _NLMSG.unpack_from(reply)
    if reply_kind == _NLMSG_ERROR and (number := -struct.unpack_from("=i", reply, _NLMSG.size)[0]):
        raise OSError(number, os.strerror(number))
    return reply[_NLMSG.size : length]


def _open() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
