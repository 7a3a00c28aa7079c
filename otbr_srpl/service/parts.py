"""The parts of the service, wired together."""

import time
from pathlib import Path

from otbr_srpl import __version__
from otbr_srpl.history.aliases import Aliases
from otbr_srpl.history.history import History
from otbr_srpl.history.model import Fate
from otbr_srpl.history.names import short_name
from otbr_srpl.mdns._copied import CopiedHost, CopyCause
from otbr_srpl.mdns.api import Mdns
from otbr_srpl.query.responder import Responder
from otbr_srpl.query.zone import Zone
from otbr_srpl.reports._copies import HostsElsewhere, as_host
from otbr_srpl.reports.devices import DeviceReports
from otbr_srpl.reports.ports import ports_in_use
from otbr_srpl.reports.status import Status
from otbr_srpl.service._mapping import MeshMap
from otbr_srpl.service._mesh_hosts import MeshHosts
from otbr_srpl.service._surveying import Surveying
from otbr_srpl.service.advertising import Advertising
from otbr_srpl.service.chronicle import Chronicle
from otbr_srpl.service.config import Config
from otbr_srpl.service.dispatch import Dispatcher
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.service.events import Events
from otbr_srpl.service.expiry import Expiry
from otbr_srpl.service.failing_over import FailingOver
from otbr_srpl.service.listeners import Listeners
from otbr_srpl.service.network import Network
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.service.sources import Sources
from otbr_srpl.service.supervisor import Supervisor
from otbr_srpl.srp.registrar import Registrar
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.store import Store, StoreError
from otbr_srpl.srp.transport import Request
from otbr_srpl.system.clock import synchronised
from otbr_srpl.system.lan import Lan
from otbr_srpl.thread.link import Datagram
from otbr_srpl.thread.mesh import Mesh

_COPY_FATES: dict[CopyCause, Fate] = {"removed": "removed", "expired": "expired"}


class Parts:
    """Raises `ServiceError` if the store or a port cannot be had."""

    def __init__(self, config: Config, state_dir: Path, supervisor: Supervisor) -> None:
        self.config = config
        self.state_dir = state_dir
        self.page_endpoints: list[str] = []
        self._supervisor = supervisor
        self._started = time.monotonic()

        self.registry = Registry(config.srp)
        try:
            self.store = Store.open(state_dir, self.registry)
        except StoreError as error:
            raise ServiceError(str(error)) from None
        Expiry(self.registry)
        self.history = History(state_dir, self.registry, awaits_partners=True)
        self._registrar = Registrar(self.registry, config.srp, _wall_clock)
        policy = self._registrar.policy

        self.lan = Lan(config.lan.interfaces)
        self.mdns = Mdns(config.mdns, self.lan)
        self.advertising = Advertising(self.registry, self.mdns, self.store)
        self.mesh = Mesh(config.thread, state_dir, self._datagram_received)

        has_mdns = config.mdns.backend != "off"
        replication = config.replication
        self.listeners = Listeners(config.srp, state_dir, partners_connect=replication.enabled and has_mdns)
        port = self.listeners.tls_port
        self.replicating = Replicating(
            replication, self.registry, self.store, policy, self.mdns, self.lan, state_dir, port
        )

        zone = Zone(self.registry, policy, int(time.time()))
        self._responder = Responder(zone, config.dns, self.mdns.lookup if has_mdns else None)
        sources = Sources(config.srp.allowed_sources, self.lan, self.mesh.is_mesh_address)
        self.dispatcher = Dispatcher(
            config, self._registrar, self._responder, self.store, sources, supervisor.spawn
        )

        self.replicating.subscribe(self._follow_zone)
        has_link = config.thread.link != "none"
        self.network = Network(
            has_link, self.mesh, self.registry, self.store, self.replicating, self.advertising
        )
        self._follow_zone()
        self.failover = FailingOver(
            config, state_dir, self.mesh, self.replicating, self.lan, self.store, self.history, self.mdns
        )
        self.failover.on_relief = self.network.set_relieved
        self._wire_reports()

    def _wire_reports(self) -> None:
        refusals, replicating = self.dispatcher.refusals, self.replicating
        self.aliases = Aliases(replicating.shared)
        hosts = MeshHosts(lambda: self.devices.all_hosts(), self.mesh.is_mesh_address)
        self.registry.subscribe(lambda change: hosts.changed(), renewals=False)
        self.surveying = Surveying(
            self.config.mesh, self.config.thread, self.mesh, replicating, hosts, self.history
        )
        self.map = MeshMap(
            self.surveying, self.mesh, self.mdns, self.history, lambda: self.devices.directory()
        )
        self.map.subscribe_poor_link(self.failover.set_poor_link)
        self.devices: DeviceReports = DeviceReports(
            registry=self.registry,
            history=self.history,
            aliases=self.aliases,
            refusals=refusals.by_host,
            advertising=self.advertising.host_status,
            replication=replicating.host_status,
            zone=lambda: replicating.zone,
            mesh=self.map.reading,
            elsewhere=HostsElsewhere(self.mdns),
        )
        self.chronicle = Chronicle(self.history, self.aliases, self.mesh, replicating, refusals)
        self.registry.subscribe(self.chronicle.host_changed, renewals=False)
        self.mdns.subscribe_conflicts(self.chronicle.lan_conflict)
        self.history.devices.is_copied = lambda name: self.mdns.copy_of(name) is not None
        self.mdns.subscribe_copies(self._copy_changed)
        self.events = Events(lambda host: self.devices.directory().alias_of(host))
        self.registry.subscribe(self.events.host_changed)
        self.history.subscribe(self.events.recorded)

    def start(self) -> None:
        self.chronicle.start()
        for part in (
            self.store,
            self.history,
            self.chronicle,
            self.lan,
            self.mdns,
            self.replicating,
            self.mesh,
            self.surveying,
        ):
            self._supervisor.spawn(part.run())
        self._supervisor.spawn(self.failover.run())
        self._supervisor.spawn(self.listeners.run(self.dispatcher, self.replicating.accept))

    async def stop(self) -> None:
        """The mesh hears first, so that no device writes to a registrar that is gone."""
        supervisor = self._supervisor
        self.chronicle.stop(supervisor.failed)
        await supervisor.finish(self.failover.hand_over, 8)
        await supervisor.finish(self.mesh.withdraw, 10)
        await supervisor.finish(self.failover.give_back, 5)
        await supervisor.finish(self.replicating.close, 3)
        await supervisor.finish(self.mdns.close, 5)
        await supervisor.cancel()
        await supervisor.finish(self.store.close, 10)
        await supervisor.finish(self.history.flush, 3)

    def status(self) -> Status:
        active = [host for host in self.registry.hosts.values() if host.active]
        counts = self.dispatcher.counts
        status: Status = {
            "version": __version__,
            "uptime": round(time.monotonic() - self._started),
            "zone": str(self.replicating.zone),
            "hosts": len(active),
            "services": sum(len(host.services) for host in active),
            "held_hosts": len(self.registry.hosts) - len(active),
            "missing_hosts": len(self.devices.missing_names()),
            "srp": {
                **self.listeners.status(),
                "accepted": counts["accepted"],
                "refused": dict(self.dispatcher.refusals.counts),
                "dropped": counts["dropped"],
                "queries": counts["queries"],
            },
            "thread": self.mesh.status(),
            "replication": self.replicating.status(),
            "failover": self.failover.status(),
            "mdns": self.mdns.status(),
            "lan": self.lan.status(),
            "store": {"folder": str(self.state_dir), **self.store.status()},
            "history": self.history.status(),
            "clock": {"synchronised": synchronised()},
            "ports": [],
            "mesh": self.map.status(),
        }
        status["ports"] = ports_in_use(status, failover=status["failover"]["port"], page=self.page_endpoints)
        return status

    def _copy_changed(self, old: CopiedHost | None, new: CopiedHost | None, cause: CopyCause) -> None:
        before, fate = as_host(old), _COPY_FATES.get(cause)
        # A router says the same goodbye for a lease that has ended as for a device that has removed itself.
        if before and fate and self.map.reading().is_off_the_mesh(short_name(before.name)):
            fate = "expired"
        self.chronicle.copy_changed(before, as_host(new), fate)
        self.surveying.hosts.changed()

    def _follow_zone(self) -> None:
        self._registrar.zone = self._responder.alias = self.replicating.zone

    def _datagram_received(self, datagram: Datagram) -> None:
        def respond(reply: bytes | None) -> None:
            if reply is not None:
                self.mesh.send(datagram.reply(reply))

        request = Request(
            wire=datagram.payload,
            transport="mesh",
            source=datagram.source,
            source_index=0,
            destination=datagram.destination,
            destination_port=datagram.destination_port,
            respond=respond,
        )
        self.dispatcher.gather(lambda: self.dispatcher.handle(request))


def _wall_clock() -> float | None:
    return time.time() if synchronised() else None
