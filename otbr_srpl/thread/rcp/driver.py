"""The node on a real radio, clock and disk: what the Spinel link runs on an RCP."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from concurrent.futures import ThreadPoolExecutor

from otbr_srpl.system.files import write_private
from otbr_srpl.thread._diagnostics import OwnRadio
from otbr_srpl.thread.dataset import CHANNELS, Dataset
from otbr_srpl.thread.link import Datagram, FoundNetwork, LinkError, LinkState, Progress, ServiceEntry
from otbr_srpl.thread.rcp import discovery
from otbr_srpl.thread.rcp._diagnostics import CoapDiagnostics
from otbr_srpl.thread.rcp.datasets import Datasets
from otbr_srpl.thread.rcp.identity import FILE_NAME, Identity, Record, fingerprint
from otbr_srpl.thread.rcp.mac import Frame
from otbr_srpl.thread.rcp.node import Node
from otbr_srpl.thread.rcp.radio import Radio
from otbr_srpl.thread.spinel.driver import Driver, Session

log = logging.getLogger(__name__)

WITHDRAW_TIMEOUT = 4.0
SAVE_RETRY_DELAY = 30.0
SCAN_REST = 0.1  # On the network's own channel, between two others.

# One thread for all drivers: a cancelled driver's write must not overtake its successor's.
_disk = ThreadPoolExecutor(1, "rcp-state")


class RcpDriver(Driver):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._loop = asyncio.get_running_loop()
        self._path = session.state_dir / FILE_NAME
        self._radio = Radio(session.connection, session.settings.tx_power)
        self._node: Node | None = None
        self._entries: tuple[ServiceEntry, ...] = ()
        self._timer: asyncio.TimerHandle | None = None
        self._radio_work = asyncio.Event()
        self._disk_work = asyncio.Event()
        self._settled = asyncio.Event()
        self._state: LinkState | None = None
        self._remembered: Dataset | None = None
        self._saved: Record | None = None
        self._disk_failed = False

    async def forget(self) -> None:
        with contextlib.suppress(OSError):  # A pending dataset in the file would be a credential.
            await self._loop.run_in_executor(_disk, self._path.unlink)

    async def run(self, dataset: Dataset | None) -> None:
        if dataset is None:
            self.session.listener.link_changed(LinkState())
            await asyncio.Event().wait()
            return
        self._remembered = dataset
        node = await self._restore(dataset)
        await self._save(node)
        node.publish(self._entries, self._loop.time())
        self._node = node
        self.diagnostics = diagnostics = CoapDiagnostics(self)
        node.on_management = diagnostics.received
        self._radio.receivers.append(self._received)
        tasks = [asyncio.create_task(work(node)) for work in (self._serve_radio, self._serve_disk)]
        try:
            self._tick()
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._node = None
            self._settled.set()
            if self._timer:
                self._timer.cancel()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def commission(self, pskd: str, timeout: float, progress: Progress) -> Dataset:
        from otbr_srpl.thread.joiner.commissioning import commission
        from otbr_srpl.thread.rcp.joining import RcpJoinerRadio

        radio = RcpJoinerRadio(self._radio)
        return await commission(radio, self.session.dongle.eui64, pskd, timeout, progress)

    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        self._entries = entries
        if self._node:
            self._node.publish(entries, self._loop.time())
            self._schedule(self._node)  # No more than that: the listener calls this.

    async def withdraw(self) -> None:
        self.publish(())
        if self._node:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._settled.wait(), WITHDRAW_TIMEOUT)

    def send(self, datagram: Datagram) -> None:
        if self._node:
            self._node.send(datagram)
            self._radio_work.set()

    def link_state(self) -> LinkState:
        return self._node.state if self._node else LinkState()

    def own_radio(self) -> OwnRadio:
        if self._node is None:
            raise LinkError("the dongle is not at work")
        ext_address = self._node.interface.identity.extended_address
        return OwnRadio(ext_address, self._radio.transmissions, self._radio.cca_failures)

    async def scan(self) -> list[FoundNetwork]:
        stranger = discovery.stranger(Identity().extended_address)
        responses = []
        try:
            for channel in CHANNELS:
                tuning = self._node.interface.tuning if self._node else stranger
                responses += await discovery.ask(self._radio, tuning, channel, joiner=False)
                if self._node:
                    self._radio_work.set()
                    await asyncio.sleep(SCAN_REST)
        finally:
            self._radio_work.set()
        if not self._node:
            async with self._radio.lock:
                await self._radio.sleep()
        return discovery.networks(responses)

    def _received(self, frame: Frame, rssi: int, _channel: int) -> None:
        if node := self._node:
            datagram = node.receive(frame, rssi, self._loop.time())
            self._changed(node)
            if datagram:
                self.session.listener.datagram_received(datagram)

    def _tick(self) -> None:
        self._timer = None
        if node := self._node:
            node.tick(self._loop.time())
            self._radio_work.set()
            self._changed(node)

    def _changed(self, node: Node) -> None:
        self._schedule(node)
        if node.interface.has_frames or node.interface.tuning != self._radio.tuning:
            self._radio_work.set()
        if self._record(node) != self._saved:
            self._disk_work.set()
        if (active := node.child.datasets.active) != self._remembered:
            self._remembered = active
            self.session.remember(active)
        if (state := node.state) != self._state:
            self._state = state
            self.session.listener.link_changed(state)

    def _schedule(self, node: Node) -> None:
        if not self._timer or self._timer.when() != node.deadline:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(node.deadline, self._tick)
        if node.registration.settled:
            self._settled.set()
        else:
            self._settled.clear()

    async def _serve_radio(self, node: Node) -> None:
        while True:
            await self._radio_work.wait()
            async with self._radio.lock:
                self._radio_work.clear()
                while self._radio.tuning != node.interface.tuning:
                    await self._radio.tune(node.interface.tuning)
                frame = node.next_frame(self._loop.time())
                if frame and not await self._radio.transmit(frame):
                    node.frame_lost(self._loop.time())
            self._changed(node)

    async def _restore(self, dataset: Dataset) -> Node:
        record = await self._loop.run_in_executor(_disk, Record.read, self._path)
        identity = record.identity() if record and record.eui64 == self.session.dongle.eui64 else Identity()
        datasets, sequence = Datasets(dataset), 0
        if record and record.network == fingerprint(dataset):
            datasets, sequence = Datasets(dataset, record.pending), record.key_sequence
        node = Node(identity, datasets, sequence, self.session.settings, self._loop.time())
        node.interface.last_parent = record.parent if record else b""
        return node

    def _record(self, node: Node) -> Record:
        identity, datasets = node.interface.identity, node.child.datasets
        return Record(
            eui64=self.session.dongle.eui64,
            extended_address=identity.extended_address,
            interface_id=identity.interface_id,
            counter=identity.wanted_limit,
            parent=node.interface.last_parent,
            network=fingerprint(datasets.active),
            key_sequence=node.child.active_keys.sequence,
            pending=datasets.pending,
        )

    async def _save(self, node: Node) -> None:
        record = self._record(node)
        try:
            await self._loop.run_in_executor(_disk, write_private, self._path, record.to_wire())
        except OSError as error:
            if not self._disk_failed:
                log.warning(
                    "Cannot write %s (%s); the Thread link goes on without it", self._path, error.strerror
                )
            self._disk_failed = True
        else:
            self._saved, self._disk_failed = record, False
            node.interface.identity.reserved(record)

    async def _serve_disk(self, node: Node) -> None:
        while True:
            await self._disk_work.wait()
            self._disk_work.clear()
            if self._disk_failed:
                await asyncio.sleep(SAVE_RETRY_DELAY)
            if self._record(node) != self._saved:
                await self._save(node)
