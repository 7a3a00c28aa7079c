"""The host's network interfaces, their addresses and the routes over them, from rtnetlink."""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_address

from otbr_srpl.system._shortage import patiently

_NLMSG = struct.Struct("=IHHII")
_IFINFO = struct.Struct("=BxHiII")
_IFADDR = struct.Struct("=BBBBI")
_RTMSG = struct.Struct("=8BI")
_NEXT_HOP = struct.Struct("=HBBi")  # Length, flags, weight, interface.
_ATTRIBUTE = struct.Struct("=HH")

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_RTM_GETLINK, _RTM_GETADDR, _RTM_GETROUTE = 18, 22, 26
_NLM_F_REQUEST_DUMP = 0x301
_IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINKINFO, _IFLA_LINK_NETNSID = 3, 4, 5, 10, 18, 37
_IFLA_INFO_KIND, _IFLA_INFO_SLAVE_KIND = 1, 4
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_MULTIPATH = 1, 4, 5, 6, 9
_RT_TABLE_MAIN, _RTN_UNICAST = 254, 1
_IFA_F_DADFAILED, _IFA_F_TENTATIVE = 0x08, 0x40
_IFF_UP, _IFF_LOOPBACK, _IFF_POINTOPOINT, _IFF_RUNNING, _IFF_MULTICAST = 0x1, 0x8, 0x10, 0x40, 0x1000
_ARPHRD_ETHER = 1
_RTMGRP_LINK, _RTMGRP_IFADDR, _RTMGRP_ROUTE = 0x1, 0x10 | 0x100, 0x40 | 0x400  # IPv4 and IPv6.

Prefix = IPv4Interface | IPv6Interface


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int = 1500
    addresses: tuple[Prefix, ...] = ()  # With their prefix lengths; tentative ones are left out.
    up: bool = True  # Switched on, and with a carrier.
    loopback: bool = False
    ethernet: bool = True  # Ethernet or Wi-Fi with multicast, and not a port of a bridge or bond.
    on_link: tuple[Prefix, ...] = ()  # IPv6 prefixes routed to the link; DHCPv6 addresses are /128.
    kind: str | None = None  # As `ip link add type` has it, such as bridge, vlan or veth. Hardware has none.
    master: int | None = None  # The index of the bridge or bond whose port it is.
    parent: int | None = None  # The index of the interface that it is stacked on, or of a veth's other end.
    parent_elsewhere: bool = False  # That one is in another network namespace, and `parent` is None.
    has_gateway: bool = field(default=False, compare=False)  # A default route leaves by it.


@dataclass(frozen=True, slots=True)
class Hop:
    """One way out of a route in the main table. A route over several gateways has one for each."""

    destination: Prefix | None  # None for a default route.
    interface: int
    gateway: IPv4Address | IPv6Address | None
    metric: int
    protocol: int  # Who made the route.


def read_hops() -> list[Hop]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        return list(_hops(netlink))


def read_interfaces() -> list[Interface]:
    """Every interface as it is now."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        addresses = _addresses(netlink)
        on_link, with_gateway = _routes(netlink)
        interfaces = []
        for (_, medium, index, flags, _), attributes in dump(netlink, _RTM_GETLINK, _IFINFO):
            details = attributes_of(attributes.get(_IFLA_LINKINFO, b""))
            in_vrf = _text(details.get(_IFLA_INFO_SLAVE_KIND)) == "vrf"  # That only picks a routing table.
            master = None if in_vrf else _number(attributes.get(_IFLA_MASTER))
            shared_medium = flags & (_IFF_MULTICAST | _IFF_POINTOPOINT) == _IFF_MULTICAST
            elsewhere = _IFLA_LINK_NETNSID in attributes
            interfaces.append(
                Interface(
                    name=_text(attributes[_IFLA_IFNAME]) or "",
                    index=index,
                    mtu=_number(attributes[_IFLA_MTU]) or 0,
                    addresses=tuple(addresses.get(index, ())),
                    up=flags & (_IFF_UP | _IFF_RUNNING) == _IFF_UP | _IFF_RUNNING,
                    loopback=bool(flags & _IFF_LOOPBACK),
                    ethernet=medium == _ARPHRD_ETHER and shared_medium and master is None,
                    on_link=tuple(on_link.get(index, ())),
                    kind=_text(details.get(_IFLA_INFO_KIND)),
                    master=master,
                    parent=None if elsewhere else _number(attributes.get(_IFLA_LINK)),
                    parent_elsewhere=elsewhere,
                    has_gateway=index in with_gateway,
                )
            )
        return interfaces


def open_monitor() -> socket.socket:
    """A socket that becomes readable whenever a link, an address or a route changes."""
    monitor = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
    monitor.bind((0, _RTMGRP_LINK | _RTMGRP_IFADDR | _RTMGRP_ROUTE))
    return monitor


async def changes() -> AsyncIterator[None]:
    """Yields once at the start, and then after links, addresses or routes have changed."""
    loop = asyncio.get_running_loop()
    with await patiently(open_monitor, "follow the network interfaces") as monitor:
        while True:
            yield
            with contextlib.suppress(OSError):  # An overrun also means that something changed.
                await loop.sock_recv(monitor, 1 << 16)
                while monitor.recv(1 << 16):
                    pass


def _addresses(netlink: socket.socket) -> dict[int, list[Prefix]]:
    found: dict[int, list[Prefix]] = {}
    for (family, length, flags, _, index), attributes in dump(netlink, _RTM_GETADDR, _IFADDR):
        if family in (socket.AF_INET, socket.AF_INET6) and not flags & (_IFA_F_TENTATIVE | _IFA_F_DADFAILED):
            packed = attributes.get(_IFA_LOCAL) or attributes[_IFA_ADDRESS]
            found.setdefault(index, []).append(_prefix(packed, length))
    return found


def _routes(netlink: socket.socket) -> tuple[dict[int, list[Prefix]], set[int]]:
    """By interface index: the IPv6 prefixes on its link; and the interfaces that have a default route."""
    on_link: dict[int, list[Prefix]] = {}
    with_gateway = set()
    for hop in _hops(netlink):
        if hop.gateway and hop.destination is None:
            with_gateway.add(hop.interface)
        elif hop.gateway is None and isinstance(hop.destination, IPv6Interface):
            on_link.setdefault(hop.interface, []).append(hop.destination)
    return on_link, with_gateway


def _hops(netlink: socket.socket) -> Iterator[Hop]:
    for header, attributes in dump(netlink, _RTM_GETROUTE, _RTMSG):
        family, length, _, _, table, protocol, _, kind, _ = header
        if family not in (socket.AF_INET, socket.AF_INET6) or (table, kind) != (_RT_TABLE_MAIN, _RTN_UNICAST):
            continue
        destination = None
        if length:
            destination = _prefix(attributes[_RTA_DST], length)
        metric = _number(attributes.get(_RTA_PRIORITY)) or 0
        for interface, packed in _ways_out(attributes):
            gateway = ip_address(packed) if packed else None
            yield Hop(destination, interface, gateway, metric, protocol)


def _ways_out(route: dict[int, bytes]) -> Iterator[tuple[int, bytes | None]]:
    """Each interface and gateway. The kernel joins IPv6 routes that differ only in these into one."""
    if interface := _number(route.get(_RTA_OIF)):
        yield interface, route.get(_RTA_GATEWAY)
    data = route.get(_RTA_MULTIPATH, b"")
    while data:
        length, _, _, index = _NEXT_HOP.unpack_from(data)
        yield index, attributes_of(data[_NEXT_HOP.size : length]).get(_RTA_GATEWAY)
        data = data[(length + 3) & ~3 :]


def _prefix(packed: bytes, length: int) -> Prefix:
    kind = IPv4Interface if len(packed) == 4 else IPv6Interface
    return kind((packed, length))


def _number(attribute: bytes | None) -> int | None:
    return None if attribute is None else int.from_bytes(attribute, sys.byteorder)


def _text(attribute: bytes | None) -> str | None:
    return None if attribute is None else attribute.rstrip(b"\0").decode(errors="surrogateescape")


def dump(
    netlink: socket.socket, request: int, header: struct.Struct
) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    netlink.send(
        _NLMSG.pack(_NLMSG.size + header.size, request, _NLM_F_REQUEST_DUMP, 0, 0) + bytes(header.size)
    )
    while True:
        data = netlink.recv(1 << 16)
        while data:
            length, kind, *_ = _NLMSG.unpack_from(data)
            body, data = data[_NLMSG.size : length], data[(length + 3) & ~3 :]
            if kind == _NLMSG_DONE:
                return
            if kind == _NLMSG_ERROR:
                raise OSError(-struct.unpack_from("=i", body)[0], "cannot list the network interfaces")
            yield header.unpack_from(body), attributes_of(body[header.size :])


def attributes_of(data: bytes) -> dict[int, bytes]:
    attributes = {}
    while len(data) >= _ATTRIBUTE.size:
        length, kind = _ATTRIBUTE.unpack_from(data)
        attributes[kind] = data[_ATTRIBUTE.size : length]
        data = data[max((length + 3) & ~3, _ATTRIBUTE.size) :]
    return attributes
