"""The link over a dongle of our own.

The keeper opens the port, and again whenever it is lost. While it is open, the dongle gets one job after
another, each after a reset and with a new driver: to stay attached, or to be commissioned.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread._diagnostics import Diagnostics
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import (
    Datagram,
    FoundNetwork,
    Link,
    LinkError,
    LinkListener,
    LinkState,
    Progress,
    ServiceEntry,
)
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel import firmware, memory
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.driver import Dongle, Driver, Session
from otbr_srpl.thread.spinel.errors import SpinelError
from otbr_srpl.thread.spinel.keeper import Keeper
from otbr_srpl.thread.spinel.port import AbsentError, PortError
from otbr_srpl.thread.spinel.tasks import until_first

log = logging.getLogger(__name__)

SAVE_RETRY = 60.0
READY_TIMEOUT = 8.0  # How long a command waits for a dongle that is starting.
PARTING_TIMEOUT = 3.0
COMMISSIONING_MARGIN = 60.0

_NOT_JOINED = Problem("no Thread network is set", "run `otbr-srpl join` with its dataset or a PSKd")


@dataclass(frozen=True, slots=True)
class _Commissioning:
    pskd: str = field(repr=False)
    timeout: float
    progress: Progress
    outcome: asyncio.Future[None]


class SpinelLink(Link):
    def __init__(
        self,
        settings: ThreadSettings,
        state_dir: Path,
        listener: LinkListener,
        make_driver: Callable[[Session], Driver] = firmware.make_driver,
    ) -> None:
        self._settings = settings
        self._state_dir = state_dir
        self._listener = listener
        self._make_driver = make_driver
        self._outdated = asyncio.Event()  # Set to end the job that stays attached.
        self._credentials = memory.Credentials(state_dir, on_replaced=self._credentials_replaced)
        self._unsaved = asyncio.Event()
        self._keeper = Keeper(settings, state_dir)
        self._resetting = False
        self._surrendered = False
        self._trouble: str | None = "the dongle has not answered yet"  # Why no dongle is at work.
        self._entries: tuple[ServiceEntry, ...] = ()
        self._driver: Driver | None = None  # The one whose `run` is running.
        self._running = asyncio.Event()
        self._stopped = asyncio.Event()
        self._stopped.set()
        self._commissioning: _Commissioning | None = None
        self._command: str | None = None
        self.kind, self.device = "none", self._keeper.device
        self.state = self._complete(LinkState(problem=self._trouble))

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The way to ask about the mesh, while a dongle is at work."""
        return self._driver.diagnostics if self._driver else None

    async def run(self) -> None:
        await until_first(self._keeper.run(self._use, self._troubled), self._keep_saved())

    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        self._entries = entries
        if self._driver:
            self._driver.publish(entries)

    async def withdraw(self) -> None:
        self._entries = ()
        if self._driver:
            await _withdraw(self._driver)
        else:
            await self._stopped.wait()  # An outdated driver may be at it already.

    def send(self, datagram: Datagram) -> None:
        if self._driver:
            self._driver.send(datagram)

    async def join_dataset(self, dataset: bytes) -> None:
        try:
            parsed = Dataset.from_wire(dataset)
            parsed.check_joinable()
        except DatasetError as error:
            raise LinkError(Problem.of(error)) from None
        with self._alone("join"):
            if parsed != self._credentials.dataset:
                await self._credentials.replace(parsed)

    async def active_dataset(self) -> bytes | None:
        dataset = self._credentials.dataset
        return None if dataset is None else dataset.to_wire()

    async def leave(self) -> None:
        with self._alone("leave"):
            await self._credentials.replace(None)

    async def join_pskd(self, pskd: str, timeout: float, progress: Progress) -> None:
        with self._alone("join"):
            await self._ready()
            outcome: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._commissioning = _Commissioning(pskd, timeout, progress, outcome)
            self._end_job()
            try:
                # The driver keeps to `timeout`. This is for a dongle that goes before the driver starts.
                async with asyncio.timeout(timeout + COMMISSIONING_MARGIN):
                    await outcome
            except TimeoutError:
                raise LinkError(
                    self._trouble or Problem("the dongle did not start to join", "try again")
                ) from None
            finally:
                self._commissioning = None

    async def scan(self) -> list[FoundNetwork]:
        with self._alone("scan"):
            driver = await self._ready()
            try:
                found = await until_first(driver.scan(), self._stopped.wait())
            except SpinelError as error:
                raise LinkError(Problem(f"the scan failed: {error}", "try again")) from None
            if not isinstance(found, list):
                raise LinkError(Problem("the dongle was lost during the scan", "try again"))
            return found

    def surrender(self) -> None:
        self._surrendered = True

    async def hand_back(self) -> None:
        """Instead of `run`, after a crash: an NCP outlives its host, and so would its entries."""
        if self._credentials.dataset is None:
            return
        try:
            async with self._keeper.connect() as (connection, dongle):
                if firmware.kind_of(dongle) == "ncp":
                    await self._make_driver(self._session(connection, dongle)).reset()
        except AbsentError:
            pass  # It has lost its power, and returns with its stack stopped.
        except (PortError, SpinelError) as error:
            raise LinkError(Problem.of(error)) from None

    # The drivers' listener.

    def link_changed(self, state: LinkState) -> None:
        if not self._outdated.is_set():  # The old network's state must never pass for the new one's.
            self._show(state)

    def datagram_received(self, datagram: Datagram) -> None:
        if not self._outdated.is_set():
            self._listener.datagram_received(datagram)

    def _show(self, state: LinkState) -> None:
        state = self._complete(state)
        if state != self.state:
            self.state = state
            self._listener.link_changed(state)

    def _complete(self, state: LinkState) -> LinkState:
        if dongle := self._keeper.dongle:
            state = replace(state, eui64=dongle.eui64, firmware=None if self._trouble else dongle.firmware)
        dataset = self._credentials.dataset
        if dataset is None:
            return replace(state, problem=state.problem or self._credentials.problem or _NOT_JOINED)
        if state.extended_pan_id is not None:
            return state
        return replace(
            state,
            network_name=dataset.network_name,
            extended_pan_id=dataset.extended_pan_id,
            mesh_local_prefix=dataset.mesh_local_prefix,
            channel=dataset.channel,
            pan_id=dataset.pan_id,
        )

    # Commands.

    @contextlib.contextmanager
    def _alone(self, command: str) -> Iterator[None]:
        if self._command:
            raise LinkError(Problem(f"the dongle is busy with `{self._command}`", "wait for that to end"))
        self._command = command
        try:
            yield
        finally:
            self._command = None

    async def _ready(self) -> Driver:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(READY_TIMEOUT):
                await self._running.wait()
        if self._driver is None:
            raise LinkError(self.state.problem or Problem("the dongle is not ready", "try again"))
        return self._driver

    def _credentials_replaced(self) -> None:
        self._end_job()
        self._show(LinkState(problem=self._trouble))

    def _end_job(self) -> None:
        self._outdated.set()
        self._running.clear()
        self._driver = None

    def _remember(self, dataset: Dataset) -> None:
        if dataset != self._credentials.dataset and not self._outdated.is_set():
            self._credentials.dataset = dataset
            self._unsaved.set()

    async def _keep_saved(self) -> None:
        failed = False
        while await self._unsaved.wait():
            self._unsaved.clear()
            try:
                await self._credentials.save()
                failed = False
            except LinkError as error:
                if not failed:
                    log.warning("The network's new dataset is not stored yet: %s", error)
                failed = True
                self._unsaved.set()
                await asyncio.sleep(SAVE_RETRY)

    # Jobs.

    def _troubled(self, trouble: str) -> None:
        self._trouble = trouble
        self._show(LinkState(problem=trouble))

    def _session(self, connection: Connection, dongle: Dongle) -> Session:
        return Session(connection, dongle, self._settings, self._state_dir, self, self._remember)

    async def _use(self, connection: Connection, dongle: Dongle) -> None:
        self.kind, self.device = firmware.kind_of(dongle), self._keeper.device
        session = self._session(connection, dongle)
        try:
            await self._work(session)
        finally:
            # A radio goes on acknowledging frames, and an NCP stays attached, for a host that has gone.
            if not self._surrendered:
                with contextlib.suppress(SpinelError, TimeoutError):
                    async with asyncio.timeout(PARTING_TIMEOUT):
                        await self._make_driver(session).reset()

    async def _work(self, session: Session) -> None:
        while True:
            driver = self._make_driver(session)
            # Some firmware reboots when it is reset, and drops off the USB bus. It returns fresh, and
            # another reset would start that over.
            if not (self._resetting and self.kind == "rcp"):
                self._resetting = True
                await driver.reset()
            self._resetting, self._trouble = False, None
            self._outdated.clear()
            if self._commissioning and not self._commissioning.outcome.done():
                await self._commission(driver, self._commissioning)
            else:
                await self._attend(driver)

    async def _attend(self, driver: Driver) -> None:
        async def step_aside() -> None:
            await self._outdated.wait()
            await _withdraw(driver)

        self._show(LinkState())
        if self._credentials.left:
            await driver.forget()
        if self._outdated.is_set():
            return
        driver.publish(self._entries)
        self._driver = driver
        self._stopped.clear()
        self._running.set()
        try:
            await until_first(driver.run(self._credentials.dataset), step_aside())
        finally:
            self._driver = None
            self._running.clear()
            self._stopped.set()

    async def _commission(self, driver: Driver, request: _Commissioning) -> None:
        self._show(LinkState(problem="commissioning is in progress"))
        failure: LinkError | None = LinkError(Problem("the dongle was lost while joining", "try again"))
        try:
            joining = driver.commission(request.pskd, request.timeout, request.progress)
            dataset = await until_first(joining, asyncio.wait([request.outcome]))
            if isinstance(dataset, Dataset):  # Otherwise the user has stopped waiting.
                await self._credentials.replace(dataset)
            failure = None
        except LinkError as error:
            failure = error
        finally:
            self._show(LinkState())
            if not request.outcome.done():
                if failure:
                    request.outcome.set_exception(failure)
                else:
                    request.outcome.set_result(None)


async def _withdraw(driver: Driver) -> None:
    with contextlib.suppress(SpinelError):  # Then the parent drops the entries along with its child.
        await driver.withdraw()
