"""The link over a dongle of our own.

Three loops, one inside the other: `run` opens the port again whenever it is lost; `_work` gives a freshly
reset dongle one job after another; and a job is one driver that either stays attached or is commissioned.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from otbr_srpl.system.bounds import remember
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
from otbr_srpl.thread.spinel.port import AbsentError, PortError, close_port, locate, open_port
from otbr_srpl.thread.spinel.tasks import until_first

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
LAST_RETRY = 4.0
STEADY_AFTER = 30.0  # A connection that lasted this long ends the backing off.
SAVE_RETRY = 60.0
READY_TIMEOUT = 8.0  # How long a command waits for a dongle that is starting.
PARTING_TIMEOUT = 3.0
COMMISSIONING_MARGIN = 60.0

_NOT_JOINED = "no Thread network is set; run `otbr-srpl join` with its dataset or a PSKd"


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
        self._credentials = memory.Credentials(state_dir, on_replaced=self._outdated.set)
        self._unsaved = asyncio.Event()
        self._usb = memory.recall_dongle(state_dir, settings.device)
        self._dongle: Dongle | None = None  # The last one that answered.
        self._resetting = False
        self._trouble: str | None = None  # Why no dongle is at work.
        self._logged: dict[str, None] = {}
        self._entries: tuple[ServiceEntry, ...] = ()
        self._driver: Driver | None = None  # The one whose `run` is running.
        self._running = asyncio.Event()
        self._stopped = asyncio.Event()
        self._stopped.set()
        self._commissioning: _Commissioning | None = None
        self._command: str | None = None
        self.kind = "none"
        self.device = settings.device  # The port in use, which after a replug may not be the configured one.
        self.state = self._complete(LinkState(problem="the dongle has not answered yet"))

    async def run(self) -> None:
        await until_first(self._keep_connected(), self._keep_saved())

    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        self._entries = entries
        if self._driver:
            self._driver.publish(entries)

    async def withdraw(self) -> None:
        self._entries = ()
        if self._driver:
            await _withdraw(self._driver)

    def send(self, datagram: Datagram) -> None:
        if self._driver:
            self._driver.send(datagram)

    async def join_dataset(self, dataset: bytes) -> None:
        try:
            parsed = Dataset.from_wire(dataset)
            parsed.check_joinable()
        except DatasetError as error:
            raise LinkError(str(error)) from None
        with self._alone("join"):
            if parsed != self._credentials.dataset:
                await self._move_to(parsed)

    async def leave(self) -> None:
        with self._alone("leave"):
            await self._move_to(None)

    async def join_pskd(self, pskd: str, timeout: float, progress: Progress) -> None:
        with self._alone("join"):
            await self._ready()
            outcome: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._commissioning = _Commissioning(pskd, timeout, progress, outcome)
            self._outdated.set()
            try:
                # The driver keeps to `timeout`. This is for a dongle that goes before the driver starts.
                async with asyncio.timeout(timeout + COMMISSIONING_MARGIN):
                    await outcome
            except TimeoutError:
                raise LinkError(self._trouble or "the dongle did not start to join; try again") from None
            finally:
                self._commissioning = None

    async def scan(self) -> list[FoundNetwork]:
        with self._alone("scan"):
            driver = await self._ready()
            try:
                return await driver.scan()
            except SpinelError as error:
                raise LinkError(f"the scan failed: {error}; try again") from None

    async def hand_back(self) -> None:
        """Instead of `run`, after a crash: an NCP outlives its host, and so would its entries."""
        if self._credentials.dataset is None:
            return
        try:
            async with self._connect() as session:
                if self.kind == "ncp":
                    await self._make_driver(session).reset()
        except AbsentError:
            pass  # It has lost its power, and returns with its stack stopped.
        except (PortError, SpinelError) as error:
            raise LinkError(str(error)) from None

    # The drivers' listener.

    def link_changed(self, state: LinkState) -> None:
        state = self._complete(state)
        if state != self.state:
            self.state = state
            self._listener.link_changed(state)

    def datagram_received(self, datagram: Datagram) -> None:
        self._listener.datagram_received(datagram)

    def _complete(self, state: LinkState) -> LinkState:
        if self._dongle:
            state = replace(state, eui64=self._dongle.eui64, firmware=self._dongle.firmware)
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
            raise LinkError(f"the dongle is busy with `{self._command}`; wait for that to end")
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
            raise LinkError(self.state.problem or "the dongle is not ready; try again")
        return self._driver

    async def _move_to(self, dataset: Dataset | None) -> None:
        await self._credentials.replace(dataset)
        await (
            self._stopped.wait()
        )  # So that the caller never takes the old network's state for the new one's.
        self.link_changed(LinkState(problem=self._trouble))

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

    # The port and its jobs.

    async def _keep_connected(self) -> None:
        loop, pause = asyncio.get_running_loop(), FIRST_RETRY
        while True:
            started = loop.time()
            try:
                async with self._connect() as session:
                    await self._use(session)
            except PortError as error:
                self._report(str(error))
            except SpinelError as error:
                self._report(f"{error}; reconnecting to {self.device}")
            if loop.time() - started > STEADY_AFTER:
                pause = FIRST_RETRY
            await asyncio.sleep(pause)
            pause = min(2 * pause, LAST_RETRY)

    def _report(self, trouble: str) -> None:
        if trouble not in self._logged:
            remember(self._logged, trouble, None, 16)
            log.warning("No Thread radio: %s", trouble)
        self._trouble = trouble
        self.link_changed(LinkState(problem=trouble))

    @contextlib.asynccontextmanager
    async def _connect(self) -> AsyncIterator[Session]:
        settings = self._settings
        path, usb = await asyncio.to_thread(locate, settings.device, self._usb, self._dongle is not None)
        port = await asyncio.to_thread(open_port, path, settings)
        connection = Connection(port.fileno())
        self.device = str(path)
        try:
            self._dongle = await firmware.identify(connection, self.device)
            self.kind = firmware.kind_of(self._dongle)
            if usb and usb != self._usb:
                self._usb = usb
                await asyncio.to_thread(memory.note_dongle, self._state_dir, settings.device, usb)
            yield Session(connection, self._dongle, settings, self._state_dir, self, self._remember)
        finally:
            connection.close()
            await asyncio.to_thread(close_port, port)

    async def _use(self, session: Session) -> None:
        try:
            await until_first(session.connection.watch(), self._work(session), self._settle(session))
        finally:
            # A radio goes on acknowledging frames, and an NCP stays attached, for a host that has gone.
            with contextlib.suppress(SpinelError, TimeoutError):
                async with asyncio.timeout(PARTING_TIMEOUT):
                    await self._make_driver(session).reset()

    async def _settle(self, session: Session) -> None:
        """Log a dongle's arrival and its troubles once, however often it comes and goes, until it stays."""
        arrival = f"{self.kind.upper()} firmware {session.dongle.firmware} on {self.device}"
        if arrival not in self._logged:
            remember(self._logged, arrival, None, 16)
            log.info("Found %s", arrival)
        await asyncio.sleep(STEADY_AFTER)
        self._logged.clear()
        await asyncio.Event().wait()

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
            self._running.clear()
            self._driver = None
            await _withdraw(driver)

        self.link_changed(LinkState())
        if self._credentials.left:
            await driver.forget()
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
        granted: list[Dataset] = []

        async def join() -> None:
            granted.append(await driver.commission(request.pskd, request.timeout, request.progress))

        self.link_changed(LinkState(problem="commissioning is in progress"))
        failure: LinkError | None = LinkError("the dongle was lost while joining; try again")
        try:
            await until_first(join(), asyncio.wait([request.outcome]))
            if granted:  # Otherwise the user has stopped waiting.
                await self._credentials.replace(granted[0])
            failure = None
        except LinkError as error:
            failure = error
        finally:
            self.link_changed(LinkState())
            if not request.outcome.done():
                if failure:
                    request.outcome.set_exception(failure)
                else:
                    request.outcome.set_result(None)


async def _withdraw(driver: Driver) -> None:
    with contextlib.suppress(SpinelError):  # Then the parent drops the entries along with its child.
        await driver.withdraw()
