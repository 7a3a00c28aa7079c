"""Keeps hold of one dongle through resets, hangs and replugs."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any

from otbr_srpl.system.bounds import remember
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel import firmware, memory
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.driver import Dongle
from otbr_srpl.thread.spinel.errors import SpinelError
from otbr_srpl.thread.spinel.port import PortError, close_port, locate, open_port
from otbr_srpl.thread.spinel.tasks import until_first

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
LAST_RETRY = 4.0
STEADY_AFTER = 30.0  # A connection that lasts this long ends a spell of trouble.
MAX_LOGGED = 16


class Keeper:
    def __init__(self, settings: ThreadSettings, state_dir: Path) -> None:
        self._settings = settings
        self._state_dir = state_dir
        self._usb = memory.recall_dongle(state_dir, settings.device)
        self._pause = FIRST_RETRY
        self._logged: dict[str, None] = {}  # In this spell of trouble, which may last for months.
        self.device = settings.device  # The port in use, which after a replug may not be the configured one.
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
            except (PortError, SpinelError) as error:
                trouble = str(error) if isinstance(error, PortError) else f"{error}; reopening {self.device}"
                self._log_once(logging.WARNING, f"No Thread radio: {trouble}")
                on_trouble(trouble)
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, LAST_RETRY)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[tuple[Connection, Dongle]]:
        settings = self._settings
        path, usb = await asyncio.to_thread(locate, settings.device, self._usb, self.dongle is not None)
        port = await asyncio.to_thread(open_port, path, settings)
        connection = Connection(port.fileno())
        self.device = str(path)
        try:
            self.dongle = await firmware.identify(connection, self.device)
            if usb and usb != self._usb:
                self._usb = usb
                await asyncio.to_thread(memory.note_dongle, self._state_dir, settings.device, usb)
            yield connection, self.dongle
        finally:
            connection.close()
            await asyncio.to_thread(close_port, port)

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
