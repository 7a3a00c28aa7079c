"""Partners whose service is killed or frozen while their host, and so their entry in Network Data, lives on.

A partner is looked at only while it has an entry and no session. A host that has died needs no such care:
the leader drops its entry.
"""

from __future__ import annotations

import asyncio
import logging
import math
import socket
import ssl
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass
from typing import Literal

from otbr_srpl.replication.partner import Endpoint
from otbr_srpl.replication.peers import Peer

Sign = Literal["alive", "refused", "mute", "unreachable"]

RESTART_TIME = 25.0  # A service that only restarts is back by then, and a dongle's parent has dropped it.
_INTERVAL = 2.0
_PATIENCE = 3.0
_MAX_ENDPOINTS = 2

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Suspicion:
    """What the signs so far say of one partner."""

    refused_since: float = math.inf
    is_stalled: bool = False

    def note(self, sign: Sign, now: float) -> None:
        if sign == "alive":
            self.refused_since, self.is_stalled = math.inf, False
        elif sign == "refused":
            self.refused_since = min(self.refused_since, now)
        # Its session has outwaited a frozen service already. One that has just started may be slow, though.
        is_frozen = sign == "mute" and self.refused_since == math.inf
        is_killed = sign != "unreachable" and now >= self.refused_since + RESTART_TIME
        self.is_stalled |= is_frozen or is_killed


class StalledPartners:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._absent: dict[str, Peer] = {}
        self._suspicions: dict[str, Suspicion] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    @property
    def peers(self) -> list[Peer]:
        return [peer for name, peer in self._absent.items() if self._suspicions[name].is_stalled]

    def set_absent(self, rloc16s: Set[int], peers: Iterable[Peer]) -> None:
        """`rloc16s` have an entry and no session. A partner outlasts its advertisement, and so `peers`."""
        known = (*self._absent.values(), *peers)
        self._absent = {peer.name: peer for peer in known if peer.rloc16 in rloc16s}
        for name in self._tasks.keys() - self._absent.keys():
            self._tasks.pop(name).cancel()
            del self._suspicions[name]
        for name in self._absent.keys() - self._tasks.keys():
            self._suspicions[name] = Suspicion()
            self._tasks[name] = asyncio.create_task(self._watch(name))
            self._tasks[name].add_done_callback(lambda task: task.cancelled() or task.result())

    async def _watch(self, name: str) -> None:
        suspicion = self._suspicions[name]
        while True:
            sign = await _look(self._absent[name].endpoints[:_MAX_ENDPOINTS])
            was_stalled = suspicion.is_stalled
            suspicion.note(sign, asyncio.get_running_loop().time())
            if suspicion.is_stalled != was_stalled:
                if suspicion.is_stalled:
                    _log.warning("the service on %s does not answer, so its devices are sent here", name)
                self._on_change()
            await asyncio.sleep(RESTART_TIME if suspicion.is_stalled or sign == "alive" else _INTERVAL)


async def _look(endpoints: Iterable[Endpoint]) -> Sign:
    for endpoint in endpoints:
        if (sign := await _knock(endpoint)) != "unreachable":
            return sign
    return "unreachable"


async def _knock(endpoint: Endpoint) -> Sign:
    """The kernel takes a connection for a frozen service, but only the service answers a TLS hello."""
    loop = asyncio.get_running_loop()
    family = socket.AF_INET if endpoint.address.version == 4 else socket.AF_INET6
    scope = (0, endpoint.interface) if endpoint.address.version == 6 else ()
    connected = False
    try:
        with socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as connection:
            async with asyncio.timeout(_PATIENCE):
                await loop.sock_connect(connection, (str(endpoint.address), endpoint.port, *scope))
            connected = True
            async with asyncio.timeout(_PATIENCE):
                await loop.sock_sendall(connection, _client_hello())
                await loop.sock_recv(connection, 1)
    except ConnectionRefusedError:
        return "refused"
    except TimeoutError:
        return "mute" if connected else "unreachable"
    except OSError:
        return "alive" if connected else "unreachable"
    return "alive"


def _client_hello() -> bytes:
    sent = ssl.MemoryBIO()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    try:
        context.wrap_bio(ssl.MemoryBIO(), sent).do_handshake()
    except ssl.SSLWantReadError:
        return sent.read()
    raise AssertionError("a handshake has ended without a server")
