"""The history as the service uses it: the journal joined to the clocks, the registry and the disk."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from otbr_srpl.history import file
from otbr_srpl.history.devices import DeviceWatch
from otbr_srpl.history.journal import Journal, host_key
from otbr_srpl.history.model import Departure, Event, Record, Return
from otbr_srpl.srp.model import Change
from otbr_srpl.srp.registry import Registry
from otbr_srpl.system import clock
from otbr_srpl.system.bounds import TokenBucket
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import printable

# A quiet home's events are written at once. After a burst of writes, the card gets one in five minutes.
_WRITE_BURST = 30
_WRITE_INTERVAL = 300.0
_GATHER = 0.2
_RETRY = 10.0
_MAX_UNWRITTEN = 4000
_MAX_LINES = 9000  # Twice what the journal holds. The file is then written anew.
_CLOCK_POLL = 30.0
_CLOCK_STEP = 2.0
_CHECK_SPACING = 0.25

_log = logging.getLogger(__name__)


class HistoryStatus(TypedDict):
    events: int
    problem: Problem | None


class History:
    def __init__(self, state_dir: Path, registry: Registry, awaits_partners: bool = False) -> None:
        """With `awaits_partners`, no device's silence is recorded until `partners_heard`."""
        self.problem: Problem | None = None
        self._loop = asyncio.get_running_loop()
        self._path = state_dir / file.FILE_NAME
        stored = self._read()
        self._journal = Journal(stored)
        self._lines = len(stored)
        self._unwritten: dict[int | str, Record] | None = {}  # By event or host. None: all of it.
        self._changed = asyncio.Event()
        self._writing: asyncio.Future[None] | None = None
        self._listeners: list[Callable[[Event], None]] = []
        self._offset = time.time() - time.monotonic()
        self._synchronised = clock.synchronised()
        self._departed_unsure: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None
        self.devices = DeviceWatch(registry, self)
        if awaits_partners:
            self.devices.await_partners()
        self.devices.catch_up()
        self._arm()
        registry.subscribe(self._host_changed)

    def record(self, kind: str, detail: str, host: str | None = None, at: float | None = None) -> None:
        """Keep an event: a one-word `kind`, a sentence with no secret, and the device's `short_name` if any.

        `at` is its time on the monotonic clock, if that is not now.
        """
        when = round(self.wall_time(time.monotonic() if at is None else at), 3)
        event = self._journal.add(when, kind, host, printable(detail), not self._synchronised)
        self._write_soon(event.number, event)
        for listener in self._listeners:
            listener(event)

    def partners_heard(self) -> None:
        self.devices.confirm()
        self._arm()

    def subscribe(self, listener: Callable[[Event], None]) -> None:
        self._listeners.append(listener)

    def status(self) -> HistoryStatus:
        return {"events": len(self._journal), "problem": self.problem}

    def events(self) -> list[Event]:
        """The oldest first."""
        self._follow_clock()
        return self._journal.events()

    @property
    def departures(self) -> Mapping[str, Departure]:
        """By `host_key`."""
        return self._journal.departures

    def depart(self, departure: Departure) -> None:
        key = host_key(departure.name)
        self._journal.depart(departure)
        self._write_soon(key, departure)
        if not self._synchronised:
            self._departed_unsure.add(key)
            self._departed_unsure.intersection_update(self.departures)

    def take_back(self, name: str) -> Departure | None:
        if departure := self._journal.take_back(name):
            self._write_soon(host_key(name), Return(name))
        return departure

    def wall_time(self, moment: float) -> float:
        self._follow_clock()
        return moment + self._offset

    async def run(self) -> None:
        writes = TokenBucket(1 / _WRITE_INTERVAL, _WRITE_BURST, self._loop.time())
        while True:
            await self._until_changed()
            await asyncio.sleep(_GATHER)
            while not writes.take(self._loop.time()):
                await asyncio.sleep(_RETRY)
            await self.flush()
            if self.problem:
                await asyncio.sleep(_RETRY)

    async def _until_changed(self) -> None:
        while not self._changed.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if self._synchronised else _CLOCK_POLL):
                    await self._changed.wait()
            self._follow_clock()

    async def flush(self) -> None:
        """Write what is new. A failure is kept in `problem`: devices are served without a history too."""
        self._follow_clock()
        while self._writing and not self._writing.done():
            await asyncio.wait([self._writing])
        if not self._changed.is_set():
            return
        self._changed.clear()
        unwritten, self._unwritten = self._unwritten, {}
        if unwritten is None or self._lines + len(unwritten) > _MAX_LINES:
            write, records = file.rewrite, self._journal.records()
            self._lines = len(records)
        else:
            write, records = file.append, list(unwritten.values())
            self._lines += len(records)
        self._writing = self._loop.run_in_executor(None, write, self._path, records)
        try:
            await asyncio.shield(self._writing)
            self.problem = None
        except OSError as error:
            self._failed("write", error)
            self._write_all_soon()

    def _read(self) -> list[Record]:
        try:
            return file.read(self._path)
        except OSError as error:
            self._failed("read", error)
            return []

    def _failed(self, verb: str, error: OSError) -> None:
        problem = Problem(
            f"cannot {verb} {self._path}: {error.strerror}", "check the disk and its free space"
        )
        if problem != self.problem:
            _log.warning("%s", problem)
        self.problem = problem

    def _write_soon(self, key: int | str, record: Record) -> None:
        if self._unwritten is None or len(self._unwritten) >= _MAX_UNWRITTEN:
            self._write_all_soon()
        else:
            self._unwritten[key] = record
            self._changed.set()

    def _write_all_soon(self) -> None:
        self._unwritten = None
        self._changed.set()

    def _follow_clock(self) -> None:
        """A Pi starts with a wrong time. Once it is set, what this run has dated so far is put right."""
        step = time.time() - time.monotonic() - self._offset
        synchronised = clock.synchronised()
        if abs(step) < _CLOCK_STEP and synchronised == self._synchronised:
            return
        self._offset += step
        if not self._synchronised:
            self._journal.set_clock(step, synchronised)
            for key in self._departed_unsure.intersection(self.departures):
                departure = self.departures[key]
                due = departure.due and departure.due + step
                self._journal.depart(replace(departure, heard=departure.heard + step, due=due))
            self._write_all_soon()
        if synchronised:
            self._departed_unsure.clear()
        self._synchronised = synchronised

    def _host_changed(self, change: Change) -> None:
        before = self.devices.next_check
        self.devices.changed(change, time.monotonic())
        if self.devices.next_check < before:
            self._arm()

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self.devices.next_check < math.inf:
            self._timer = self._loop.call_at(self.devices.next_check, self._check)

    def _check(self) -> None:
        now = time.monotonic()
        self.devices.check(now)
        self.devices.next_check = max(self.devices.next_check, now + _CHECK_SPACING)
        self._arm()
