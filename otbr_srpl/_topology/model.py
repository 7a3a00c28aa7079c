"""A node of the mesh, and a router of ours, as partners share them. Times are the wall clock's."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from otbr_srpl.thread.packet.packing import Cursor, PacketError

Role = Literal["leader", "router", "child"]
# "unknown": it is not where it was, and may be behind a router that does not name its children.
Standing = Literal["attached", "absent", "unknown"]

MAX_PARENTS = 4
MAX_HOST_NAME = 100
POOR_RSSI = -90  # Ten dB above the noise, where Thread's link quality 1 begins.

_MAX_LINKS = 32
_NODE = struct.Struct("!HBB??BIIII")
_LINK = struct.Struct("!Bb")
_STATION = struct.Struct("!8s?IB?Q")
_NO_RSSI = 127


class Hop(NamedTuple):
    """A link to a router, as one end has it."""

    rloc16: int
    quality: int
    rssi: int | None = None

    @property
    def is_poor(self) -> bool:
        return self.quality == 1 or (self.rssi is not None and self.rssi <= POOR_RSSI)


@dataclass(frozen=True, slots=True)
class MeshNode:
    """One that is not attached is as it last was."""

    ext_address: bytes
    rloc16: int
    role: Role
    partition: int = 0
    hops: tuple[Hop, ...] = ()  # A router's neighbours, or a child's parent.
    parents: tuple[bytes, ...] = ()  # Those that it has had, the latest last.
    sleepy: bool = False
    unnamed_children: int = 0
    host: str | None = None
    standing: Standing = "attached"
    since: int = 0  # When it came or went, as nearly as that is known.
    dated: bool = False  # False if nobody was looking then, so that it was at some time before `since`.
    noticed: int = 0  # When the survey found that out.
    first_seen: int = 0
    lost_with: bytes | None = None  # The router whose going took it along.

    @property
    def parent(self) -> bytes | None:
        return self.parents[-1] if self.role == "child" and self.parents else None

    @property
    def is_attached(self) -> bool:
        return self.standing == "attached"

    def to_wire(self) -> bytes:
        head = _NODE.pack(
            self.rloc16,
            get_args(Role).index(self.role),
            get_args(Standing).index(self.standing),
            self.sleepy,
            self.dated,
            min(self.unnamed_children, 255),
            self.partition,
            *(moment & 0xFFFFFFFF for moment in (self.since, self.noticed, self.first_seen)),
        )
        hops = b"".join(
            _LINK.pack(hop.rloc16 >> 8 & 0xFC | hop.quality, _NO_RSSI if hop.rssi is None else hop.rssi)
            for hop in self.hops[:_MAX_LINKS]
        )
        fields = hops, b"".join(self.parents), self.lost_with or b"", (self.host or "").encode()
        return head + b"".join(bytes([len(field)]) + field for field in fields)

    @classmethod
    def from_wire(cls, ext_address: bytes, data: bytes) -> MeshNode:
        """Raises `PacketError`. What follows the known fields is a later version's."""
        cursor = Cursor(data)
        rloc16, role, standing, sleepy, dated, unnamed, partition, *times = _NODE.unpack(
            cursor.take(_NODE.size)
        )
        hops, parents, lost_with, host = (cursor.take(cursor.number()) for _ in range(4))
        if (
            max(role, standing) > 2
            or len(hops) % _LINK.size
            or len(parents) % 8
            or len(lost_with) not in (0, 8)
        ):
            raise PacketError("not a node")
        since, noticed, first_seen = times
        return cls(
            ext_address=ext_address,
            rloc16=rloc16,
            role=get_args(Role)[role],
            partition=partition,
            hops=tuple(
                Hop((bits & 0xFC) << 8, bits & 3, None if rssi == _NO_RSSI else rssi)
                for bits, rssi in _LINK.iter_unpack(hops)
            ),
            parents=tuple(parents[start : start + 8] for start in range(0, len(parents), 8)),
            sleepy=sleepy,
            unnamed_children=unnamed,
            host=host.decode(errors="replace") or None,
            standing=get_args(Standing)[standing],
            since=since,
            dated=dated,
            noticed=noticed,
            first_seen=first_seen,
            lost_with=lost_with or None,
        )


@dataclass(frozen=True, slots=True)
class Station:
    """What a router that runs this service tells its partners of its own place."""

    ext_address: bytes
    partition: int | None  # None while it is detached.
    aptitude: int = 0  # For the survey: 0 if it cannot ask, and the highest does.
    surveying: bool = False  # The nodes of its partition are up to date.
    active_timestamp: int = 0

    def to_wire(self) -> bytes:
        attached = self.partition is not None
        return _STATION.pack(
            self.ext_address,
            attached,
            self.partition or 0,
            self.aptitude,
            self.surveying,
            self.active_timestamp,
        )

    @classmethod
    def from_wire(cls, data: bytes) -> Station:
        """Raises `PacketError`."""
        fields = _STATION.unpack(Cursor(data).take(_STATION.size))
        ext_address, attached, partition, aptitude, surveying, timestamp = fields
        return cls(ext_address, partition if attached else None, aptitude, surveying, timestamp)
