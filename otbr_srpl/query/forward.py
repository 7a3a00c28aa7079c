"""Passing a Thread device's other queries to the host's resolver."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import Sequence
from ipaddress import ip_address
from pathlib import Path

from otbr_srpl.system.text import parse_endpoint
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Message, Question

_TOTAL_TIMEOUT = 5.0  # OpenThread's client waits six seconds.


class Forwarder:
    def __init__(self, resolvers: Sequence[str], resolv_conf: Path = Path("/etc/resolv.conf")) -> None:
        self._resolvers = [parse_endpoint(resolver) for resolver in resolvers]
        self._resolv_conf = resolv_conf

    async def ask(self, wire: bytes, questions: list[Question]) -> bytes | None:
        """The first resolver's answer that comes, or None."""
        resolvers = self._resolvers or self._system_resolvers()
        for resolver in resolvers:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_TOTAL_TIMEOUT / len(resolvers)):
                    return await _exchange(wire, questions, resolver)
        return None

    def _system_resolvers(self) -> list[tuple[str, int]]:
        """Read for each query, since DHCP rewrites the file. The C library, too, takes three."""
        resolvers = []
        with contextlib.suppress(OSError):
            for line in self._resolv_conf.read_text(errors="replace").splitlines():
                words = line.split()
                if len(words) > 1 and words[0] == "nameserver":
                    with contextlib.suppress(ValueError):
                        resolvers.append((str(ip_address(words[1])), 53))
        return resolvers[:3]


async def _exchange(wire: bytes, questions: list[Question], resolver: tuple[str, int]) -> bytes:
    """A fresh port and a fresh ID for each query make answers hard to forge (RFC 5452)."""
    loop = asyncio.get_running_loop()
    family, kind, _, _, address = socket.getaddrinfo(
        *resolver, 0, socket.SOCK_DGRAM, 0, socket.AI_NUMERICHOST
    )[0]
    message_id = secrets.token_bytes(2)
    with socket.socket(family, kind | socket.SOCK_NONBLOCK) as upstream:
        upstream.connect(address)
        upstream.send(message_id + wire[2:])
        while True:
            reply = await loop.sock_recv(upstream, 65535)
            with contextlib.suppress(WireError):
                message = Message.from_wire(reply)
                if reply[:2] == message_id and message.is_response and message.questions in (questions, []):
                    return wire[:2] + reply[2:]
