"""Following the agent: over D-Bus where it is there, and else over its command line.

The command line signals nothing, and each look there displaces a user's `ot-ctl`. But the agent mirrors its
addresses on its interface, so the kernel tells at once when it starts, ends, attaches, detaches or is listed
as a server. While someone else has the socket and those addresses stay, the last state is taken to hold.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from ipaddress import IPv6Address
from pathlib import Path

from otbr_srpl.system import _shortage
from otbr_srpl.system.netlink import changes
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError, LinkState
from otbr_srpl.thread.netdata import LEADER_ALOC16
from otbr_srpl.thread.otbr import setup
from otbr_srpl.thread.otbr.bus import AgentBus
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli, Interrupted, Silence, has_guest, session
from otbr_srpl.thread.otbr.readers import BusReader, CliReader, NcpMode
from otbr_srpl.thread.settings import ThreadSettings

PATIENCE = 60.0  # How long another client may keep us from looking.
STARTING = 5.0  # The agent makes its interface first, and its socket a moment later.

_ADDRESSES = Path("/proc/thread-self/net/if_inet6")
_LOCATOR = bytes.fromhex("000000fffe00")
_SIGN_OF_LIFE = 2.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Footprint:
    """What the kernel shows of the agent."""

    index: int | None
    addresses: frozenset[IPv6Address]

    @property
    def has_rloc(self) -> bool:
        return any(a.packed[8:14] == _LOCATOR and int(a) & 0xFFFF < LEADER_ALOC16 for a in self.addresses)


@dataclass(frozen=True, slots=True)
class _Sight:
    """The last look that succeeded."""

    state: LinkState
    footprint: _Footprint
    time: float


class Watch:
    """`changed` is called when another look is worth it."""

    def __init__(self, settings: ThreadSettings, changed: Callable[[], None]) -> None:
        self.generation = 0  # Goes up when a new run of the agent has answered.
        self._settings = settings
        self._changed = changed
        self._clock = asyncio.get_running_loop().time
        self._bus = AgentBus(settings.agent_interface, self.refresh)
        self._over_bus, self._over_cli = BusReader(self._bus), CliReader()
        self._last: _Sight | None = None
        self._run: tuple[int | None, int | None] | None = None
        self._uses_bus: bool | None = None
        self._appeared = -math.inf

    async def run(self) -> None:
        known = self._footprint()
        try:
            async for _ in changes():
                before, known = known, self._footprint()
                if known.index != before.index:
                    self._appeared = self._clock()
                if known != before:
                    self._changed()
        finally:
            self._bus.close()

    def refresh(self) -> None:
        """The agent may have another dataset."""
        self._over_bus.stale = self._over_cli.stale = True
        self._changed()

    def assume(self, state: LinkState) -> None:
        """A command of ours has outdated the last look."""
        if self._last:
            self._last = replace(self._last, state=state, time=self._clock() - PATIENCE)

    async def look(self, cli: Cli | None = None, may_connect: bool = True, insist: bool = False) -> LinkState:
        """The agent's state, or `LinkError`. Without D-Bus it uses `cli`, or else connects if it may."""
        footprint = self._footprint()
        if footprint.index is None:
            raise AgentAbsent(setup.absence(self._settings))
        if self._last and self._last.footprint.index != footprint.index:
            self._last, self._over_cli.stale = None, True
        run = footprint.index, self._socket_birth()
        try:
            state = await self._over_bus.read()
        except NcpMode:
            raise
        except LinkError as error:
            if cli is None and not (may_connect and self._is_due(footprint, insist)):
                return self._inferred(footprint)
            try:
                state = await self._ask(cli, insist=insist or self._is_needed(footprint))
            except Interrupted as interruption:
                return self._despite(interruption, footprint)
            self._note_way(uses_bus=False, why=Problem.of(error).cause)
        else:
            self._note_way(uses_bus=True, why="it is there")
        self._last = _Sight(state, footprint, self._clock())
        if run != self._run:
            self._run = run
            self.generation += 1
        return state

    def _is_due(self, footprint: _Footprint, insist: bool) -> bool:
        return insist or self._is_needed(footprint) or not has_guest(self._settings)

    def _is_needed(self, footprint: _Footprint) -> bool:
        last = self._last
        return last is None or last.footprint != footprint or self._clock() > last.time + PATIENCE

    def _inferred(self, footprint: _Footprint) -> LinkState:
        if self._last is None:
            raise LinkError(Problem("otbr-agent has not answered yet"))
        state = self._last.state
        if state.attached and not footprint.has_rloc:
            return detached(state, "detached")
        return state

    def _despite(self, interruption: Interrupted, footprint: _Footprint) -> LinkState:
        """A look that was cut short says nothing against the agent."""
        if self._footprint().index != footprint.index:
            raise AgentAbsent(setup.absence(self._settings))
        if self._last is None:
            # The package's relay takes every connection, and closes it if the agent's socket is dead.
            raise interruption if has_guest(self._settings) else self._absent()
        state = self._inferred(footprint)
        overdue = self._clock() > self._last.time + 2 * PATIENCE
        return replace(state, problem=Problem.of(interruption)) if overdue else state

    async def _ask(self, cli: Cli | None, insist: bool) -> LinkState:
        if cli:
            return await self._over_cli.read(cli)
        try:
            async with session(self._settings, insist) as cli:
                try:
                    return await self._over_cli.read(cli)
                except Silence:
                    # In NCP mode the agent passes commands to its dongle, which mostly has no command line.
                    if self._last is None and await self._is_alive(cli):
                        raise NcpMode from None
                    raise
        except AgentAbsent:
            raise self._absent() from None

    async def _is_alive(self, cli: Cli) -> bool:
        """An agent whose loop still turns closes one connection when it takes the next."""
        with contextlib.suppress(TimeoutError):
            async with session(self._settings), asyncio.timeout(_SIGN_OF_LIFE):
                try:
                    await cli.line()
                except Interrupted:
                    return setup.interface_index(self._settings) is not None
        return False

    def _absent(self) -> AgentAbsent:
        if self._clock() < self._appeared + STARTING:
            return AgentAbsent(Problem("otbr-agent is starting"))
        if self._last and setup.interface_index(self._settings) is not None:  # This very agent has answered.
            cause = f"otbr-agent is stopping, or has lost its socket {setup.socket_path(self._settings)}"
            return AgentAbsent(Problem(cause, "if that lasts, restart it"))
        return AgentAbsent(setup.absence(self._settings))

    def _note_way(self, uses_bus: bool, why: str) -> None:
        if uses_bus != self._uses_bus:
            self._uses_bus = uses_bus
            _log.debug("following otbr-agent over %s: %s", "D-Bus" if uses_bus else "its command line", why)

    def _socket_birth(self) -> int | None:
        """An interface that was made beforehand outlasts the agent, but its socket is always new."""
        try:
            return setup.socket_path(self._settings).stat().st_mtime_ns
        except OSError:
            return None

    def _footprint(self) -> _Footprint:
        try:
            rows = [line.split() for line in _ADDRESSES.read_text(errors="replace").splitlines()]
        except OSError as error:
            if _shortage.is_shortage(error) and self._last:
                return self._last.footprint
            rows = []  # IPv6 is off.
        ours = [IPv6Address(int(row[0], 16)) for row in rows if row[-1] == self._settings.agent_interface]
        return _Footprint(setup.interface_index(self._settings), frozenset(ours))


def detached(state: LinkState, role: str) -> LinkState:
    return replace(state, attached=False, role=role, rloc16=None, leader_rloc16=None, network_data=b"")
