"""The one interface behind which an RCP, an NCP and otbr-agent all look alike.

A link reports what it knows of the mesh, keeps a given set of entries in Network Data, and carries UDP.
It decides nothing: which entries to publish is the policy's business.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network
from typing import Literal, Protocol

LinkKind = Literal["rcp", "ncp", "otbr", "none"]
Progress = Callable[[str], None]

THREAD_ENTERPRISE_NUMBER = 44970


class LinkError(Exception):
    """A link cannot do what was asked. The message is for the user, names the remedy, and holds no secret."""


@dataclass(frozen=True, slots=True)
class LinkState:
    """What a link knows at one moment. It holds no secret."""

    attached: bool = False
    role: str = "disabled"  # disabled, detached, child, router or leader
    network_name: bytes | None = None
    extended_pan_id: bytes | None = None
    mesh_local_prefix: IPv6Network | None = None
    channel: int | None = None
    pan_id: int | None = None
    partition_id: int | None = None
    rloc16: int | None = None
    network_data: bytes = b""  # The leader's full Network Data, as TLVs.
    eui64: bytes | None = None
    firmware: str | None = None
    can_publish: bool = True  # False if the firmware cannot add services.
    holds_dns_port: bool = False  # True if the firmware or agent keeps UDP port 53 from us.
    problem: str | None = None  # Why the link is not working, for the user.
    leader_rloc16: int | None = None
    # Only otbr-agent tells these two.
    active_timestamp: int | None = None
    extended_address: bytes | None = None


@dataclass(frozen=True, slots=True)
class ServiceEntry:
    """A Network Data service of Thread's enterprise number, with this node as its (stable) server."""

    service_data: bytes
    server_data: bytes = b""


@dataclass(frozen=True, slots=True)
class Datagram:
    source: IPv6Address
    source_port: int
    destination: IPv6Address
    destination_port: int
    payload: bytes

    def reply(self, payload: bytes) -> Datagram:
        """The answer, from the address and port that were written to: clients' sockets are connected."""
        return Datagram(self.destination, self.destination_port, self.source, self.source_port, payload)


@dataclass(frozen=True, slots=True)
class FoundNetwork:
    network_name: bytes
    extended_pan_id: bytes
    pan_id: int
    channel: int
    rssi: int
    joinable: bool | None  # A commissioner is admitting joiners. None if the link cannot tell.


class LinkListener(Protocol):
    def link_changed(self, state: LinkState) -> None:
        """The link's state is now `state`."""

    def datagram_received(self, datagram: Datagram) -> None:
        """UDP arrived for one of this node's addresses, on a port that Thread itself does not use."""


class Link(ABC):
    kind: LinkKind
    state: LinkState
    device: str | None = None  # The serial port or network interface in use.

    @abstractmethod
    async def run(self) -> None:
        """Attach with the remembered credentials and stay attached, until cancelled."""

    @abstractmethod
    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        """Make `entries` this node's services, now and after every re-attachment, retrying as needed."""

    @abstractmethod
    async def withdraw(self) -> None:
        """Take this node's services out of Network Data before a stop, waiting at most a few seconds."""

    @abstractmethod
    def send(self, datagram: Datagram) -> None:
        """Send UDP into the mesh, or drop it while detached."""

    @abstractmethod
    async def join_dataset(self, dataset: bytes) -> None:
        """Remember an active operational dataset (complete TLVs) and start attaching with it.

        When this returns, `state` is no longer that of an attachment to another network.
        """

    async def active_dataset(self) -> bytes | None:
        """The TLVs that `join_dataset` would replace, or None without a network."""
        return None

    def surrender(self) -> None:  # noqa: B027 (only a link with a radio of its own has anything to do)
        """Before `run` is cancelled: otbr-agent may have taken the radio, which must hear no more from us."""

    def keep_registrar_off(self, wanted: bool) -> None:  # noqa: B027 (only otbr-agent has one)
        """Keep the node's own SRP server off even without entries of ours, so that no device picks it."""

    async def is_alone(self) -> bool:
        """Whether this node has no neighbour. One that can lead "attaches" to itself with any key."""
        return False

    @abstractmethod
    async def join_pskd(self, pskd: str, timeout: float, progress: Progress) -> None:
        """Be commissioned. On failure raise `LinkError` and leave the old network in place."""

    @abstractmethod
    async def scan(self) -> list[FoundNetwork]:
        """List the networks in range."""

    @abstractmethod
    async def leave(self) -> None:
        """Detach and forget the credentials."""
