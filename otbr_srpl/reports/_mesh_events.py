"""A change of the map, as an event of the history."""

from typing import NamedTuple

from otbr_srpl._topology.model import MeshNode
from otbr_srpl.reports._mesh_reading import MeshReading
from otbr_srpl.system.text import duration


class MeshEvent(NamedTuple):
    kind: str
    detail: str
    host: str | None
    time: float | None = None  # On the wall clock, if it was not just now.


def event_of(old: MeshNode, new: MeshNode, reading: MeshReading) -> MeshEvent | None:
    """A node without a host is named in the detail."""
    who = "" if new.host else f"{reading.name(new.ext_address)}: "
    parent = new.parent and reading.name(new.parent)
    if new.standing == "absent":
        if old.standing == "absent" and old.since == new.since:
            return None
        return MeshEvent("detached", who + reading.cause(new), new.host, new.since)
    if not new.is_attached:
        return None
    if old.standing == "absent":
        roughly = "about" if old.dated and new.dated else "at least" if new.dated else "at most"
        place = f"as a child of {parent}" if parent else "as a router"
        detail = f"back after {roughly} {duration(new.since - old.since)}, {place}"
        return MeshEvent("attached", who + detail, new.host, new.since)
    if old.parent and new.parent and old.parent != new.parent:
        return MeshEvent("parent", f"{who}moved from {reading.name(old.parent)} to {parent}", new.host)
    return None
