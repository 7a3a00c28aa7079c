"""One ping into the mesh, of which a person's `ot-ctl` sees nothing.

The agent's `ping` holds its command line until it ends: another client has its command dropped, and prints
our replies. So the first of these rows that fits is taken.

    The agent keeps no history    Its plain `ping`. ot-br-posix always builds the history of packets in.
    The host may send pings       It sends this one. The history adds the replies that a firewall has dropped.
    Otherwise                     The agent's ping is stopped once it is sent, and the history is watched.
"""

from __future__ import annotations

import asyncio
import contextlib
import re
import secrets
import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.netdata import locator
from otbr_srpl.thread.otbr.cli import Cli, CommandError, Interrupted

_SIZE, _HOP_LIMIT = 8, 64
_ECHO_REQUEST, _ECHO_REPLY, _ECHO_HEADER_SIZE = 128, 129, 8
_SUMMARY = re.compile(r"(\d+) packets received")
_HISTORY_SIZE = 32
_HISTORY_POLL = 0.05  # The radio brings fewer packets in that time than the history holds.
_HISTORY_ENTRY = re.compile(
    r"^(?:(?:more than )?(?P<days>\d{1,2}) days? ?)?(?:(?P<h>\d\d):(?P<m>\d\d):(?P<s>\d\d\.\d{3}))?\n"
    r" +type:(?P<kind>\S+) .*\n +src:\[(?P<source>[0-9a-f:]+)\].*\n +dst:\[(?P<to>[0-9a-f:]+)\]",
    re.MULTILINE,
)


@dataclass(frozen=True, slots=True)
class Ping:
    destination: IPv6Address
    mesh_local_prefix: IPv6Network
    patience: float
    source: IPv6Address | None = None  # By default a mesh-local address of the agent's.

    @property
    def arguments(self) -> str:
        source = f"-I {self.source} " if self.source else ""
        count, interval = 1, 0.2
        return f"{source}{self.destination} {_SIZE} {count} {interval} {_HOP_LIMIT}"

    def may_be_answered_by(self, sender: IPv6Address) -> bool:
        """Another agent's host answers a multicast ping, from any address that it has."""
        return self.destination.is_multicast or sender == self.destination

    def is_answered_by_all(self, heard: set[IPv6Address]) -> bool:
        return self.destination in heard


@dataclass(frozen=True, slots=True)
class Received:
    """An entry of the agent's history."""

    age: float
    is_echo_reply: bool
    source: IPv6Address
    destination: IPv6Address


async def count_replies(cli: Cli, ping: Ping) -> int:
    """Raises `Interrupted` if none was seen, and one may have gone unseen."""
    try:
        await cli("history rx list 1")
    except CommandError:
        lines = await cli(f"ping {ping.arguments} {ping.patience}")
        summary = _SUMMARY.search(" ".join(lines[-1:]))
        return int(summary[1]) if summary else len(lines)
    try:
        return len(await _from_host(cli, ping))
    except OSError:
        return len(await _from_agent(cli, ping))


def parse_history(lines: list[str]) -> list[Received]:
    """The newest first."""
    packets = []
    for entry in _HISTORY_ENTRY.finditer("\n".join(lines)):
        days, hours, minutes, seconds = (float(part or 0) for part in entry.group("days", "h", "m", "s"))
        age = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
        with contextlib.suppress(ValueError):
            source, destination = IPv6Address(entry["source"]), IPv6Address(entry["to"])
            packets.append(Received(age, entry["kind"] == "ICMP6(EchoReply)", source, destination))
    return packets


async def _from_host(cli: Cli, ping: Ping) -> set[IPv6Address]:
    loop, token = asyncio.get_running_loop(), secrets.token_bytes(_SIZE)
    heard: set[IPv6Address] = set()
    if cli.interface_index is None:
        raise OSError("the agent's interface is not on this host")
    with _icmp_socket() as icmp:
        source = ping.source or await _own_locator(cli, ping.mesh_local_prefix)
        interface = socket.if_indextoname(cli.interface_index)
        icmp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        icmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, _HOP_LIMIT)
        icmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        icmp.bind((str(source), 0))
        request = struct.pack("!BxHHH", _ECHO_REQUEST, 0, 0, 1) + token  # The kernel adds the checksum.
        asked = loop.time()
        icmp.sendto(request, (str(ping.destination), 0))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(ping.patience):
                while not ping.is_answered_by_all(heard):
                    reply, (sender, *_) = await loop.sock_recvfrom(icmp, 1280)
                    is_ours = reply[0] == _ECHO_REPLY and reply[_ECHO_HEADER_SIZE:] == token
                    if is_ours and ping.may_be_answered_by(IPv6Address(sender)):
                        heard.add(IPv6Address(sender))
    if not ping.is_answered_by_all(heard):
        heard |= _repliers(await _history(cli), ping, loop.time() - asked)
    return heard


async def _from_agent(cli: Cli, ping: Ping) -> set[IPv6Address]:
    clock = asyncio.get_running_loop().time
    asked = looked = clock()
    await cli(f"ping async {ping.arguments}")
    await cli("ping stop")
    deadline = clock() + ping.patience
    heard: set[IPv6Address] = set()
    has_gap = False
    while not ping.is_answered_by_all(heard) and looked < deadline:
        await asyncio.sleep(_HISTORY_POLL)
        before, looked = looked, clock()
        history = await _history(cli)
        heard |= _repliers(history, ping, clock() - asked)
        has_gap |= len(history) == _HISTORY_SIZE and history[-1].age < clock() - before
    if has_gap and not heard:
        raise Interrupted(Problem("otbr-agent's history has moved on, so a ping's answer may be lost"))
    return heard


def _icmp_socket() -> socket.socket:
    """The first kind is for the groups in net.ipv4.ping_group_range, and the second for root."""
    try:
        return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6)
    except PermissionError:
        return socket.socket(socket.AF_INET6, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMPV6)


async def _own_locator(cli: Cli, mesh_local_prefix: IPv6Network) -> IPv6Address:
    """Replies to it need no address query, so they depend on nothing but the mesh."""
    rloc16 = await cli.value("rloc16")
    if not re.fullmatch("[0-9a-f]{4}", rloc16):
        raise Interrupted(Problem("otbr-agent has sent the output of another client's command"))
    return locator(mesh_local_prefix, int(rloc16, 16))


async def _history(cli: Cli) -> list[Received]:
    return parse_history(await cli(f"history rx list {_HISTORY_SIZE}"))


def _repliers(history: list[Received], ping: Ping, max_age: float) -> set[IPv6Address]:
    """Other programs on the host ping from its routable address, so their replies are left out."""
    replies = (packet for packet in history if packet.is_echo_reply and packet.age <= max_age)
    ours = (reply for reply in replies if reply.destination in ping.mesh_local_prefix)
    return {reply.source for reply in ours if ping.may_be_answered_by(reply.source)}
