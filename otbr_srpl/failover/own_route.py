"""Keeping the router's own route to the mesh ahead of those that its partners advertise."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from ipaddress import IPv6Network
from pathlib import Path

from otbr_srpl.failover.route_helper import DONE, HOLD, HOLD_SPECIFIC, RELEASE, changes_for
from otbr_srpl.system import _shortage, netlink, routes
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import printable

HELPER = Path("/run/otbr-srpl/route.sock")

_TIMEOUT = 10.0
_RETRY = 5.0
_REMEDY = "run `systemctl enable --now otbr-srpl-route.socket`, or give the service CAP_NET_ADMIN"

_log = logging.getLogger(__name__)


class OwnRoute:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._obstacle: str | None = None
        self.holds_specific = False  # Also ahead of a partner's specific routes.
        self._verb = HOLD
        self._changed = asyncio.Event()

    def want_specific(self) -> None:
        if self._verb != HOLD_SPECIFIC:
            self._verb = HOLD_SPECIFIC
            self._changed.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._follow_kernel())
            while True:
                await self._changed.wait()
                self._changed.clear()
                await self._hold(self._verb)

    async def _follow_kernel(self) -> None:
        async for _ in netlink.changes():
            self._changed.set()

    async def _hold(self, verb: str) -> None:
        while obstacle := await _set(verb, self._interface):
            if obstacle != self._obstacle:
                _log.warning("cannot put the route to the mesh first (%s); %s", obstacle, _REMEDY)
            self._obstacle, self.holds_specific = obstacle, False
            await asyncio.sleep(_RETRY)
        self._obstacle, self.holds_specific = None, verb == HOLD_SPECIFIC

    def problem(self, prefixes: Iterable[IPv6Network]) -> Problem | None:
        """What the kernel would do now with a packet for each of the mesh's prefixes."""
        for prefix in prefixes:
            way = _name_of(routes.way_to(prefix.network_address + 1))
            if way != self._interface:
                where = f"to {way}" if way else "nowhere"
                cause = f"this router sends packets for {prefix} {where}, not into the mesh"
                remedy = (
                    _REMEDY if self._obstacle else "see `ip -6 rule` and `ip -6 route` for what comes first"
                )
                return Problem(cause, remedy)
        return None


async def release(interface: str) -> None:
    if obstacle := await _set(RELEASE, interface):
        _log.warning(
            "cannot remove our routes from %s (%s); they go when otbr-agent stops", interface, obstacle
        )


async def _set(verb: str, interface: str) -> str | None:
    """What stood in the way, if anything."""
    try:
        await _shortage.patiently(lambda: changes_for(verb, interface).make(), "set the route to the mesh")
    except PermissionError:
        return await _ask_helper(f"{verb} {interface}\n")
    except OSError as error:
        return error.strerror
    return None


async def _ask_helper(request: str) -> str | None:
    try:
        async with asyncio.timeout(_TIMEOUT):
            reader, writer = await asyncio.open_unix_connection(HELPER)
            with contextlib.closing(writer):
                writer.write(request.encode())
                reply = (await reader.read(256)).decode(errors="replace").strip()
    except OSError as error:
        return f"{HELPER}: {error.strerror or 'no answer'}"
    return None if reply == DONE else printable(reply or "the helper failed")


def _name_of(index: int | None) -> str | None:
    try:
        return None if index is None else _shortage.if_indextoname(index)
    except OSError:
        return None
