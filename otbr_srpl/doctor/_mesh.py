"""The mesh under the registrations: who is off it and why, and where it is weak."""

from collections.abc import Iterator

from otbr_srpl.doctor.finding import SETTLING, Finding, Level, Status, from_problem
from otbr_srpl.reports._mesh_reading import some
from otbr_srpl.system.text import counted

PRESENCE = "presence"  # The one check whose failure is no fault of this router's.

_MAX_OF_A_KIND = 5


def check_mesh(status: Status) -> Iterator[Finding]:
    if "mesh" not in status:  # That of an earlier version.
        return
    mesh = status["mesh"]
    if mesh["surveyed"]:
        children = f"{mesh['children']} {'child' if mesh['children'] == 1 else 'children'}"
        yield Finding("mesh", "ok", f"{counted(mesh['routers'], 'router')} and {children}")
    elif mesh["problem"] and status["thread"]["attached"] and status["uptime"] >= SETTLING:
        yield from_problem("mesh", "note", mesh["problem"])
    for outage in mesh["outages"]:
        yield Finding(
            PRESENCE, "fail" if outage["registered"] else "warn", outage["detail"], outage["remedy"]
        )
    for kind in ("own_link", "busy_channel", "sole_router", "poor_link"):
        points = [point for point in mesh["weak_points"] if point["kind"] == kind]
        level: Level = "warn" if kind in ("own_link", "busy_channel") else "note"
        for point in points[:_MAX_OF_A_KIND]:
            yield Finding("weak point", level, point["detail"], point["remedy"])
        if more := points[_MAX_OF_A_KIND:]:
            yield Finding(
                "weak point", level, f"{len(more)} more of that kind", "`otbr-srpl mesh` names them"
            )
    only = [point for point in mesh["weak_points"] if point["kind"] == "sole_parent"]
    if only and mesh["routers"] > 1:
        count = sum(len(point["nodes"]) - 1 for point in only)
        detail = f"only one parent has been seen for {counted(count, 'device')}"
        yield Finding("weak point", "note", detail, "`otbr-srpl mesh` names them")


def with_missed_change(findings: list[Finding], status: Status) -> list[Finding]:
    """A router that has missed a change of key looks out of range. Its antenna is not to blame."""
    partner = status["mesh"]["missed_change"] if "mesh" in status else None
    if partner is None:
        return findings
    missed = Finding(
        "attachment",
        "fail",
        f"this router has missed a change of the network's key or channel: {partner} has a later dataset",
        "give it the new dataset with `otbr-srpl join`, from that router or its app",
    )
    kept = [each for each in findings if each.check != "attachment" and "antenna" not in (each.remedy or "")]
    return [*kept[:1], missed, *kept[1:]]


def survival_caveat(status: Status) -> str | None:
    """What the map adds to "the devices would survive this router's death"."""
    if "mesh" not in status or not status["mesh"]["surveyed"]:
        return "which devices hang on this router's radio is not known"
    mesh, clauses = status["mesh"], []
    if mesh["cut_off_without_us"]:
        clauses.append(f"{some(mesh['cut_off_without_us'])} would be cut off")
    if mesh["only_our_children"]:
        clauses.append(
            f"it is the only parent seen so far of {some(mesh['only_our_children'])}, and whether another"
            " is in range cannot be known; a sleepy child takes minutes to move"
        )
    return "; ".join(clauses) or None
