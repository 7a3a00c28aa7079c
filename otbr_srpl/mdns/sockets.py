"""Port 5353, shared with Avahi and with otbr-agent's own responder.

Of several sockets on one port only one gets a unicast datagram. Ours are therefore bound to the group
address, where they hear all multicast and take nothing away. The wildcard is bound only while no other
program has it.
"""

from __future__ import annotations

import asyncio
import contextlib
import errno
import logging
import os
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any

from otbr_srpl.mdns.packet import PORT, Link, Origin, Outgoing
from otbr_srpl.system.lan import Address, Lan

_GROUP_V4, _GROUP_V6 = "224.0.0.251", "ff02::fb"
# Linux's, which Python's socket module lacks.
_IP_PKTINFO, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL, _SO_RCVBUFFORCE, _SO_TIMESTAMP = 8, 49, 29, 33, 29
_TIMEVAL = struct.Struct("@ll")
_RECEIVE_BUFFER = 1 << 20  # A browse of a thousand hosts brings hundreds of packets.
_BATCH = 32  # Datagrams read before timers and other sockets get their turn.
_MAX_DELAY = 10.0  # The kernel stamps with the wall clock; a longer delay is taken for a step of that clock.

Receiver = Callable[[bytes, Origin], None]

_log = logging.getLogger(__name__)


class Sockets:
    def __init__(self, lan: Lan, receive: Receiver, max_queued: int) -> None:
        self.errors: dict[Link, OSError] = {}  # Why a link could not be opened.
        self._lan = lan
        self._receive = receive
        self._max_queued = max_queued
        self._loop = asyncio.get_running_loop()
        self._groups: dict[Link, socket.socket] = {}
        self._wildcards: dict[int, socket.socket] = {}  # By IP version.
        self._queues: dict[socket.socket, deque[tuple[Any, ...]]] = {}

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(self._groups)

    @property
    def takes_unicast(self) -> bool:
        return bool(self._wildcards)

    def open(self, links: Iterable[Link]) -> None:
        """Have sockets on `links`, and on no others."""
        links = list(links)
        for link in [link for link in self._groups if link not in links]:
            self._close(self._groups.pop(link))
        known, self.errors = self.errors, {}
        for link in links:
            if link not in self._groups:
                try:
                    self._groups[link] = self._open(link.version, link)
                except OSError as error:
                    self.errors[link] = error
                    if link not in known:
                        _log.warning("cannot use mDNS over IPv%d: %s", link.version, error.strerror)

    def take_unicast(self, wanted: bool) -> None:
        """Listen for queries to our own addresses (RFC 6762 5.5), unless another program does."""
        if wanted and not _wildcard_is_taken(self._wildcards.values()):
            for version in {4, 6} - self._wildcards.keys():
                with contextlib.suppress(OSError):
                    self._wildcards[version] = self._open(version, None)
        else:
            while self._wildcards:
                self._close(self._wildcards.popitem()[1])

    def close(self) -> None:
        self.open(())
        self.take_unicast(False)

    def send(self, outgoing: Outgoing) -> None:
        link, data, to = outgoing
        sender = self._groups.get(link)
        address, port = (
            (str(to.address), to.port) if to else (_GROUP_V4 if link.version == 4 else _GROUP_V6, PORT)
        )
        control = []
        if to and to.sent_to:  # The answer leaves from the address that was asked.
            sender = self._wildcards.get(link.version)
            index = struct.pack("=i", link.interface)
            if link.version == 4:
                control = [(socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + to.sent_to.packed + bytes(4))]
            else:
                control = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, to.sent_to.packed + index)]
        if sender is None:
            return
        item = (
            [data],
            control,
            0,
            (address, port) if link.version == 4 else (address, port, 0, link.interface),
        )
        if queue := self._queues.get(sender):
            if len(queue) < self._max_queued:
                queue.append(item)
        elif not _try_send(sender, item):
            self._queues[sender] = deque([item])
            self._loop.add_writer(sender, self._drain, sender)

    def _drain(self, sender: socket.socket) -> None:
        queue = self._queues[sender]
        while queue and _try_send(sender, queue[0]):
            queue.popleft()
        if not queue:
            del self._queues[sender]
            self._loop.remove_writer(sender)

    def _open(self, version: int, link: Link | None) -> socket.socket:
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        opened = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if link:  # For neighbours that set only this. On the wildcard it would share out their unicast.
                opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            try:
                opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
            except PermissionError:
                opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            (_bind_v4 if version == 4 else _bind_v6)(opened, link)
        except OSError:
            opened.close()
            raise
        self._loop.add_reader(opened, self._read, opened, link)
        return opened

    def _close(self, opened: socket.socket) -> None:
        self._loop.remove_reader(opened)
        self._loop.remove_writer(opened)
        self._queues.pop(opened, None)
        opened.close()

    def _read(self, opened: socket.socket, link: Link | None) -> None:
        for _ in range(_BATCH):
            try:
                data, control, _, peer = opened.recvmsg(9000, 128)
            except OSError:
                return
            arrived, interface = self._loop.time(), 0
            destination: Address | None = None
            for level, kind, value in control:
                if level == socket.SOL_SOCKET and len(value) == _TIMEVAL.size:
                    seconds, microseconds = _TIMEVAL.unpack(value)
                    delay = time.time() - seconds - microseconds / 1e6
                    arrived -= delay if 0 < delay < _MAX_DELAY else 0
                elif (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
                    interface, destination = struct.unpack_from("=i", value)[0], IPv4Address(value[8:12])
                elif (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
                    interface, destination = struct.unpack_from("=i", value, 16)[0], IPv6Address(value[:16])
            packed = socket.inet_pton(opened.family, peer[0].partition("%")[0])
            source = IPv4Address(packed) if len(packed) == 4 else IPv6Address(packed)
            heard_on = link
            if destination and not destination.is_multicast:
                same = (k for k in self._groups if (k.interface, k.version) == (interface, source.version))
                heard_on = next(same, None)
            if heard_on:
                on_link = self._lan.is_on_lan(source, heard_on.interface)
                self._receive(data, Origin(heard_on, source, arrived, peer[1], on_link, destination))


def _bind_v4(opened: socket.socket, link: Link | None) -> None:
    opened.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)  # Only this socket's own membership.
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)  # RFC 6762 11
    if link is None:
        opened.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        opened.bind(("0.0.0.0", PORT))
        return
    membership = socket.inet_aton(_GROUP_V4) + struct.pack("=4xi", link.interface)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 255)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, membership)
    opened.bind((_GROUP_V4, PORT))
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


def _bind_v6(opened: socket.socket, link: Link | None) -> None:
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
    if link is None:
        with contextlib.suppress(OSError):  # Since Linux 4.20.
            opened.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        opened.bind(("::", PORT))
        return
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, link.interface)
    opened.bind((_GROUP_V6, PORT, 0, link.interface))
    membership = socket.inet_pton(socket.AF_INET6, _GROUP_V6) + struct.pack("=I", link.interface)
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)


def _try_send(sender: socket.socket, item: tuple[Any, ...]) -> bool:
    """False if the socket's buffer is full. Any other failure is as good as a loss on the way."""
    try:
        sender.sendmsg(*item)
    except OSError as error:
        return error.errno != errno.EAGAIN
    return True


def _wildcard_is_taken(ours: Iterable[socket.socket]) -> bool:
    """Whether another socket waits for unicast on our port. If that cannot be told, it may be so."""
    inodes = {str(os.fstat(opened.fileno()).st_ino) for opened in ours}
    for table in ("udp", "udp6"):
        try:
            lines = Path("/proc/thread-self/net", table).read_text().splitlines()[1:]
        except OSError:
            if table == "udp":
                return True
            continue  # A kernel without IPv6.
        for fields in map(str.split, lines):
            address, port = fields[1].split(":")
            if int(port, 16) == PORT and not int(address, 16) and fields[9] not in inodes:
                return True
    return False
