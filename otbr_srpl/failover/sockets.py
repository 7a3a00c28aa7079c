"""All that failover sends and receives itself: heartbeats, probes, and the tests of a partner's path."""

import asyncio
import contextlib
import errno
import secrets
import socket
import struct
from collections.abc import Awaitable, Callable, Collection
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from otbr_srpl.failover._routers import BORDER_AGENT_TYPE
from otbr_srpl.system import _shortage, routes
from otbr_srpl.thread.otbr._forwarding import Ends
from otbr_srpl.wire.codes import CLASS_IN, TYPE_PTR
from otbr_srpl.wire.message import Question
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.writer import Writer

Address = IPv4Address | IPv6Address

_PKTINFO = struct.Struct("=16sI")
_BATCH = 32  # Datagrams read in one turn of the event loop.
_LARGEST = 1024
_PROBE_TIMEOUT = 0.9  # Before TCP's first retransmission: the next probe does that job.
_CHOICE_TIMEOUT = 0.3
_MDNS_PORT = 5353
_MDNS_GROUP = IPv6Address("ff02::fb")
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Place(NamedTuple):
    address: Address
    interface: int | str = 0  # For a link-local address: its index or name.
    destination: IPv6Address | None = None  # Of a datagram that came from there.

    def socket_address(self, port: int) -> tuple[str, int, int, int]:
        """Raises `OSError` if the interface is gone."""
        index = (
            _shortage.if_nametoindex(self.interface) if isinstance(self.interface, str) else self.interface
        )
        mapped = f"::ffff:{self.address}" if self.address.version == 4 else str(self.address)
        return mapped, port, 0, index


class BeatSocket:
    """Raises `OSError` if the port cannot be had."""

    def __init__(self, port: int, received: Callable[[bytes, Place], None]) -> None:
        self._port = port
        self._received = received
        self._loop = asyncio.get_running_loop()
        self._socket = _open(socket.SOCK_DGRAM)
        try:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            self._socket.bind(("::", port))
        except OSError:
            self._socket.close()
            raise
        self._loop.add_reader(self._socket, self._read)

    def send(self, data: bytes, place: Place) -> None:
        with contextlib.suppress(OSError):  # The partner draws its own conclusions.
            self._socket.sendto(data, place.socket_address(self._port))

    def send_through(
        self, data: bytes, address: IPv6Address, interface: str, source: IPv6Address | None = None
    ) -> None:
        with contextlib.suppress(OSError):
            way = _PKTINFO.pack(source.packed if source else bytes(16), _shortage.if_nametoindex(interface))
            control = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, way
            self._socket.sendmsg([data], [control], 0, (str(address), self._port))

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                data, controls, _, sender = self._socket.recvmsg(_LARGEST, socket.CMSG_SPACE(_PKTINFO.size))
            except OSError:
                return
            destination, interface = _PKTINFO.unpack(controls[0][2])
            address = IPv6Address(sender[0].partition("%")[0])
            self._received(data, Place(address.ipv4_mapped or address, interface, IPv6Address(destination)))


class AgentProbe:
    """Whether a router that does not run the service lives, by the first of three ways that it answers.

    Every border router answers for its `_meshcop._udp` service, and stops when its agent does. But of several
    programs on port 5353, only one gets a unicast query. So a probe comes second, and a multicast query last.
    """

    def __init__(self, port: int) -> None:
        self._port = port
        self._way: int | None = None

    def choose_again(self) -> None:
        self._way = None

    async def answers(self, place: Place) -> bool:
        ways: tuple[Callable[[], Awaitable[bool]], ...] = (
            lambda: _ask_for_agent(place, place.address),
            lambda: probe(place, self._port),
            lambda: _ask_for_agent(place, _MDNS_GROUP),
        )
        if self._way is not None:
            return await ways[self._way]()
        results = await asyncio.gather(*(_within(_CHOICE_TIMEOUT, way()) for way in ways))
        if any(results):
            self._way = results.index(True)
        return any(results)


class Wires:
    """The host's network, as failover uses it."""

    def listen(self, port: int, received: Callable[[bytes, Place], None]) -> BeatSocket:
        return BeatSocket(port, received)

    async def probe(self, place: Place, port: int) -> bool:
        return await probe(place, port)

    def agent_probe(self, port: int) -> AgentProbe:
        return AgentProbe(port)

    def gateways(self, lan: Collection[int]) -> list[Place]:
        try:
            return [Place(address, interface) for address, interface in routes.gateways(lan)]
        except OSError:
            return []

    def is_on(self, place: Place, interface: str) -> bool:
        try:
            return place.interface == _shortage.if_nametoindex(interface)
        except OSError:
            return False

    def way_round(self, ends: Ends) -> IPv6Address | None:
        """The router through which a packet from our LAN side would come to our own address on the mesh."""
        return routes.next_hop(ends.mesh, ends.interface.index)

    def send_round(self, data: bytes, ends: Ends, port: int) -> bool:
        """Each from a new port, so that no firewall takes it for part of a connection."""
        try:
            with _open(socket.SOCK_DGRAM) as sender:
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, ends.interface.name.encode())
                sender.bind((str(ends.lan), 0))
                sender.sendto(data, (str(ends.mesh), port))
        except OSError:
            return False
        return True


async def probe(place: Place, port: int) -> bool:
    """Whether a host's kernel answers. Nothing listens on the port, and a refusal is as good as any."""
    try:
        with _open(socket.SOCK_STREAM) as prober:
            prober.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            async with asyncio.timeout(_PROBE_TIMEOUT):
                await asyncio.get_running_loop().sock_connect(prober, place.socket_address(port))
    except OSError as error:
        return error.errno == errno.ECONNREFUSED or _shortage.is_shortage(error)  # Our fault is not its.
    return True


async def _ask_for_agent(place: Place, destination: Address) -> bool:
    """A one-shot query (RFC 6762, 5.1), whose answer comes by unicast."""
    loop = asyncio.get_running_loop()
    query = Writer(secrets.randbits(16), flags=0)
    query.add_question(Question(Name.from_text(f"{BORDER_AGENT_TYPE}.local."), TYPE_PTR, CLASS_IN))
    try:
        with _open(socket.SOCK_DGRAM) as asker:
            asker.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
            asker.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            asker.sendto(query.to_wire(), Place(destination, place.interface).socket_address(_MDNS_PORT))
            async with asyncio.timeout(_PROBE_TIMEOUT):
                while True:
                    _, sender = await loop.sock_recvfrom(asker, _LARGEST)
                    if IPv6Address(sender[0].partition("%")[0]) == place.address:
                        return True
    except OSError as error:
        return _shortage.is_shortage(error)


async def _within(seconds: float, answer: Awaitable[bool]) -> bool:
    try:
        return await asyncio.wait_for(answer, seconds)
    except TimeoutError:
        return False


def _open(kind: socket.SocketKind) -> socket.socket:
    opened = socket.socket(socket.AF_INET6, kind | socket.SOCK_NONBLOCK)
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    return opened
