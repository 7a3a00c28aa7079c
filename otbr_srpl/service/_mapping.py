"""The map of the mesh joined to the reports and the history."""

import asyncio
import time
from collections.abc import Callable

from otbr_srpl._topology.atlas import NodeChange
from otbr_srpl._topology.model import Hop, MeshNode, Role, Station
from otbr_srpl.history.history import History
from otbr_srpl.mdns.api import Mdns
from otbr_srpl.mdns.found import FoundService
from otbr_srpl.reports._mesh import MeshReport, MeshStatus
from otbr_srpl.reports._mesh_events import event_of
from otbr_srpl.reports._mesh_reading import HostFacts, MeshReading
from otbr_srpl.reports.directory import Directory
from otbr_srpl.service._border_agents import SERVICE_TYPE, AgentAdvert, adverts
from otbr_srpl.service._surveying import Surveying
from otbr_srpl.system.bounds import remember
from otbr_srpl.thread._diagnostics import router_of
from otbr_srpl.thread.mesh import Mesh
from otbr_srpl.wire.name import bytes_text

_MAX_BORDER_ROUTERS = 64


class MeshMap:
    def __init__(
        self,
        surveying: Surveying,
        mesh: Mesh,
        mdns: Mdns,
        history: History,
        directory: Callable[[], Directory],
    ) -> None:
        self.on_poor_link = False
        self._surveying = surveying
        self._mesh = mesh
        self._mdns = mdns
        self._history = history
        self._adverts: list[AgentAdvert] | None = None  # None until there is a network to look for.
        self._other_names: dict[bytes, str] = {}  # By extended address. A dead router keeps its name.
        self._directory = directory
        self._listeners: list[Callable[[bool], None]] = []
        self._changes: list[NodeChange] = []
        self._judged: object = None
        self._edition = 0
        surveying.on_node_change = self._node_changed
        surveying.on_turn = self._judge_own_link
        mesh.subscribe(self._browse)

    def subscribe_poor_link(self, listener: Callable[[bool], None]) -> None:
        self._listeners.append(listener)

    def reading(self) -> MeshReading:
        surveying, state, directory = self._surveying, self._mesh.state, self._directory()
        stations = surveying.atlas.stations if surveying.atlas else {}
        surveyed = frozenset(surveying.surveyed)
        nodes = surveying.atlas.nodes if surveying.atlas else {}
        return MeshReading(
            nodes=dict(nodes) if surveyed else (self._own_and_parent() or dict(nodes)),
            surveyed=surveyed,
            partition=state.partition_id,
            own=surveying.radio.ext_address if surveying.radio else None,
            border_rloc16s=frozenset(self._mesh.network_data.border_routers),
            ours={station.ext_address: name for name, station in stations.items()},
            other_names=self._other_names,
            facts_of=lambda host: _facts(directory, host),
            channel_load=surveying.channel_load.share,
            wall_time=directory.wall_time,
        )

    def status(self) -> MeshStatus:
        reading = self.reading()
        nodes = reading.graph.nodes.values() if reading.surveyed else ()
        own = reading.own if reading.surveyed else None
        return {
            "surveyed": bool(reading.surveyed),
            "surveyor": self._surveyor(),
            "problem": self._surveying.problem,
            "routers": sum(node.role != "child" for node in nodes),
            "children": sum(node.unnamed_children + (node.role == "child") for node in nodes),
            "detached_hosts": len(reading.detached_hosts()),
            "outages": reading.outages(),
            "weak_points": list(reading.weak_points()),
            "on_poor_link": reading.own_poor_link is not None,
            "cut_off_without_us": sorted(map(reading.name, reading.cut_off_by(own))),
            "only_our_children": sorted(map(reading.name, reading.graph.only_children_of(own or b""))),
            "missed_change": self._missed_change(),
            "frames": self._surveying.airtime.spent,
        }

    def report(self) -> MeshReport:
        reading, state = self.reading(), self._mesh.state
        return {
            "network_name": None if state.network_name is None else bytes_text(state.network_name),
            "channel": state.channel,
            "surveyed": bool(reading.surveyed),
            "surveyor": self._surveyor(),
            "problem": self._surveying.problem,
            "nodes": reading.node_views(),
            "links": reading.link_views(),
            "absent": reading.absent_views(),
            "weak_points": list(reading.weak_points()),
        }

    async def fresh_report(self) -> MeshReport:
        await self._surveying.until_fresh()
        return self.report()

    def _browse(self) -> None:
        if self._adverts is None and self._mesh.state.extended_pan_id:
            self._adverts = []
            self._mdns.browse(SERVICE_TYPE, self._browsed)

    def _browsed(self, found: list[FoundService]) -> None:
        self._adverts = list(adverts(found))
        for advert in self._adverts:
            if advert.extended_pan_id == self._mesh.state.extended_pan_id:
                remember(self._other_names, advert.ext_address, advert.name, _MAX_BORDER_ROUTERS)

    def _missed_change(self) -> str | None:
        """A partner or a border router that has a later dataset of this network, in another partition."""
        surveying, state = self._surveying, self._mesh.state
        if not (surveying.atlas and surveying.radio) or surveying.active_timestamp is None:
            return None
        live, network = surveying.live, surveying.atlas.extended_pan_id
        others: list[tuple[str, Station | AgentAdvert]] = []
        others += [(name, station) for name, station in surveying.atlas.stations.items() if name in live]
        others += [(each.name, each) for each in self._adverts or () if each.extended_pan_id == network]
        partition = state.partition_id if state.attached else None
        for name, other in others:
            is_elsewhere = other.ext_address != surveying.radio.ext_address and other.partition not in (
                None,
                partition,
            )
            if is_elsewhere and (other.active_timestamp or 0) > surveying.active_timestamp:
                return name
        return None

    def _surveyor(self) -> str | None:
        surveyed = self._surveying.surveyed
        return surveyed.get(self._mesh.state.partition_id or 0) or next(iter(surveyed.values()), None)

    def _own_and_parent(self) -> dict[bytes, MeshNode]:
        """All that an NCP knows by itself."""
        radio, state = self._surveying.radio, self._mesh.state
        if not (radio and radio.parent) or state.rloc16 is None:
            return {}
        link, rloc16, partition = radio.parent, router_of(state.rloc16), state.partition_id or 0
        role: Role = "leader" if rloc16 == state.leader_rloc16 else "router"
        host = self._surveying.hosts.find(link.ext_address, ())
        parent = MeshNode(link.ext_address, rloc16, role, partition, host=host)
        hop = Hop(rloc16, link.quality, link.rssi)
        own = MeshNode(radio.ext_address, state.rloc16, "child", partition, (hop,), (link.ext_address,))
        return {node.ext_address: node for node in (parent, own)}

    def _judge_own_link(self) -> None:
        basis = self._edition, self._surveying.radio, bool(self._surveying.surveyed)
        if basis == self._judged:
            return
        self._judged = basis
        poor = self.reading().own_poor_link is not None
        if poor != self.on_poor_link:
            self.on_poor_link = poor
            for listener in self._listeners:
                listener(poor)

    def _node_changed(self, change: NodeChange) -> None:
        """A partner's changes come together, and one's words need the others."""
        self._edition += 1
        if not self._changes:
            asyncio.get_running_loop().call_soon(self._record)
        self._changes.append(change)

    def _record(self) -> None:
        changes, self._changes = self._changes, []
        reading = self.reading()
        for old, new in changes:
            if old and new and (event := event_of(old, new, reading)):
                ago = 0 if event.time is None else max(0, reading.wall_time - event.time)
                self._history.record(event.kind, event.detail, event.host, at=time.monotonic() - ago)


def _facts(directory: Directory, host: str) -> HostFacts:
    device = directory.named(host)
    heard = None
    if device.served_by:
        heard = 0.0  # That router answers for a dead device too.
    elif device.host and device.host.active:
        heard = directory.wall_time - (directory.now - device.host.received)
    wanted = device.in_view and device.fate in (None, "expired") and not device.successor
    return HostFacts(device.alias, heard, wanted)
