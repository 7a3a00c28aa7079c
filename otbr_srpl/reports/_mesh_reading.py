"""The map at one moment, in the names and the words that people know."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from otbr_srpl._topology.model import MeshNode
from otbr_srpl._topology.weak_points import BUSY_SHARE, Edge, Graph
from otbr_srpl.history.journal import host_key
from otbr_srpl.reports._mesh import AbsentNodeView, MeshLinkView, MeshNodeView, Outage, WeakKind, WeakPoint

_NAMED = 5
_TODAY = 20 * 3600


class Whereabouts(NamedTuple):
    attached: bool | None = None
    cause: str | None = None
    parent: str | None = None  # Its name.


NOWHERE = Whereabouts()


class HostFacts(NamedTuple):
    alias: str | None
    heard: (
        float | None
    )  # On the wall clock. None unless it is registered, and 0 if that is at another router.
    wanted: bool  # It has not removed itself, nor been forgotten or replaced.


@dataclass
class MeshReading:
    nodes: Mapping[bytes, MeshNode]
    surveyed: frozenset[int]  # The partitions that are up to date.
    partition: int | None
    own: bytes | None
    border_rloc16s: frozenset[int]
    ours: Mapping[bytes, str]  # The names of the routers that run this service.
    other_names: Mapping[bytes, str]  # Of other border routers.
    facts_of: Callable[[str], HostFacts]
    channel_load: float | None
    wall_time: float

    def __post_init__(self) -> None:
        self.facts_of = functools.cache(self.facts_of)
        self._by_host = {host_key(node.host): node for node in self.nodes.values() if node.host}

    @functools.cached_property
    def graph(self) -> Graph:
        return Graph(self.nodes)

    def name(self, ext_address: bytes) -> str:
        node = self.nodes.get(ext_address)
        if node and node.host:
            return self.facts_of(node.host).alias or node.host
        return self.ours.get(ext_address) or self.other_names.get(ext_address) or ext_address.hex()

    # Presence.

    def whereabouts(self, host: str) -> Whereabouts:
        node = self._by_host.get(host_key(host))
        if node and node.is_attached and node.partition in self.surveyed:
            return Whereabouts(True, None, (node.parent and self.name(node.parent)) or None)
        if node and self._is_absent(node) and self.facts_of(host).wanted:
            return Whereabouts(False, self.cause(node))
        return NOWHERE

    def is_off_the_mesh(self, host: str) -> bool:
        """Whatever has become of its registration."""
        node = self._by_host.get(host_key(host))
        return node is not None and node.standing == "absent"

    def detached_hosts(self) -> list[str]:
        return [node.host for node in self._missed() if node.host]

    def cause(self, node: MeshNode) -> str:
        """Why an absent node is absent."""
        culprit = self.nodes.get(node.lost_with or b"")
        parent = node.parent and self.name(node.parent)
        when = self.when(culprit if culprit and not culprit.is_attached else node)
        if culprit:
            router = self.name(culprit.ext_address)
            if culprit.is_attached:
                return f"It went with {router} {when}, and has not come back with it."
            if node.parent is None:
                return f"Its way to the rest of the mesh, {router}, went {when}."
            lost = (
                f"went {when}" if node.parent == node.lost_with else f"was cut off when {router} went {when}"
            )
            others = "it has never had another" if len(node.parents) == 1 else "it has found no other"
            return f"Its parent, {parent}, {lost}, and {others}."
        if node.parent is None:
            return f"It left the mesh {when}: it has no power, or is out of range."
        if node.hops and node.hops[0].is_poor:
            guess = f"the link was poor{_signal(node.hops[0].rssi)}, so it may be out of range"
        else:
            guess = "its battery may be empty" if node.sleepy else "it may have lost its power"
        return f"Its parent, {parent}, last heard it {when}, and has dropped it: {guess}."

    def when(self, node: MeshNode) -> str:
        layout = "%H:%M" if self.wall_time - node.since < _TODAY else "%H:%M on %d %b"
        return f"{'at' if node.dated else 'before'} {time.strftime(layout, time.localtime(node.since))}"

    def outages(self) -> list[Outage]:
        groups: dict[bytes, list[MeshNode]] = {}
        for node in self._missed():
            culprit = self.nodes.get(node.lost_with or b"")
            key = culprit.ext_address if culprit and not culprit.is_attached else node.ext_address
            groups.setdefault(key, []).append(node)
        return [self._outage(self.nodes[key], group) for key, group in groups.items()]

    def _outage(self, first: MeshNode, group: Sequence[MeshNode]) -> Outage:
        name, hosts = self.name(first.ext_address), [node.host for node in group if node.host]
        if taken := [node.ext_address for node in group if node is not first]:
            detail = f"{name} went {self.when(first)}, and took {self._some(taken)} with it"
            remedy = f"give {name} its power back, or put another mains-powered Thread device near it"
        else:
            cause = self.cause(first)
            detail = f"{name} is off the mesh: {cause[0].lower()}{cause[1:-1]}"
            check = "its battery" if first.sleepy else "its power"
            remedy = f"check {check} and range; `otbr-srpl forget HOST` drops a device that is gone for good"
        registered = any(self.facts_of(host).heard is not None for host in hosts)
        return {"hosts": hosts, "registered": registered, "detail": detail, "remedy": remedy}

    def _is_absent(self, node: MeshNode) -> bool:
        """An update since the survey missed it says that it is somewhere."""
        heard = self.facts_of(node.host).heard if node.host else None
        return node.standing == "absent" and bool(self.surveyed) and (heard or 0) <= node.noticed + 1

    def _absent(self) -> list[MeshNode]:
        absent = [node for node in self.nodes.values() if self._is_absent(node)]
        return sorted(absent, key=lambda node: (node.role == "child", self.name(node.ext_address).lower()))

    def _missed(self) -> list[MeshNode]:
        return [node for node in self._absent() if node.host and self.facts_of(node.host).wanted]

    # Weak points.

    @functools.cached_property
    def own_poor_link(self) -> Edge | None:
        best = self.graph.best_link_of(self.own) if self.own else None
        return best if best and best.is_poor else None

    def cut_off_by(self, router: bytes | None) -> list[bytes]:
        border_routers = [key for key, node in self.graph.nodes.items() if self._is_border_router(node)]
        return self.graph.cut_off_by(router, border_routers) if router else []

    def weak_points(self) -> Iterator[WeakPoint]:
        if edge := self.own_poor_link:
            other = edge.b if edge.a == self.own else edge.a
            detail = f"this router's best link, to {self.name(other)}, is near the noise{_signal(edge.rssi)}"
            remedy = "move its radio nearer to the mesh and away from USB 3 ports, or put a router between"
            yield _weak("own_link", [self.own or b"", other], detail, remedy)
        if self.channel_load is not None and self.channel_load >= BUSY_SHARE:
            detail = f"the channel is busy: {self.channel_load:.0%} of this router's frames found it taken"
            remedy = "move the radio away from Wi-Fi access points, or the mesh or Wi-Fi to another channel"
            yield _weak("busy_channel", [], detail, remedy)
        if not self.surveyed:
            return
        for router in self.graph.neighbours:
            if cut_off := self.cut_off_by(router):
                detail = f"without {self.name(router)}, {self._some(cut_off)} would be cut off"
                remedy = "keep it powered, or put another mains-powered Thread device near it"
                yield _weak("sole_router", [router, *cut_off], detail, remedy)
        for edge in self.graph.poor_links():
            if edge != self.own_poor_link:
                ends = f"{self.name(edge.a)} and {self.name(edge.b)}"
                detail = f"the link between {ends} is near the noise{_signal(edge.rssi)}"
                yield _weak("poor_link", [edge.a, edge.b], detail, "move one, or put a router between them")
        for router in self.graph.neighbours:
            if children := self.graph.only_children_of(router):
                detail = f"{self.name(router)} is the only parent seen so far of {self._some(children)}"
                remedy = "a parent cannot tell who else hears its child; switching it off for a while does"
                yield _weak("sole_parent", [router, *children], detail, remedy)

    # JSON.

    def node_views(self) -> list[MeshNodeView]:
        """Routers first."""
        views = [self._view(node) for node in self.graph.nodes.values()]
        return sorted(views, key=lambda view: (view["role"] == "child", view["name"].lower()))

    def link_views(self) -> list[MeshLinkView]:
        return [
            {
                "a": edge.a.hex(),
                "b": edge.b.hex(),
                "quality": edge.quality,
                "rssi": edge.rssi,
                "poor": edge.is_poor,
            }
            for edge in self.graph.edges
        ]

    def absent_views(self) -> list[AbsentNodeView]:
        return [
            {
                **self._view(node),
                "age": max(0, round(self.wall_time - node.since)),
                "cause": self.cause(node),
                "lost_with": node.lost_with.hex() if node.lost_with else None,
                "last_neighbour": self._last_neighbour(node),
            }
            for node in self._absent()
            if not node.host or self.facts_of(node.host).wanted
        ]

    def _last_neighbour(self, node: MeshNode) -> str | None:
        routers = {(each.partition, each.rloc16): key.hex() for key, each in self.graph.nodes.items()}
        best_first = sorted(node.hops, key=lambda hop: -hop.quality)
        return next(filter(None, (routers.get((node.partition, hop.rloc16)) for hop in best_first)), None)

    def _view(self, node: MeshNode) -> MeshNodeView:
        return {
            "ext_address": node.ext_address.hex(),
            "rloc16": f"0x{node.rloc16:04x}",
            "role": node.role,
            "border_router": self._is_border_router(node),
            "parent": node.parent.hex() if node.parent else None,
            "host": node.host,
            "alias": self.facts_of(node.host).alias if node.host else None,
            "name": self.name(node.ext_address),
            "ours": node.ext_address in self.ours,
            "this_router": node.ext_address == self.own,
            "sleepy": node.sleepy,
            "unnamed_children": node.unnamed_children,
            "other_parents": [parent.hex() for parent in node.parents if parent != node.parent],
        }

    def _is_border_router(self, node: MeshNode) -> bool:
        listed = node.is_attached and node.partition == self.partition and node.rloc16 in self.border_rloc16s
        return listed or node.ext_address in self.other_names

    def _some(self, nodes: Iterable[bytes]) -> str:
        return some(sorted(map(self.name, nodes), key=str.lower))


def some(names: Sequence[str]) -> str:
    if len(names) > _NAMED + 1:
        names = [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _signal(rssi: int | None) -> str:
    return "" if rssi is None else f" ({rssi} dBm)"


def _weak(kind: WeakKind, nodes: Iterable[bytes], detail: str, remedy: str) -> WeakPoint:
    return {"kind": kind, "nodes": [node.hex() for node in nodes], "detail": detail, "remedy": remedy}
