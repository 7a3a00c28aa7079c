"""Replication joined to DNS-SD, the LAN and the store."""

import asyncio
import logging
import random
import ssl
import time
from collections.abc import Callable
from dataclasses import replace
from ipaddress import IPv6Network
from pathlib import Path

from otbr_srpl.mdns.api import FoundService, Mdns
from otbr_srpl.replication import report
from otbr_srpl.replication._hearsay import Hearsay
from otbr_srpl.replication._trust import Trust
from otbr_srpl.replication.advert import SERVICE_TYPE, Advert
from otbr_srpl.replication.configured import Configured
from otbr_srpl.replication.connections import Connections, channel_binding
from otbr_srpl.replication.directory import Sighting
from otbr_srpl.replication.hello import Local
from otbr_srpl.replication.meshes import Meshes
from otbr_srpl.replication.naming import Naming
from otbr_srpl.replication.node import Node
from otbr_srpl.replication.partner import Dial, Endpoint
from otbr_srpl.replication.peers import Peer, peers
from otbr_srpl.replication.replica import Replica
from otbr_srpl.replication.secret import Secret, SecretText, read_secret
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.replication.shared import Date, SharedValues
from otbr_srpl.replication.weak_secret import weakness
from otbr_srpl.service import _identity
from otbr_srpl.service._mesh_key import MeshKey
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.policy import Policy
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.store import Store
from otbr_srpl.srp.stream import DnsStream
from otbr_srpl.srp.transport import to_address
from otbr_srpl.system import certificate, clock
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.certificate import CERTIFICATE_FILE
from otbr_srpl.system.lan import Lan
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import Link, LinkState
from otbr_srpl.wire.name import Name, bytes_text

_log = logging.getLogger(__name__)


class Replicating:
    """`name` is this router's instance name, as partners see it, and `secret` the secret's plain text.

    The name changes, and the subscribers are called, if another router turns out to have the same identity.
    """

    def __init__(
        self,
        settings: ReplicationSettings,
        registry: Registry,
        store: Store,
        policy: Policy,
        mdns: Mdns,
        lan: Lan,
        state_dir: Path,
        port: int,
    ) -> None:
        self._settings = settings
        self._store = store
        self._mdns = mdns
        self._lan = lan
        self._state_dir = state_dir
        upgraded = _identity.has_identity(store)
        self.name = _identity.instance_name(store)
        self.secret: bytes | None = None
        self._secret_problem: Problem | None = None
        self._binding = _own_binding(state_dir) if (state_dir / CERTIFICATE_FILE).exists() else b""
        secret = None
        if settings.enabled and (text := _read_secret(settings)):
            secret = Secret(text.as_saved, text.plain)
            self.secret = text.plain
            self._secret_problem = weakness(text.plain)
        if self._secret_problem:
            _log.warning("%s", self._secret_problem)
        self.shared = SharedValues(
            store,
            clock=lambda: registry.timeline.stamp(time.monotonic()).time,
            calendar=lambda: Date(registry.timeline.epoch, time.time_ns() // 1000, clock.synchronised()),
        )
        self._meshes = Meshes(self.shared)
        naming = Naming(settings, store)
        replica = Replica(registry, policy, lambda: time.time() if clock.synchronised() else None)
        self._trust = Trust(store, random.SystemRandom(), secret is not None, upgraded)
        self._trust.moves = _identity.count_moves(store, _identity.hardware_numbers())
        self._local = Local(
            settings,
            replica,
            random.SystemRandom(),
            secret,
            port,
            naming.scope,
            name=self.name,
            shared=self.shared,
            trust=self._trust,
            hearsay=Hearsay(replica, store) if settings.enabled and not secret else None,
        )
        self._node = Node(self._local, naming, store, lan.is_own, lambda: self._connections.poll_soon())
        self._connections: Connections = Connections(self._node, self._follow, self._may_dial)
        self._node.on_twin = self._give_up_identity
        assert self._node.guard is not None
        self._guard = self._node.guard
        self._listeners: list[Callable[[], None]] = []
        self._news_listeners: list[Callable[[str], None]] = []
        self._found: list[FoundService] = []
        self._advertised: Advert | None = None
        self._mesh_key = MeshKey(self._guard, store, self._connections.poll_soon)
        if not settings.enabled:
            self._node.start(time.monotonic())
        self._known = self._summary()

    @property
    def zone(self) -> Name:
        return self._local.scope.zone

    @property
    def routine(self) -> bool:
        return not self._local.starting

    @property
    def dataset_id(self) -> int | None:
        return self._local.state.dataset_id

    @property
    def sequence(self) -> int:
        """The anycast sequence number, as OpenThread and Apple derive it. It means nothing in start-up."""
        return (self.dataset_id or 0) >> 56

    @property
    def partner_rloc16s(self) -> frozenset[int]:
        states = (session.state for session in self._node.sessions)
        return frozenset(state.rloc16 for state in states if state and state.rloc16 is not None)

    @property
    def peers(self) -> tuple[Peer, ...]:
        """Every known partner, by name. Each endpoint has its interface's index, or 0 off the LAN."""
        return tuple(
            replace(peer, endpoints=tuple(map(self._with_index, peer.endpoints)))
            for peer in peers(self._node)
        )

    @property
    def names_by_rloc16(self) -> dict[int, str]:
        """This router and its partners. A partner that is away keeps its RLOC16 until another has it."""
        away_first = sorted(peers(self._node), key=lambda peer: (peer.synchronised, peer.trusted))
        names = {peer.rloc16: peer.name for peer in away_first if peer.rloc16 is not None}
        if self._local.state.rloc16 is not None:
            names[self._local.state.rloc16] = self.name
        return names

    @property
    def mesh_local_prefixes(self) -> frozenset[IPv6Network]:
        """Of every mesh that this router or a partner has been attached to."""
        return self._meshes.mesh_local_prefixes

    @property
    def synchronised_partners(self) -> int:
        return len(self._node.synchronised)

    @property
    def partners_ahead(self) -> int:
        """The trusted, synchronised partners with a lower ID. The router with none answers browses."""
        ids = {each.hello.partner_id for each in self._node.synchronised if each.hello and each.trusted}
        return sum(each < self._local.partner_id for each in ids)

    @property
    def table_is_new(self) -> bool:
        """No host came from the disk, and no partner's dataset was joined."""
        return self._node.table_is_new

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Call `listener` when any of the properties changes."""
        self._listeners.append(listener)

    def subscribe_news(self, listener: Callable[[str], None]) -> None:
        """Call `listener` with a sentence for the history: a new identity, or a change of trust by hand."""
        self._news_listeners.append(listener)

    def trust(self, name: str, undo: bool = False) -> report.TrustResult:
        """Take a partner's word, or no longer. Raises `ServiceError`."""
        try:
            name = self._guard.revoke(name) if undo else self._guard.grant(name)
        except ValueError as error:
            raise ServiceError(str(error)) from None
        self._tell(logging.INFO, f"`trust`: {name} is {'no longer ' * undo}trusted")
        self._connections.poll()
        return {"name": name, "id": router_id(name), "trusted": not undo}

    def follow_link(self, link: Link | None, state: LinkState) -> None:
        self._mesh_key.follow(link, state)
        if state.extended_address != self._local.state.extended_address:
            self._local.state = self._local.state._replace(extended_address=state.extended_address)
            self._connections.poll_soon()

    def set_network(self, name: bytes | None, extended_pan_id: bytes | None) -> None:
        if extended_pan_id is None:
            self._mesh_key.forget()
        self._node.set_network(name, extended_pan_id, time.monotonic())
        self._connections.poll()

    def set_rloc16(self, rloc16: int | None) -> None:
        if rloc16 != self._local.state.rloc16:
            self._node.set_rloc16(rloc16)
            self._connections.poll_soon()

    def set_mesh_local_prefix(self, extended_pan_id: bytes, prefix: IPv6Network | None) -> None:
        if prefix:
            self._meshes.tell(extended_pan_id, prefix)

    def set_partners(self, partners: Configured) -> None:
        self._node.directory.configure(partners)
        self._connections.poll_soon()

    def partner_heard(self, name: str) -> None:
        """A partner that was silent is back: check the session with it, or dial it, at once."""
        self._node.heard(name)
        self._connections.poll_soon()

    def status(self) -> report.ReplicationStatus:
        return report.status(self._node, self._secret_problem)

    def host_status(self, name: Name) -> report.HostReplication:
        return report.host_status(self._node, name)

    async def run(self) -> None:
        if self._settings.enabled:
            self._node.start(time.monotonic())
            self._mdns.browse(SERVICE_TYPE, self._browsed)
            self._lan.subscribe(lambda: self._browsed(self._found))
        async with asyncio.TaskGroup() as tasks:
            if self._settings.enabled and not self.secret:
                tasks.create_task(self._mesh_key.run())
            await self._connections.run()

    async def close(self) -> None:
        self._connections.poll()  # What devices have just sent goes out first.
        self._node.stop()
        self._connections.poll()
        await self._connections.closed()

    async def accept(self, stream: DnsStream, first: bytes) -> None:
        """Run a session on a TLS connection whose first message was DSO, if it comes from the LAN."""
        peer = stream.writer.get_extra_info("peername")
        if not peer:
            return
        address, index = to_address(peer[0]), peer[3] if len(peer) > 2 else 0
        partners = self._node.directory.partners
        configured = (each.address for p in partners if p.configured for each in p.endpoints)
        if self._lan.is_on_lan(address, index) or address in configured:
            await self._connections.accept(stream, address, self._binding, first, index)
        else:
            self._node.turned_away(address, "it is not on a LAN interface's own link", time.monotonic())
            stream.abort()

    def _give_up_identity(self, twin: Address) -> None:
        """And all else that a copy of the state folder must not share. The node then starts again."""
        old = self.name
        self._advertised = None
        self._mdns.advertise_own(SERVICE_TYPE, old, self._local.port, None)
        self.name = self._local.name = _identity.new_instance_name(self._store)
        self._trust.draw_key()
        try:
            certificate.renew(self._state_dir)
            self._binding = _own_binding(self._state_dir)
        except OSError as error:
            _log.warning("the TLS key is still the twin's (%s); delete %s", error.strerror, CERTIFICATE_FILE)
        cause = f"the router at {twin} is {old} too, as after copying an SD card"
        self._tell(logging.WARNING, f"{cause}, so this one is now {self.name}")

    def _tell(self, level: int, sentence: str) -> None:
        _log.log(level, "%s", sentence)
        for listener in self._news_listeners:
            listener(sentence)

    def _browsed(self, found: list[FoundService]) -> None:
        self._found = found
        self._node.discovered(map(self._sighting, found), time.monotonic())
        self._connections.poll_soon()

    def _sighting(self, service: FoundService) -> Sighting:
        endpoints = {
            Endpoint(address, service.port, index if address.is_link_local else 0)
            for address, index in service.addresses
            if self._lan.is_on_lan(address, index) and not (address.is_multicast or address.is_unspecified)
        }
        # A link-local IPv6 address outlasts DHCP leases and prefix changes.
        ordered = sorted(
            endpoints, key=lambda e: (-e.address.version, not e.address.is_link_local, e.address.packed)
        )
        return Sighting(bytes_text(service.instance), service.txt, tuple(ordered))

    def _may_dial(self, dial: Dial) -> bool:
        """An address that we remember may be of a LAN that this router has left."""
        return not dial.partner.is_only_remembered or bool(self._with_index(dial.endpoint).interface)

    def _with_index(self, endpoint: Endpoint) -> Endpoint:
        for interface in self._lan.interfaces:
            if endpoint.interface:
                matches = endpoint.interface in (interface.index, interface.name, str(interface.index))
            else:
                prefixes = interface.addresses + interface.on_link
                matches = any(endpoint.address in prefix.network for prefix in prefixes)
            if matches:
                return endpoint._replace(interface=interface.index)
        return endpoint._replace(interface=0)

    def _summary(self) -> tuple[object, ...]:
        return (
            self.name,
            self.zone,
            self._local.state,
            self.partner_rloc16s,
            self.synchronised_partners,
            self.partners_ahead,
            self.table_is_new,
            self.mesh_local_prefixes,
            peers(self._node),
            self._lan.interfaces,
        )

    def _follow(self) -> None:
        self._mesh_key.partners_changed()
        if (advert := self._node.advert) != self._advertised:
            self._advertised = advert
            txt = advert.to_txt(self._settings.apple) if advert else None
            self._mdns.advertise_own(SERVICE_TYPE, self.name, self._local.port, txt)
        if (summary := self._summary()) != self._known:
            self._known = summary
            for listener in self._listeners:
                listener()


def _read_secret(settings: ReplicationSettings) -> SecretText | None:
    try:
        return read_secret(settings)
    except ValueError as error:
        raise ServiceError(str(error)) from None


def _own_binding(state_dir: Path) -> bytes:
    pem = (state_dir / CERTIFICATE_FILE).read_text(errors="replace")
    start = pem.index(ssl.PEM_HEADER)
    return channel_binding(
        ssl.PEM_cert_to_DER_cert(pem[start : pem.index(ssl.PEM_FOOTER, start)] + ssl.PEM_FOOTER)
    )
