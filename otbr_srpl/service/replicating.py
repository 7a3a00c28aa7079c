"""Replication joined to DNS-SD, the LAN and the store."""

import logging
import random
import re
import socket
import ssl
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from otbr_srpl.mdns.api import FoundService, Mdns
from otbr_srpl.replication import report
from otbr_srpl.replication.advert import SERVICE_TYPE, Advert
from otbr_srpl.replication.connections import Connections, channel_binding
from otbr_srpl.replication.directory import Sighting
from otbr_srpl.replication.hello import Local
from otbr_srpl.replication.naming import Naming
from otbr_srpl.replication.node import Node
from otbr_srpl.replication.partner import Endpoint
from otbr_srpl.replication.replica import Replica
from otbr_srpl.replication.secret import Secret
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.srp.policy import Policy
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.store import Store
from otbr_srpl.srp.stream import DnsStream
from otbr_srpl.srp.transport import to_address
from otbr_srpl.system import clock
from otbr_srpl.system.certificate import CERTIFICATE_FILE
from otbr_srpl.system.lan import Lan
from otbr_srpl.wire.name import Name, bytes_text

_INSTANCE_KEY = "instance"
_GUESSABLE = 16  # A secret with fewer characters gets a warning.

_log = logging.getLogger(__name__)


class Replicating:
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
        secret = _secret(settings) if settings.enabled else None
        self._binding = _own_binding(state_dir) if secret else b""
        naming = Naming(settings, store)
        replica = Replica(registry, policy, lambda: time.time() if clock.synchronised() else None)
        self._local = Local(settings, replica, random.SystemRandom(), secret, port, naming.scope)
        self._node = Node(self._local, naming, store, lan.is_own, lambda: self._connections.poll_soon())
        self._connections: Connections = Connections(self._node, self._follow)
        self._listeners: list[Callable[[], None]] = []
        self._found: list[FoundService] = []
        self._advertised: Advert | None = None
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
    def synchronised_partners(self) -> int:
        return len(self._node.synchronised)

    @property
    def table_is_new(self) -> bool:
        """No host came from the disk, and no partner's dataset was joined."""
        return self._node.table_is_new

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Call `listener` when any of the properties changes."""
        self._listeners.append(listener)

    def set_network(self, name: bytes | None, extended_pan_id: bytes | None) -> None:
        self._node.set_network(name, extended_pan_id, time.monotonic())
        self._connections.poll()

    def set_rloc16(self, rloc16: int | None) -> None:
        if rloc16 != self._local.state.rloc16:
            self._node.set_rloc16(rloc16)
            self._connections.poll_soon()

    def status(self) -> dict[str, Any]:
        return report.status(self._node)

    def host_status(self, name: Name) -> dict[str, Any]:
        return report.host_status(self._node, name)

    async def run(self) -> None:
        if self._settings.enabled:
            self._node.start(time.monotonic())
            self._mdns.browse(SERVICE_TYPE, self._browsed)
            self._lan.subscribe(lambda: self._browsed(self._found))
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
        configured = (p.endpoints[0].address for p in self._node.directory.partners if p.advert is None)
        if self._lan.is_on_lan(address, index) or address in configured:
            await self._connections.accept(stream, address, self._binding, first)
        else:
            self._node.turned_away(address, "it is not on a LAN interface's own link", time.monotonic())
            stream.abort()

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

    def _summary(self) -> tuple[object, ...]:
        return self.zone, self.dataset_id, self.partner_rloc16s, self.synchronised_partners, self.table_is_new

    def _follow(self) -> None:
        if (advert := self._node.advert) != self._advertised:
            self._advertised = advert
            txt = advert.to_txt(self._settings.apple) if advert else None
            self._mdns.advertise_own(SERVICE_TYPE, self._instance(), self._local.port, txt)
        if (summary := self._summary()) != self._known:
            self._known = summary
            for listener in self._listeners:
                listener()

    def _instance(self) -> str:
        """The host name, made unique: many a Pi is called raspberrypi."""
        suffix = self._store.get(_INSTANCE_KEY) or self._local.random.randbytes(3)
        self._store.set(_INSTANCE_KEY, suffix)
        host = re.sub(r"[^A-Za-z0-9-]", "", socket.gethostname().partition(".")[0])[:40]
        return f"{host or 'otbr-srpl'}-{suffix.hex()}"


def _secret(settings: ReplicationSettings) -> Secret | None:
    if settings.secret_file is not None:
        try:
            text = settings.secret_file.read_bytes().strip()
        except OSError as error:
            raise ServiceError(
                f"[replication] secret_file: {settings.secret_file}: {error.strerror}"
            ) from None
        if not text:
            raise ServiceError(f"[replication] secret_file: {settings.secret_file} is empty")
    elif settings.secret is not None:
        text = settings.secret.encode()
    else:
        return None
    if len(text) < _GUESSABLE:
        _log.warning(
            "the [replication] secret is short enough to guess; `openssl rand -hex 16` makes a good one"
        )
    return Secret(text)


def _own_binding(state_dir: Path) -> bytes:
    pem = (state_dir / CERTIFICATE_FILE).read_text(errors="replace")
    start = pem.index(ssl.PEM_HEADER)
    return channel_binding(
        ssl.PEM_cert_to_DER_cert(pem[start : pem.index(ssl.PEM_FOOTER, start)] + ssl.PEM_FOOTER)
    )
