"""The state of the names that we want to advertise."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from otbr_srpl.mdns.records import RecordSet
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import Name


class State(Enum):
    PROBING = auto()  # Asking the link. A name that was published stays so until it has lost.
    HELD = auto()  # Won. It is published once its host's name is, too.
    STALE = auto()  # The device has registered elsewhere since. Lasts until it renews here.
    CONFLICT = auto()  # Someone else has the name. Probed again from time to time.
    LEAVING = auto()  # Removed here, and asking whether another proxy still serves it.
    GOODBYE = auto()  # None does.
    GONE = auto()  # No longer ours, or never was: another of our own claims has the name.


@dataclass(slots=True, eq=False)
class Claim:
    """A host and its service instances."""

    key: Name
    checksum: int | None  # None for the router's own services, which go without TSR.
    secondhand: bool = False  # From a partner or the disk: the link may know of it already.
    entries: list[Entry] = field(default_factory=list)  # The host's name first.


@dataclass(slots=True, eq=False)
class Entry:
    """One owner name."""

    claim: Claim
    data: RecordSet
    received: float
    state: State = State.GONE
    published: bool = False
    due: float | None = None
    left: int = 0  # Probes, announcements or goodbyes still to send.

    probed: bool = False  # We sent a probe in this round.
    followed: int = 0  # How often this round has waited for a partner's probes.
    doubted: float | None = None  # When other data was first heard in this round.
    contradicted: float = -math.inf  # When it was last heard.
    confirming: bool = False  # Other data that is heard now is a conflict.

    announced: float = -math.inf
    changed: float = -math.inf  # When records were last taken away.
    retired: tuple[Record, ...] = ()  # What caches may still have, and should not.

    rival: Address | None = None  # Who has the name, or the newer registration.
    conflicts: int = 0  # In a row.
    superseded: bool = False  # Stale, and the newer registration is known to say something else.
    disputes: int = 0  # Rounds spent on different data of nearly the same time.
    dispute_due: float = -math.inf

    echoes: int = 0  # How often in a row our own old records have outlasted our announcements.
    echoed: float = -math.inf  # When they last did.

    ceded: bool = False  # Left to a registrar without TSR: stale, or probing to see if that still has it.
