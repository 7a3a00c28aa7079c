"""What routers tell of the mesh (Thread 1.4, 10.11), in the same types whichever link has asked.

Only routers are asked, so no sleepy device ever gets a frame.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv6Address

from otbr_srpl.thread.link import LinkError

_ROUTER_BITS = 0xFC00
_NO_RSSI = 127


class UnsupportedError(LinkError):
    """The firmware or the agent does not let us ask other nodes."""


@dataclass(frozen=True, slots=True)
class ChildSlot:
    """An entry of the Child Table TLV, which every router has. It does not say who the child is."""

    rloc16: int
    quality: int
    sleepy: bool
    full: bool  # A full Thread device, which does not tell its parent its addresses.


@dataclass(frozen=True, slots=True)
class RouterAnswer:
    rloc16: int
    ext_address: bytes
    links: Mapping[int, int]  # The quality, 1 to 3, by the neighbouring router's RLOC16.
    children: tuple[ChildSlot, ...]
    addresses: tuple[IPv6Address, ...] | None = None  # None if they were not asked for.


@dataclass(frozen=True, slots=True)
class Neighbour:
    """A Child TLV or a Router Neighbor TLV. Routers before Thread 1.3.1 have neither."""

    rloc16: int
    ext_address: bytes
    rssi: int | None
    connected_for: int  # Seconds, as are the next two, which only a child has.
    age: int = 0
    timeout: int = 0


@dataclass(frozen=True, slots=True)
class ParentLink:
    ext_address: bytes
    quality: int
    rssi: int | None


@dataclass(frozen=True, slots=True)
class OwnRadio:
    """What this node knows without a frame."""

    ext_address: bytes
    transmissions: int  # Both count up from some start.
    cca_failures: int
    parent: ParentLink | None = None  # Only from a link that cannot ask the parent.


class Diagnostics(ABC):
    """A question that a router does not answer gives None. `LinkError` says that we could not ask."""

    frames_per_router = 2  # Of a sweep, for a router one hop away.

    @property
    def is_free(self) -> bool:
        """False while a question would disturb someone."""
        return True

    @abstractmethod
    async def own_radio(self) -> OwnRadio: ...

    async def sweep(self, with_addresses: bool) -> list[RouterAnswer]:
        """Ask every router of the partition."""
        raise UnsupportedError

    async def answers(self, router: int) -> bool:
        """The cheapest sign of life."""
        raise UnsupportedError

    async def children(self, router: int) -> list[Neighbour] | None:
        raise UnsupportedError

    async def child_addresses(self, router: int) -> dict[int, tuple[IPv6Address, ...]] | None:
        """By the child's RLOC16."""
        raise UnsupportedError

    async def full_child_addresses(self, child: int) -> tuple[IPv6Address, ...] | None:
        """Of a full Thread device, which never sleeps."""
        raise UnsupportedError

    async def neighbours(self, router: int) -> list[Neighbour] | None:
        raise UnsupportedError


def router_of(rloc16: int) -> int:
    return rloc16 & _ROUTER_BITS


def known_rssi(rssi: int) -> int | None:
    return rssi if -128 <= rssi < _NO_RSSI else None
