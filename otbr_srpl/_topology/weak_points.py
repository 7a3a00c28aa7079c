"""The map as a graph, and what would break it."""

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from otbr_srpl._topology.model import Hop, MeshNode
from otbr_srpl.thread._diagnostics import OwnRadio

BUSY_SHARE = 0.1

_SAMPLES = 30
_ENOUGH_TRANSMISSIONS = 50


class Edge(NamedTuple):
    """A link in its worse direction. `b` is the parent if `a` is a child."""

    a: bytes
    b: bytes
    quality: int
    rssi: int | None

    @property
    def is_poor(self) -> bool:
        return Hop(0, self.quality, self.rssi).is_poor


class Graph:
    """Of the attached nodes."""

    def __init__(self, nodes: Mapping[bytes, MeshNode]) -> None:
        self.nodes = {key: node for key, node in sorted(nodes.items()) if node.is_attached}
        routers = {(n.partition, n.rloc16): key for key, n in self.nodes.items() if n.role != "child"}
        self.neighbours: dict[bytes, set[bytes]] = {key: set() for key in routers.values()}
        self.children: dict[bytes, list[bytes]] = {key: [] for key in routers.values()}
        edges: dict[tuple[bytes, bytes], Edge] = {}
        for key, node in self.nodes.items():
            for hop in node.hops:
                other = node.parent or routers.get((node.partition, hop.rloc16))
                if other not in self.neighbours or other is None or other == key:
                    continue
                if node.parent:
                    self.children[other].append(key)
                    edges[key, other] = Edge(key, other, hop.quality, hop.rssi)
                elif key in self.neighbours and _hears(self.nodes[other], node):
                    self.neighbours[key].add(other)
                    self.neighbours[other].add(key)
                    ends = min(key, other), max(key, other)
                    edges[ends] = _worse(Edge(*ends, hop.quality, hop.rssi), edges.get(ends))
        self.edges = list(edges.values())

    def cut_off_by(self, router: bytes, border_routers: Collection[bytes]) -> list[bytes]:
        """The routers, with their children, that reach a border router only through this one.

        Without another border router, they are those outside the largest part that it would leave. That the
        only border router cuts off everyone is not the mesh's weakness.
        """
        if router not in self.neighbours or list(border_routers) == [router]:
            return []
        rest = _reached([router], self.neighbours) - {router}
        safe = _reached(rest.intersection(border_routers), self.neighbours, without=router)
        if not safe:
            parts = (
                _reached([start], self.neighbours, without=router)
                for start in sorted(self.neighbours[router])
            )
            safe = max(parts, key=len, default=set())
        return [node for lost in sorted(rest - safe) for node in (lost, *self.children[lost])]

    def only_children_of(self, router: bytes) -> list[bytes]:
        """Those that have never been seen on another parent."""
        return [child for child in self.children.get(router, ()) if len(self.nodes[child].parents) == 1]

    def poor_links(self) -> list[Edge]:
        """Those that traffic has no good way around."""
        good: dict[bytes, set[bytes]] = {key: set() for key in self.nodes}
        for edge in self.edges:
            if not edge.is_poor:
                good[edge.a].add(edge.b)
                good[edge.b].add(edge.a)
        parts: dict[bytes, bytes] = {}
        for key in good:
            if key not in parts:
                parts |= dict.fromkeys(_reached([key], good), key)
        best: dict[frozenset[bytes], Edge] = {}
        for edge in sorted(self.edges, key=_strength):
            if parts[edge.a] != parts[edge.b]:
                best[frozenset((parts[edge.a], parts[edge.b]))] = edge
        return list(best.values())

    def best_link_of(self, node: bytes) -> Edge | None:
        """To another router."""
        edges = [
            edge for edge in self.edges if edge.a == node or (edge.b == node and edge.a in self.neighbours)
        ]
        return max(edges, key=_strength, default=None)


class ChannelLoad:
    """How often this radio has lately given up a frame because the channel was never clear."""

    def __init__(self) -> None:
        self._samples: deque[OwnRadio] = deque(maxlen=_SAMPLES)

    def add(self, radio: OwnRadio) -> None:
        if self._samples and radio.transmissions < self._samples[-1].transmissions:
            self._samples.clear()  # The counters have started again.
        self._samples.append(radio)

    @property
    def share(self) -> float | None:
        if not self._samples:
            return None
        first, last = self._samples[0], self._samples[-1]
        transmissions = last.transmissions - first.transmissions
        if transmissions < _ENOUGH_TRANSMISSIONS:
            return None
        return min(1.0, max(0, last.cca_failures - first.cca_failures) / transmissions)


def _reached(
    starts: Iterable[bytes], neighbours: Mapping[bytes, set[bytes]], without: bytes = b""
) -> set[bytes]:
    reached = set(starts)
    queue = list(reached)
    for node in queue:
        found = neighbours[node] - reached - {without}
        reached |= found
        queue += found
    return reached


def _hears(router: MeshNode, other: MeshNode) -> bool:
    """A router also lists one that it hears and cannot reach. That is no link."""
    return any(hop.rloc16 == other.rloc16 for hop in router.hops)


def _worse(edge: Edge, other: Edge | None) -> Edge:
    if other is None:
        return edge
    rssi = min((each.rssi for each in (edge, other) if each.rssi is not None), default=None)
    return edge._replace(quality=min(edge.quality, other.quality), rssi=rssi)


def _strength(edge: Edge) -> tuple[bool, int, int]:
    return not edge.is_poor, edge.quality, -128 if edge.rssi is None else edge.rssi
