"""What `status` and `show` are told about advertising. Each serialises as it stands."""

from typing import Literal, NotRequired, TypedDict

from otbr_srpl.system.problem import Problem

Backend = Literal["auto", "avahi", "builtin", "off"]
NameState = Literal["advertised", "probing", "stale", "conflict"]


class HostStatus(TypedDict):
    state: NameState | Literal["waiting", "off"]
    addresses: list[str]  # Those on the LAN.
    conflict_with: str | None
    problem: Problem | None


class Conflict(TypedDict):
    name: str
    address: str


class Summary(TypedDict):
    hosts: dict[NameState, int]
    conflicts: list[Conflict]


class AvahiCounts(TypedDict):
    connections: int
    entry_groups: int
    pending: int
    calls: int


class CopyCounts(TypedDict):
    hosts: int  # Those that other routers advertise for the mesh.
    answering: int  # Of those, while their routers are silent.


class MdnsStatus(Summary):
    backend: Backend  # Never "auto".
    answering: Literal["avahi", "builtin"] | None
    problem: Problem | None
    interfaces: list[str]
    warnings: list[Problem]
    hears_others: bool
    unicast_queries: bool
    dropped_queries: int
    avahi: AvahiCounts | None
    copies: NotRequired[CopyCounts]
