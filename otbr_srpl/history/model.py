"""What the history holds. Times are the wall clock's, since they must outlast a reboot."""

from dataclasses import dataclass
from typing import Literal

# Why a host is no longer served.
Fate = Literal["expired", "removed", "forgotten", "moved"]
FATES: dict[Fate, str] = {
    "expired": "its lease ended",
    "removed": "it removed itself",
    "forgotten": "it was forgotten",
    "moved": "its services moved to another host",
}


@dataclass(frozen=True, slots=True)
class Event:
    number: int  # Rises with each event. It gives the order, whatever the clock did.
    time: float
    kind: str
    host: str | None  # None for an event of the router or the mesh.
    detail: str
    count: int = 1  # A refusal that repeats is one event; `time` is that of the latest.
    approximate: bool = False  # The clock was not synchronised.


@dataclass(frozen=True, slots=True)
class Departure:
    """A host as it last was. The registry drops its addresses with the lease, and the rest with its name."""

    name: str
    fate: Fate
    heard: float
    addresses: tuple[str, ...]
    instances: tuple[str, ...]
    source: str
    replicated: bool
    key: str  # The KEY record's data, in hex.
    due: float = 0.0  # When its renewal should have come, or 0 if that is not known.


@dataclass(frozen=True, slots=True)
class Return:
    """Takes back a departure."""

    name: str


Record = Event | Departure | Return
