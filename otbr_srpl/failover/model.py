"""What a router knows of itself, and what it tells its partners."""

from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv6Network

from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr.levers import Preference


class Condition(IntEnum):
    """Whether a router can route, in its own judgement. The numbers are on the wire."""

    READY = 0
    STARTING = 1  # Attached, but hosts and devices may not have heard of its routes yet.
    SETTLING = 2  # They have, but it may not have links to all of its neighbours yet.
    NO_MESH = 3
    NO_LAN = 4
    APART = 5  # In the smaller part of a split mesh.


# Those that can carry traffic, the best first.
ABLE = (Condition.READY, Condition.SETTLING, Condition.STARTING)


class Role(IntEnum):
    """The numbers are on the wire."""

    DETACHED = 0
    CHILD = 1
    ROUTER = 2
    LEADER = 3


class RollCall(IntEnum):
    """Whether to have all devices show themselves. Of two orders, the greater covers both."""

    NONE = 0
    IF_ANY_IS_MISSED = 1
    REGARDLESS = 2


@dataclass(frozen=True, slots=True)
class MeshView:
    """The mesh as this router's agent sees it."""

    network: bytes | None = None  # The extended PAN ID.
    role: Role = Role.DETACHED
    rloc16: int | None = None
    partition_id: int | None = None
    leader_rloc16: int | None = None
    data: NetworkData = field(default_factory=NetworkData)

    @property
    def attached(self) -> bool:
        return self.role is not Role.DETACHED


@dataclass(frozen=True, slots=True)
class Partner:
    """A router that runs otbr-srpl in our zone, as replication knows it."""

    name: str
    synchronised: bool = True
    rloc16: int | None = None


@dataclass(frozen=True, slots=True)
class Standing:
    """All that partners base their decisions on."""

    name: str
    condition: Condition = Condition.NO_MESH
    role: Role = Role.DETACHED
    rloc16: int | None = None
    partition_id: int | None = None
    steers: bool = True  # Its agent lets it set the preference of its routes.
    carrying: bool = False
    lan_preference: Preference | None = None  # None is the agent's own choice.
    draining: bool = False
    leaving: bool = False  # Its service is stopping.
    takes_leadership: bool = False
    prefix: IPv6Network | None = None  # The one that it holds for the mesh's.
    yielded: bool = False  # It has left that prefix to the other part of a split mesh.
    reach: int | None = None  # How many nodes answer it, counted only while the mesh seems split.
    stale: Preference | None = None  # The highest that it has itself heard from a partner that has failed.

    @property
    def attached(self) -> bool:
        return self.role is not Role.DETACHED

    @property
    def willing(self) -> bool:
        return not (self.draining or self.leaving)

    @property
    def serves(self) -> bool:
        """Traffic that reaches it arrives, and will go on arriving."""
        return self.condition is Condition.READY and self.willing
