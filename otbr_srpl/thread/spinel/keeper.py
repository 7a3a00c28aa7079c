"""Keeps hold of one dongle through resets, hangs and replugs."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from otbr_srpl.system._shortage import is_shortage
from otbr_srpl.system.bounds import remember
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.device import Line, NetworkRadio, SerialRadio, parse_device
from otbr_srpl.thread.otbr.setup import objection
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel import firmware, memory, tcp
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.driver import Dongle
from otbr_srpl.thread.spinel.errors import SpinelError
from otbr_srpl.thread.spinel.models import lines_to_try
from otbr_srpl.thread.spinel.port import PortError, UsbIdentity, close_port, locate, open_port
from otbr_srpl.thread.spinel.tasks import until_first

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
LAST_RETRY = 4.0
STEADY_AFTER = 30.0  # A connection that lasts this long ends a spell of trouble.
MAX_LOGGED = 16
MAX_WAYS = 16
RESET_AGAIN = 600.0  # For a dongle that stays mute.


@dataclass(frozen=True, slots=True)
class _Way:
    """How the dongle was approached."""

    name: str = field(compare=False)  # A reset can change it.
    usb: UsbIdentity | None = None
    line: Line | None = None
    is_last_line: bool = True


class Keeper:
    def __init__(self, settings: ThreadSettings, state_dir: Path) -> None:
        self._settings = settings
        self._state_dir = state_dir
        self._radio = parse_device(settings.device)
        self._usb = memory.recall_dongle(state_dir, settings.device)
        self._line_turn = self._port_turn = 0  # They move on while nothing answers.
        self._reset_at: dict[_Way, float] = {}  # Since the dongle last answered.
        self._pause = FIRST_RETRY
        self._logged: dict[str, None] = {}  # In this spell of trouble, which may last for months.
        # The port in use, which after a replug may not be the configured one.
        self.device = str(self._radio) if isinstance(self._radio, NetworkRadio) else self._radio.path
        self.dongle: Dongle | None = None  # The last one that answered.

    async def run(
        self,
        use: Callable[[Connection, Dongle], Coroutine[Any, Any, None]],
        on_trouble: Callable[[str], None],
    ) -> None:
        """Run `use` on each connection until that is lost, and tell `on_trouble` why there is none."""
        while True:
            try:
                async with self.connect() as (connection, dongle):
                    await until_first(connection.watch(), use(connection, dongle), self._settle(dongle))
            except (PortError, SpinelError, OSError) as error:
                if isinstance(error, OSError) and not is_shortage(error):
                    raise
                trouble = Problem.of(error)
                if isinstance(error, SpinelError):
                    trouble = Problem(trouble.cause, f"reopening {self.device}")
                self._log_once(logging.WARNING, f"No Thread radio: {trouble}")
                on_trouble(trouble)
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, LAST_RETRY)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[tuple[Connection, Dongle]]:
        radio = self._radio
        opening = self._open_network(radio) if isinstance(radio, NetworkRadio) else self._open_serial(radio)
        async with opening as (connection, way):
            try:
                self.dongle = await firmware.identify(connection, way.name)
            except firmware.UnansweredError as error:
                raise await self._rouse(connection, way, error) from None
            self._reset_at.clear()
            if way.usb and way.usb != self._usb:
                self._usb = way.usb
                await asyncio.to_thread(memory.note_dongle, self._state_dir, self._settings.device, way.usb)
            yield connection, self.dongle

    @contextlib.asynccontextmanager
    async def _open_serial(self, radio: SerialRadio) -> AsyncIterator[tuple[Connection, _Way]]:
        strict = self.dongle is not None
        path, usb = await asyncio.to_thread(locate, radio.path, self._usb, strict, self._port_turn)
        lines = lines_to_try(radio.line, self._settings, usb.known_as if usb else None)
        line = lines[self._line_turn % len(lines)]
        port = await asyncio.to_thread(open_port, path, self._settings, line)
        connection = Connection(port.fileno())
        self.device = str(path)
        log.debug("Opened %s at %s", path, line)
        try:
            yield connection, _Way(self.device, usb, line, is_last_line=line == lines[-1])
        finally:
            connection.close()
            await asyncio.to_thread(close_port, port)

    @contextlib.asynccontextmanager
    async def _open_network(self, radio: NetworkRadio) -> AsyncIterator[tuple[Connection, _Way]]:
        self.device = str(radio)
        if reason := await asyncio.to_thread(objection, self._settings, self.device):
            raise PortError(reason)
        with await tcp.connect(radio) as stream:
            connection = Connection(stream.fileno())
            connection.hang_up = "the network radio closed the connection"
            log.debug("Connected to %s", radio)
            try:
                yield connection, _Way(self.device)
            finally:
                connection.close()

    async def _rouse(self, connection: Connection, way: _Way, error: PortError) -> PortError:
        """Do what may make a dongle answer next time, and return what to tell the user meanwhile."""
        now = asyncio.get_running_loop().time()
        is_mute = not connection.bad_frames
        reset_is_due = is_mute and now >= self._reset_at.get(way, -math.inf) + RESET_AGAIN
        if not (reset_is_due and self.dongle):  # What worked before gets a second chance after its reset.
            self._line_turn += 1
            self._port_turn += way.is_last_line
        if reset_is_due:
            # Nordic's USB stack can stop sending for good, and still receive. Only a reboot clears that.
            remember(self._reset_at, way, now, MAX_WAYS)
            await connection.reset_platform()
            remedy = f"it has been reset, and if that does not help, {firmware.CHECK_FIRMWARE}"
            return firmware.UnansweredError(Problem(Problem.of(error).cause, remedy))
        if is_mute:
            cause = f"the device at {way.name} does not answer, even after a reset"
            return firmware.UnansweredError(Problem(cause, f"{firmware.CHECK_FIRMWARE}, or replug it"))
        return error

    async def _settle(self, dongle: Dongle) -> None:
        arrival = f"Found {firmware.kind_of(dongle).upper()} firmware on {self.device}: {dongle.firmware}"
        told = self._log_once(logging.INFO, arrival)
        await asyncio.sleep(STEADY_AFTER)
        if not told:
            log.info("The dongle on %s is working again", self.device)
        self._logged.clear()
        self._pause = FIRST_RETRY
        await asyncio.Event().wait()

    def _log_once(self, level: int, text: str) -> bool:
        if text in self._logged:
            return False
        remember(self._logged, text, None, MAX_LOGGED)
        log.log(level, "%s", text)
        return True
