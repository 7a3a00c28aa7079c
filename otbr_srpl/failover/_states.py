"""The states of this router and of each other border router, and all transitions between them.

This router judges itself (`Condition`), and tells its partners four times a second. Of every other router it
keeps a `Verdict`, whether that runs the service or not. Missing heartbeats prove nothing, since the service
may be restarting or its Pi busy. So the router is then probed on the LAN. If that fails too, traffic moves,
which is harmless if we are wrong. Only then is it pinged through the mesh, which tells a death from a broken
LAN. A router that does not run the service is one that never sends a heartbeat.

An event that a state's row does not list leaves the state as it is.
"""

from collections.abc import Mapping
from enum import Enum, IntEnum, StrEnum, auto


class Condition(IntEnum):
    """Whether a router can route, in its own judgement. The numbers are on the wire."""

    READY = 0
    STARTING = 1  # Attached, but hosts and devices may not have heard of its routes yet.
    SETTLING = 2  # They have, but it may not have links to all of its neighbours yet.
    NO_MESH = 3
    NO_LAN = 4
    APART = 5  # In the smaller part of a split mesh.
    BLOCKED = 6  # Its host does not forward.
    DEGRADED = 7  # It works, but a partner has a better path.


class OwnEvent(Enum):
    DETACHED = auto()
    LAN_LOST = auto()
    DROPS_PACKETS = auto()
    SPLIT_OFF = auto()
    ROUTE_NEW = auto()  # No fault, but its route is not in Network Data, or has only just arrived.
    ROUTE_ADVERTISED = auto()
    LINKED = auto()  # To all its neighbours; or it carries the traffic already.
    OUTCLASSED = auto()


_FAULTS = {
    OwnEvent.DETACHED: Condition.NO_MESH,
    OwnEvent.LAN_LOST: Condition.NO_LAN,
    OwnEvent.DROPS_PACKETS: Condition.BLOCKED,
    OwnEvent.SPLIT_OFF: Condition.APART,
    OwnEvent.ROUTE_NEW: Condition.STARTING,
}
_LINKED = {OwnEvent.LINKED: Condition.READY, OwnEvent.OUTCLASSED: Condition.DEGRADED}
_RISING = {**_FAULTS, **_LINKED, OwnEvent.ROUTE_ADVERTISED: Condition.SETTLING}

OWN_TRANSITIONS: Mapping[Condition, Mapping[OwnEvent, Condition]] = {
    Condition.NO_MESH: _RISING,
    Condition.NO_LAN: _RISING,
    Condition.BLOCKED: _RISING,
    Condition.APART: _RISING,
    Condition.STARTING: _RISING,
    Condition.SETTLING: {**_FAULTS, **_LINKED},
    Condition.READY: {**_FAULTS, **_LINKED},
    Condition.DEGRADED: {**_FAULTS, **_LINKED},
}

# Those that can carry traffic, by rank. Version 0.2 is told SETTLING for DEGRADED, so they rank alike.
RANKS = {Condition.READY: 0, Condition.SETTLING: 1, Condition.DEGRADED: 1, Condition.STARTING: 2}
ABLE = tuple(RANKS)
# Those in which the agent's advertisements reach the LAN, so that it can take a preference back.
ADVERTISING = (Condition.READY, Condition.SETTLING, Condition.DEGRADED, Condition.APART, Condition.BLOCKED)


class Verdict(StrEnum):
    """What this router holds of another."""

    UNKNOWN = "unknown"
    PASSIVE = "passive"  # It routes nothing, as a partner with only a dongle. It is left alone.
    HEARD = "alive"
    QUIET = "quiet"  # Its host lives, and its last heartbeat still stands.
    UNMANAGED = "unmanaged"  # It routes, and runs no failover: its agent does as it likes.
    NOT_ROUTING = "not routing"  # Its host lives, but does not route, or not for long enough yet.
    ELSEWHERE = "elsewhere"  # It is on the LAN, but on another mesh, or another part of ours.
    MISSING = "missing"
    CUT_OFF = "cut off"
    DEAD = "dead"


class Event(Enum):
    HEARTBEAT = auto()
    HEARTBEAT_FROM_ELSEWHERE = auto()
    HOST_ANSWERS = auto()  # A probe, while heartbeats are missing.
    SERVICE_ABSENT = auto()  # The same, when none has come for a long time, or none ever will.
    PROBES_LOST = auto()
    PING_ANSWERED = auto()
    PINGS_LOST = auto()
    ROUTE_LISTED = auto()  # In Network Data, for long enough.
    ROUTE_UNLISTED = auto()
    DROPS_PACKETS = auto()  # It says nothing itself, and our tests do not pass it.
    STAYS_AWAY = auto()  # Another vendor's router lives, and does not come to our mesh.
    NO_ROUTER = auto()  # There is no sign that it routes for our mesh, or has.


_HEARD = {Event.HEARTBEAT: Verdict.HEARD, Event.HEARTBEAT_FROM_ELSEWHERE: Verdict.ELSEWHERE}
_LIVING = {**_HEARD, Event.PROBES_LOST: Verdict.MISSING}
_MANAGED = {**_LIVING, Event.HOST_ANSWERS: Verdict.QUIET, Event.SERVICE_ABSENT: Verdict.UNMANAGED}
_GONE = {
    **_HEARD,
    Event.HOST_ANSWERS: Verdict.NOT_ROUTING,
    Event.SERVICE_ABSENT: Verdict.NOT_ROUTING,
    Event.PING_ANSWERED: Verdict.CUT_OFF,
    Event.PINGS_LOST: Verdict.DEAD,
    Event.NO_ROUTER: Verdict.PASSIVE,
}

TRANSITIONS: Mapping[Verdict, Mapping[Event, Verdict]] = {
    Verdict.UNKNOWN: {**_LIVING, Event.SERVICE_ABSENT: Verdict.UNMANAGED, Event.NO_ROUTER: Verdict.PASSIVE},
    Verdict.PASSIVE: {**_HEARD, Event.ROUTE_LISTED: Verdict.UNMANAGED},
    Verdict.HEARD: _MANAGED,
    Verdict.QUIET: _MANAGED,
    Verdict.UNMANAGED: {
        **_LIVING,
        Event.ROUTE_UNLISTED: Verdict.NOT_ROUTING,
        Event.DROPS_PACKETS: Verdict.NOT_ROUTING,
        Event.STAYS_AWAY: Verdict.ELSEWHERE,
        Event.NO_ROUTER: Verdict.PASSIVE,
    },
    Verdict.NOT_ROUTING: {
        **_LIVING,
        Event.ROUTE_LISTED: Verdict.UNMANAGED,
        Event.STAYS_AWAY: Verdict.ELSEWHERE,
        Event.NO_ROUTER: Verdict.PASSIVE,
    },
    Verdict.ELSEWHERE: {**_LIVING, Event.ROUTE_LISTED: Verdict.UNMANAGED, Event.NO_ROUTER: Verdict.PASSIVE},
    Verdict.MISSING: _GONE,
    Verdict.CUT_OFF: _GONE,
    Verdict.DEAD: _GONE,
}

BELIEVED = (Verdict.HEARD, Verdict.QUIET)  # Its last heartbeat tells how it is.
SILENT = (Verdict.UNMANAGED, Verdict.NOT_ROUTING)  # It lives, and only our own tests tell more.
GONE = (Verdict.MISSING, Verdict.CUT_OFF, Verdict.DEAD)
FAILED = (*GONE, Verdict.NOT_ROUTING)  # A believed router has failed if it says that it does not serve.
