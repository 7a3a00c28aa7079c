"""Whether the host's firewall lets devices' updates in. Sending them to a closed port takes them off the LAN.

The agent is asked to send the host a datagram, which comes in on the Thread interface as a device's does. A
second one answers a datagram of ours, which any firewall with connection tracking lets in. If that alone
arrives, the port is closed. If neither does, the test proves nothing, and only the devices' silence can tell.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import secrets
import socket
from collections.abc import Iterable
from ipaddress import IPv6Address

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import duration
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr.cli import Cli, CommandError

OPEN_INTERVAL = 60.0  # Between tests, while nothing else arrives.
CLOSED_INTERVAL = 5.0
ECHO_TIME = 0.5
SILENCE = 120.0  # Devices register within seconds of a new entry, and sleepy ones at their next poll.
SILENCE_RETRY = 1800.0

_ANY = IPv6Address("::")

_Endpoint = tuple[IPv6Address, int]

_log = logging.getLogger(__name__)


class AgentSocket:
    """The one UDP socket of the agent's command line. While a user has it, `send` raises `CommandError`."""

    def __init__(self) -> None:
        self._is_ours = False  # A session ended before it was closed.

    async def send(self, cli: Cli, source: _Endpoint, destinations: Iterable[_Endpoint], text: str) -> None:
        if self._is_ours:
            await cli("udp close")
        await cli("udp open")
        self._is_ours = True
        try:
            await cli("udp bind {} {}".format(*source))
            for address, port in destinations:
                await cli(f"udp send {address} {port} {text}")
        finally:
            with contextlib.suppress(LinkError):
                await cli("udp close")
                self._is_ours = False


class PortCheck:
    """What is known of one port."""

    def __init__(self, interface: str, port: int) -> None:
        self.port = port
        self.is_tested = False
        self._interface = interface
        self._clock = asyncio.get_running_loop().time
        self._token = secrets.token_hex(8).encode()
        self._arrived = asyncio.Event()
        self._next_test = -math.inf
        self._proven = False  # Something has come in.
        self._test_gets_in = False
        self._closed = False
        self._agents_socket = AgentSocket()
        self._agents_hosts = 0  # How many devices the agent's own server had before us.
        self._awaited_since: float | None = None
        self._silent_until = -math.inf

    @property
    def is_due(self) -> bool:
        return self._clock() >= self._next_test

    def arrived(self, payload: bytes) -> bool:
        """Note a datagram from the mesh. False if it was only the test's."""
        self._arrived.set()
        self._proven, self._closed, self._silent_until = True, False, -math.inf
        self._next_test = self._clock() + OPEN_INTERVAL
        self._test_gets_in |= payload == self._token
        return payload != self._token

    async def test(self, cli: Cli, address: IPv6Address) -> None:
        """`address` is one of the agent's. Raises `LinkError` if the session ends."""
        self.is_tested = True
        self._next_test = self._clock() + CLOSED_INTERVAL
        with contextlib.suppress(CommandError, OSError):  # A user has the one socket of the command line.
            self._closed = await self._is_refused(cli, address) and await self._is_refused(cli, address)
            if self._test_gets_in and not self._arrived.is_set():  # Something has changed.
                self._test_gets_in, self._proven, self._awaited_since = False, False, None
        if not (self._closed or self._proven):
            with contextlib.suppress(CommandError):
                hosts = sum(line.strip() == "deleted: false" for line in await cli("srp server host"))
                self._agents_hosts = max(self._agents_hosts, hosts)
        if not self._closed:
            self._next_test = self._clock() + OPEN_INTERVAL
        verdict = "untested"
        if self._closed:
            verdict = "closed"
        elif self._proven:
            verdict = "open"
        _log.debug("UDP port %d on %s is %s", self.port, self._interface, verdict)

    def note_awaited(self, awaited: bool) -> None:
        """Say whether Network Data sends every device to this router."""
        now = self._clock()
        if not awaited:
            self._awaited_since = None
        elif self._awaited_since is None:
            self._awaited_since = now
        if self.silence and self._agents_hosts:
            self._silent_until, self._awaited_since = now + SILENCE_RETRY, None

    @property
    def obstacle(self) -> Problem | None:
        """Why devices must not be sent here."""
        where = f"UDP port {self.port} on {self._interface}"
        if self._closed:
            return Problem(f"a firewall blocks {where}, so SRP is left to otbr-agent", self._remedy)
        if self._clock() < self._silent_until:
            cause = f"devices were sent to {where} and nothing arrived, so SRP is back with otbr-agent"
            return Problem(cause, self._remedy)
        return None

    @property
    def silence(self) -> Problem | None:
        if self._proven or self._awaited_since is None or self._clock() < self._awaited_since + SILENCE:
            return None
        cause = (
            f"devices are sent to UDP port {self.port} on {self._interface}, but nothing has arrived there"
            f" for over {duration(SILENCE)}, not even a test"
        )
        return Problem(cause, self._remedy)

    @property
    def _remedy(self) -> str:
        ports = "61000:61255" if 61000 <= self.port <= 61255 else str(self.port)
        return (
            f"open it in the firewall, as with `sudo ufw allow in on {self._interface} to any port {ports}"
            " proto udp`"
        )

    async def _is_refused(self, cli: Cli, address: IPv6Address) -> bool:
        self._arrived.clear()
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as control:
            control.bind((str(address), 0))
            control_port = control.getsockname()[1]
            agents_port = control_port ^ 1
            control.sendto(b"", (str(address), agents_port))
            destinations = (address, self.port), (address, control_port)
            await self._agents_socket.send(cli, (_ANY, agents_port), destinations, self._token.decode())
            try:
                async with asyncio.timeout(ECHO_TIME):
                    await asyncio.get_running_loop().sock_recv(control, 64)
            except TimeoutError:
                return False
        # The other was sent first, so it is in its socket by now if it got through.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(ECHO_TIME / 10):
                await self._arrived.wait()
        return not self._arrived.is_set()
