"""A survey's picture set against the map as it was: who has come, moved or gone, and with whom."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv6Address

from otbr_srpl._topology.model import MAX_HOST_NAME, MAX_PARENTS, Hop, MeshNode, Role
from otbr_srpl._topology.survey import Picture, Sighted
from otbr_srpl._topology.weak_points import Graph
from otbr_srpl.thread._diagnostics import router_of

MAX_NODES = 600
KEEP_HOSTS = 30 * 86400  # After it has gone, as long as `list --all` has it.
KEEP_OTHERS = 86400

_RSSI_STEP = 4  # A smaller change is not worth a write to every partner's disk.
_STRANGER_WINDOW = 600.0

HostFinder = Callable[[bytes, Sequence[IPv6Address]], str | None]


@dataclass(frozen=True, slots=True)
class Vantage:
    partition: int
    leader: int | None  # Its RLOC16.
    others: Collection[int]  # The partitions that partners survey.
    now: float
    wall_time: float
    watched: bool  # An earlier picture of this survey has been taken.

    def wall(self, moment: float) -> int:
        return round(self.wall_time - (self.now - moment))


def revise(
    known: Mapping[bytes, MeshNode], picture: Picture, vantage: Vantage, find_host: HostFinder
) -> dict[bytes, MeshNode]:
    """The whole map as it is now."""
    nodes = dict(known)
    for ext_address, sighted in picture.nodes.items():
        nodes[ext_address] = _seen(known.get(ext_address), sighted, vantage, find_host)
    missing = [
        node
        for node in known.values()
        if node.is_attached and node.ext_address not in picture.nodes and node.partition not in vantage.others
    ]
    culprits = _culprits(known, {node.ext_address for node in missing})
    for node in missing:
        nodes[node.ext_address] = _missed(node, culprits.get(node.ext_address), picture, vantage)
    return _pruned(nodes, vantage.wall_time)


def _seen(old: MeshNode | None, sighted: Sighted, vantage: Vantage, find_host: HostFinder) -> MeshNode:
    now = vantage.wall(vantage.now)
    role: Role = "child" if sighted.parent else "leader" if sighted.rloc16 == vantage.leader else "router"
    node = old or MeshNode(sighted.ext_address, sighted.rloc16, role, standing="unknown", first_seen=now)
    if not node.is_attached:
        exact = sighted.attached_at is not None
        since = now if sighted.attached_at is None else vantage.wall(sighted.attached_at)
        node = replace(node, since=max(since, node.since), dated=exact or vantage.watched, noticed=now)
    parents = node.parents
    if sighted.parent:
        parents = (*(each for each in parents if each != sighted.parent), sighted.parent)[-MAX_PARENTS:]
    host = find_host(sighted.ext_address, sighted.addresses)
    return replace(
        node,
        rloc16=sighted.rloc16,
        role=role,
        partition=vantage.partition,
        hops=tuple(_steadied(hop, node.hops) for hop in sighted.hops),
        parents=parents,
        sleepy=sighted.sleepy,
        unnamed_children=sighted.unnamed_children,
        host=host if host and len(host.encode()) <= MAX_HOST_NAME else node.host,
        standing="attached",
        lost_with=None,
    )


def _steadied(hop: Hop, before: Sequence[Hop]) -> Hop:
    old = next((each for each in before if each[:2] == hop[:2]), None)
    if old is None or old.rssi is None:
        return hop
    return old if hop.rssi is None or abs(hop.rssi - old.rssi) < _RSSI_STEP else hop


def _missed(node: MeshNode, culprit: bytes | None, picture: Picture, vantage: Vantage) -> MeshNode:
    left_at = picture.left_at.get(node.ext_address)
    behind_mute = node.partition == vantage.partition and router_of(node.rloc16) in picture.mute
    stranger = node.role == "child" and vantage.now < picture.stranger_at + _STRANGER_WINDOW
    return replace(
        node,
        standing="unknown" if behind_mute or stranger else "absent",
        since=max(node.since, vantage.wall(vantage.now if left_at is None else left_at)),
        dated=left_at is not None,
        noticed=vantage.wall(vantage.now),
        lost_with=culprit,
    )


def _culprits(known: Mapping[bytes, MeshNode], missing: set[bytes]) -> dict[bytes, bytes]:
    """For each node that lay behind missing routers, the one of those that was nearest to us."""
    graph = Graph(known)
    lost = sorted(missing & graph.neighbours.keys())
    frontier = [router for router in lost if graph.neighbours[router] - missing]
    culprits = {router: router for router in frontier}
    for router in frontier:
        for behind in sorted(graph.neighbours[router] & missing - culprits.keys()):
            culprits[behind] = culprits[router]
            frontier.append(behind)
    for ext_address in missing:
        parent = known[ext_address].parent
        if parent in missing and parent is not None:
            culprits[ext_address] = culprits.get(parent, parent)
    return {node: culprit for node, culprit in culprits.items() if node != culprit}


def _pruned(nodes: Mapping[bytes, MeshNode], wall_time: float) -> dict[bytes, MeshNode]:
    """Without those that are long gone, or whose host now has another extended address."""
    hosts = {node.host for node in nodes.values() if node.is_attached and node.host}
    blamed = {node.lost_with for node in nodes.values()}

    def is_kept(node: MeshNode) -> bool:
        keep = KEEP_HOSTS if node.host or node.ext_address in blamed else KEEP_OTHERS
        return node.is_attached or (node.host not in hosts and wall_time < node.noticed + keep)

    kept = sorted(filter(is_kept, nodes.values()), key=lambda node: (not node.is_attached, -node.noticed))
    return {node.ext_address: node for node in kept[:MAX_NODES]}
