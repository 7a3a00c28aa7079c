"""The types of `mesh --json`, and of its summary in `status`."""

from typing import Literal, TypedDict

from otbr_srpl._topology.model import Role

WeakKind = Literal["sole_router", "sole_parent", "poor_link", "own_link", "busy_channel"]


class MeshNodeView(TypedDict):
    ext_address: str
    rloc16: str
    role: Role
    border_router: bool
    parent: str | None
    host: str | None
    alias: str | None
    name: str  # What people call it: its alias, its host name, a router's name, or its address.
    ours: bool  # It runs this service.
    this_router: bool
    sleepy: bool
    unnamed_children: int  # A router before Thread 1.3.1 tells only how many it has.
    other_parents: list[str]  # Those that it has had before.


class AbsentNodeView(MeshNodeView):
    age: int  # Seconds since it went.
    cause: str
    lost_with: str | None  # The router whose going took it along.
    last_neighbour: str | None  # Of those that are attached, the router that it had its best link to.


class MeshLinkView(TypedDict):
    a: str
    b: str  # The parent, if `a` is a child.
    quality: int
    rssi: int | None
    poor: bool


class WeakPoint(TypedDict):
    kind: WeakKind
    nodes: list[str]  # The first is the one that it is about.
    detail: str
    remedy: str


class Outage(TypedDict):
    """Devices that are missing for one cause."""

    hosts: list[str]
    registered: bool  # Controllers are still sent to one of them.
    detail: str
    remedy: str


class MeshStatus(TypedDict):
    surveyed: bool  # The map is up to date.
    surveyor: str | None
    problem: str | None  # Why it is not.
    routers: int
    children: int
    detached_hosts: int
    outages: list[Outage]
    weak_points: list[WeakPoint]
    on_poor_link: bool
    cut_off_without_us: list[str]
    only_our_children: list[str]
    missed_change: str | None  # A router that has a later dataset, while this router is not with it.
    frames: int  # Spent by this router since its start, as reckoned from the hops.


class MeshReport(TypedDict):
    network_name: str | None
    channel: int | None
    surveyed: bool
    surveyor: str | None
    problem: str | None
    nodes: list[MeshNodeView]
    links: list[MeshLinkView]
    absent: list[AbsentNodeView]
    weak_points: list[WeakPoint]
