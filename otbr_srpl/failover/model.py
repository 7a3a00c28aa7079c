"""What a router knows of itself, and what it tells its partners."""

from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, IPv6Network

from otbr_srpl.failover._states import ABLE, Condition
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.otbr._routing_settings import Preference


class Role(IntEnum):
    """The numbers are on the wire."""

    DETACHED = 0
    CHILD = 1
    ROUTER = 2
    LEADER = 3


class Handicap(IntEnum):
    """What speaks against a router's path. Of routers that work, the least carries. On the wire too."""

    NONE = 0
    UNPROVEN = 1  # No test has shown that its host forwards.
    POOR_LINK = 2  # To the mesh.
    LOSSY_LAN = 3


class Sweep(IntEnum):
    """Whether to ping all nodes, so that the agent learns where they are. Of two, the greater covers both."""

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
    addresses: frozenset[IPv4Address | IPv6Address] = frozenset()
    trusted: bool = True  # If not, it is believed only when it has shown itself on the mesh.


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
    # Version 0.2 tells none of these.
    handicap: Handicap = Handicap.UNPROVEN
    specific: int | None = None  # The length of the specific routes that it advertises.
    stale_specific: int | None = None  # As `stale`: the longest.
    takes_specific: bool = (
        False  # A partner's specific routes do not mislead its host, and it can outrank them.
    )

    @property
    def attached(self) -> bool:
        return self.role is not Role.DETACHED

    @property
    def willing(self) -> bool:
        return not (self.draining or self.leaving)

    @property
    def has_way_out(self) -> bool:
        """Devices may reply through it, as they would through a stock router."""
        is_lossy = self.condition is Condition.DEGRADED and self.handicap is Handicap.LOSSY_LAN
        return self.condition in ABLE and self.willing and not is_lossy

    @property
    def serves(self) -> bool:
        """Traffic that reaches it arrives, and will go on arriving."""
        return self.condition is Condition.READY and self.willing
