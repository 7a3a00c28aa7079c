"""Keeps an NCP attached and its services as the policy wants them, and carries UDP.

The firmware announces its changes, but noise can take a notice. So a notice only says when to look, and
each look reads the whole state and corrects whatever differs.
"""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import replace
from ipaddress import IPv6Address

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.link import Datagram, FoundNetwork, LinkState, Progress, ServiceEntry
from otbr_srpl.thread.ncp._diagnostics import NcpDiagnostics
from otbr_srpl.thread.ncp.control import OFF, ON, TOO_OLD, Control
from otbr_srpl.thread.ncp.joining import Joining
from otbr_srpl.thread.netdata import NetworkData, NetworkDataError, locator
from otbr_srpl.thread.packet.ip6 import MAX_UDP_PAYLOAD, Packet
from otbr_srpl.thread.packet.packing import PacketError
from otbr_srpl.thread.spinel.codec import pack, unpack
from otbr_srpl.thread.spinel.constants import Capability, Command, Prop, Status
from otbr_srpl.thread.spinel.driver import Driver, Session
from otbr_srpl.thread.spinel.errors import NoAnswerError, RefusedError
from otbr_srpl.thread.spinel.tasks import until_first

LOOK_INTERVAL = 60.0
# The firmware itself waits five minutes after a full Network Data, and up to twenty between attachments.
REGISTER_RETRY = 5.0
ATTACH_RETRY = 60.0
WITHDRAW_TIMEOUT = 3.0
RESET_WITHDRAW_TIMEOUT = 1.5
PROBE_TIMEOUT = 2.0
BUFFER_RETRY = 0.1  # The firmware has room for a few packets; a full buffer drains at the radio's pace.
BUFFER_ATTEMPTS = 20

_DNS_PORT, _DISCARD_PORT = 53, 9
_ANYCAST_SERVICE = b"\x5c"
_WATCHED = (
    Prop.NET_ROLE,
    Prop.NET_PARTITION_ID,
    Prop.NET_NETWORK_NAME,
    Prop.NET_NETWORK_KEY,
    Prop.NET_XPANID,
    Prop.PHY_CHAN,
    Prop.MAC_15_4_PANID,
    Prop.IPV6_ADDRESS_TABLE,
    Prop.THREAD_LEADER_NETWORK_DATA,
)

_CANNOT_PUBLISH = Problem(
    "this NCP firmware cannot publish services, so Thread devices will not find the registrar",
    "flash RCP firmware, or NCP firmware built with OT_SERVICE",
)
_DETACHED = Problem(
    "no parent has answered", "check that a Thread router is in range, and that the dataset is current"
)


class NcpDriver(Driver):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._connection = session.connection
        self._control = Control(session.connection)
        self.diagnostics = NcpDiagnostics(session.connection)
        self._has_services = Capability.THREAD_SERVICE in session.dongle.capabilities
        self._entries: tuple[ServiceEntry, ...] = ()
        self._state = LinkState()
        self._addresses: frozenset[IPv6Address] = frozenset()
        self._outgoing: asyncio.Queue[Datagram] = asyncio.Queue(session.settings.max_send_queue)
        self._look = asyncio.Event()
        self._withdrawn = asyncio.Event()
        self._prepared = asyncio.Event()
        self._radio = asyncio.Lock()  # A restart of the stack would cut a scan short.
        self._echoes: asyncio.Queue[int] | None = None
        self._held_ports: set[int] = set()
        self._refusal: str | None = None

    async def reset(self) -> None:
        """Stop the stack. A real reset would reboot the firmware, and take a USB dongle off the bus."""
        self._connection.unsubscribe_all()
        if Capability.THREAD_JOINER in self.session.dongle.capabilities:
            with contextlib.suppress(NoAnswerError):
                await self._connection.call(Command.SET, Prop.MESHCOP_JOINER_COMMISSIONING, OFF)
        if self._has_services and await self._control.services():  # The last host did not withdraw them.
            await self._control.register(())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RESET_WITHDRAW_TIMEOUT):
                    while _listed(await self._control.state()):
                        await asyncio.sleep(0.1)
        await self._control.stop()

    async def forget(self) -> None:
        if await self._control.number(Prop.NET_SAVED):
            await self._control.erase()

    async def run(self, dataset: Dataset | None) -> None:
        self._connection.subscribe(self._notice)
        problem: str | None = None if self._has_services else _CANNOT_PUBLISH
        if dataset is not None:
            try:
                await self._configure(dataset)
            except RefusedError as error:
                dataset, problem = None, TOO_OLD if error.status == Status.PROP_NOT_FOUND else str(error)
        if dataset is None:
            self._prepared.set()
            self._report(LinkState(problem=problem))
            await asyncio.Event().wait()
        await self._probe_ports()
        await self._control.start(self.session.settings)
        self._prepared.set()
        await until_first(self._follow(), self._transmit())

    async def commission(self, pskd: str, timeout: float, progress: Progress) -> Dataset:
        return await Joining(self.session, self._control, pskd, progress).run(timeout)

    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        if entries != self._entries:
            self._entries = entries
            self._look.set()

    async def withdraw(self) -> None:
        self._entries = ()
        if self._state.attached:
            self._withdrawn.clear()
            self._look.set()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WITHDRAW_TIMEOUT):
                    await self._withdrawn.wait()

    def send(self, datagram: Datagram) -> None:
        if self._state.attached and len(datagram.payload) <= MAX_UDP_PAYLOAD and not self._outgoing.full():
            self._outgoing.put_nowait(datagram)

    async def scan(self) -> list[FoundNetwork]:
        with contextlib.suppress(TimeoutError):  # If `run` has ended, the next request says why.
            async with asyncio.timeout(4 * PROBE_TIMEOUT):
                await self._prepared.wait()
        async with self._radio:
            beacons = await self._control.discover()
        networks: dict[tuple[bytes, int, int], FoundNetwork] = {}
        for b in sorted(beacons, key=lambda beacon: beacon.rssi):  # The strongest router speaks for each.
            found = FoundNetwork(
                b.network_name, b.extended_pan_id, b.pan_id, b.channel, b.rssi, any(b.steering_data)
            )
            networks[b.extended_pan_id, b.pan_id, b.channel] = found
        return list(networks.values())

    async def _configure(self, dataset: Dataset) -> None:
        stored = await self._control.dataset()
        if stored == dataset:
            return
        # The mesh may have moved on, to another channel say, while the dongle ran without its host.
        if stored and _is_newer(stored, dataset):
            self.session.remember(stored)
            return
        await self._control.erase()
        await self._connection.set(Prop.THREAD_ACTIVE_DATASET_TLVS, dataset.to_wire())

    async def _probe_ports(self) -> None:
        """Find the ports that the firmware holds: what we send to ourselves comes back on all others."""
        await self._connection.set(Prop.THREAD_RLOC16_DEBUG_PASSTHRU, OFF)  # Or those come back too.
        await self._connection.set(Prop.NET_IF_UP, ON)
        own = IPv6Address(unpack("6", await self._connection.get(Prop.IPV6_LL_ADDR))[0])
        ports = {_DNS_PORT, self.session.settings.port or _DNS_PORT} - {_DISCARD_PORT}
        echoes = self._echoes = asyncio.Queue()
        try:
            async with asyncio.timeout(PROBE_TIMEOUT):
                # Each twice, against noise. The last, to a port that nothing holds, marks the end.
                for port in (*ports, *ports, _DISCARD_PORT):
                    await self._write(Datagram(own, _DISCARD_PORT, own, port, b"\0"))
                while (port := await echoes.get()) != _DISCARD_PORT:
                    ports.discard(port)
        except TimeoutError:  # No telling. The entries for a held port 53 work either way.
            ports &= {_DNS_PORT}
        finally:
            self._echoes = None
        self._held_ports = ports

    def _notice(self, prop: int, value: bytes) -> None:
        if prop == Prop.STREAM_NET:
            self._receive(unpack("d", value)[0])
        elif prop in _WATCHED:
            self._look.set()
        else:
            self._control.notice(prop, value)

    def _receive(self, packet: bytes) -> None:
        try:
            datagram = Packet.from_wire(packet).to_datagram()
        except PacketError:
            return
        if self._echoes is not None:
            self._echoes.put_nowait(datagram.destination_port)
        elif datagram.destination in self._addresses:  # The firmware also hands over multicast.
            self.session.listener.datagram_received(datagram)

    async def _transmit(self) -> None:
        while True:
            await self._write(await self._outgoing.get())

    async def _write(self, datagram: Datagram) -> None:
        value = pack("d", Packet.from_datagram(datagram).to_wire())
        with contextlib.suppress(NoAnswerError):  # It is UDP.
            for _ in range(BUFFER_ATTEMPTS):
                if (
                    await self._connection.request(Command.SET, Prop.STREAM_NET, value)
                ).status != Status.NOMEM:
                    return
                await asyncio.sleep(BUFFER_RETRY)

    async def _follow(self) -> None:
        loop = asyncio.get_running_loop()
        restart_at, searched = loop.time() + ATTACH_RETRY, False
        registered, register_at = None, 0.0
        while True:
            self._look.clear()
            state = await self._control.state()
            self._addresses = await self._control.addresses()
            wake = loop.time() + LOOK_INTERVAL
            if state.attached:
                restart_at, searched = loop.time() + ATTACH_RETRY, False
                if dataset := await self._control.dataset():
                    self.session.remember(dataset)
            else:
                if self._state.attached:
                    restart_at = loop.time() + ATTACH_RETRY
                elif loop.time() >= restart_at:
                    async with self._radio:
                        await self._connection.set(Prop.NET_STACK_UP, OFF)
                        await self._connection.set(Prop.NET_STACK_UP, ON)
                    restart_at, searched = loop.time() + ATTACH_RETRY, True
                wake = min(wake, restart_at)
            wanted = self._wanted(state)
            unsettled = state.attached and set(wanted) != set(_listed(state))
            if wanted != registered or (unsettled and loop.time() >= register_at):
                registered = wanted if await self._register(wanted) else None
                register_at = loop.time() + REGISTER_RETRY
            if unsettled or registered is None:
                wake = min(wake, register_at)
            elif not self._entries and not wanted:
                self._withdrawn.set()
            self._report(replace(state, problem=self._problem(searched)))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(wake):
                    await self._look.wait()

    def _wanted(self, state: LinkState) -> tuple[ServiceEntry, ...]:
        """The entries to have now. An anycast entry goes alone until the firmware listens at its locator.

        Stock firmware takes one anycast locator, that of whichever of its services it sees first.
        """
        if not self._has_services:
            return ()
        for entry in self._entries:
            if entry.service_data.startswith(_ANYCAST_SERVICE):
                service = _network_data(state).service(entry.service_data)
                prefix = state.mesh_local_prefix
                if not (service and prefix and locator(prefix, service.aloc16) in self._addresses):
                    return (entry,)
        return self._entries

    async def _register(self, entries: tuple[ServiceEntry, ...]) -> bool:
        try:
            if self._has_services:
                await self._control.register(entries)
        except NoAnswerError:
            return False
        except RefusedError as error:
            self._refusal = Problem(
                f"cannot publish the registrar: {error}", "flash RCP firmware if this lasts"
            )
            return False
        self._refusal = None
        return True

    def _problem(self, searched: bool) -> str | None:
        port = self.session.settings.port
        if not self._has_services:
            return _CANNOT_PUBLISH
        if searched:
            return _DETACHED
        if self._needs_held_port():
            return Problem(
                f"the NCP firmware uses UDP port {port} itself", "choose another `port` in [thread]"
            )
        return self._refusal

    def _needs_held_port(self) -> bool:
        settings = self.session.settings
        return settings.port in self._held_ports and (
            settings.entry == "unicast" or _DNS_PORT in self._held_ports
        )

    def _report(self, state: LinkState) -> None:
        can_publish = self._has_services and not self._needs_held_port()
        self._state = replace(state, can_publish=can_publish, holds_dns_port=_DNS_PORT in self._held_ports)
        self.session.listener.link_changed(self._state)


def _network_data(state: LinkState) -> NetworkData:
    try:
        return NetworkData.from_wire(state.network_data)
    except NetworkDataError:
        return NetworkData()


def _listed(state: LinkState) -> tuple[ServiceEntry, ...]:
    """What the leader lists for this node."""
    return () if state.rloc16 is None else _network_data(state).entries_of(state.rloc16)


def _is_newer(stored: Dataset, ours: Dataset) -> bool:
    same = (stored.extended_pan_id, stored.network_key) == (ours.extended_pan_id, ours.network_key)
    return same and (stored.active_timestamp or 0) > (ours.active_timestamp or 0)
