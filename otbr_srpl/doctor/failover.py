"""Failover: does this router forward, and would the devices survive each router's death?"""

from collections.abc import Iterator

from otbr_srpl.doctor._mesh import survival_caveat
from otbr_srpl.doctor.finding import SETTLING, Finding, Level, Status, from_problem
from otbr_srpl.failover.report import FailoverStatus, OtherRouterStatus, PartnerStatus
from otbr_srpl.system.problem import Problem

_QUESTION = "would devices survive this router's death?"


def check_failover(status: Status) -> Iterator[Finding]:
    if "failover" not in status:  # That of an earlier version.
        return
    failover = status["failover"]
    if failover["state"] == "no agent":
        if status["thread"]["link"] != "none":
            yield from _with_only_a_dongle(status)
        return
    if failover["state"] == "off":
        if status["thread"]["link"] == "otbr":
            detail = f"{_QUESTION} Their names would, but failover of the routes is off"
            yield Finding("failover", "note", detail, "set [failover] enabled = true")
        return
    yield from _own_route(failover)
    yield from _forwarding(failover)
    if failover["problem"]:
        yield from_problem("failover", "warn", failover["problem"])
    yield _survival(status)
    yield from _other_deaths(failover, status["uptime"])
    if other_lan := failover.get("other_lan"):
        yield from_problem("other LAN", "warn", other_lan)
    for limit in failover["limits"]:
        yield from_problem("failover", "warn", limit)
    if failover["draining"]:
        yield Finding("failover", "warn", "this router is drained", "`otbr-srpl drain --undo` ends that")
    if failover["state"] == "apart":
        detail = "the mesh is split, and this router is in the smaller part"
        yield Finding("failover", "warn", detail, "check its antenna, and the mesh routers between the parts")
    yield from _leadership(failover)


def _own_route(failover: FailoverStatus) -> Iterator[Finding]:
    if failover["own_route"]:
        yield from_problem("own route", "fail", failover["own_route"])
    elif failover["prefix"]:
        yield Finding("own route", "ok", f"the kernel sends packets for {failover['prefix']} into the mesh")


def _forwarding(failover: FailoverStatus) -> Iterator[Finding]:
    if "forwarding" not in failover:  # That of an earlier version.
        return
    forwarding = failover["forwarding"]
    if forwarding["problem"]:
        yield from_problem("forwarding", "fail", forwarding["problem"])
    elif failover["state"] in ("no mesh", "no lan"):  # The last tests say nothing of now.
        return
    elif forwarding["to_lan"] and forwarding["to_mesh"]:
        yield Finding("forwarding", "ok", "test packets pass this host in both directions")
    elif forwarding["to_lan"]:
        detail = (
            "test packets pass this host from the mesh to the LAN. The other way is not tested, which takes a"
            " partner whose host prefers this router to all others"
        )
        yield Finding("forwarding", "ok", detail)
    elif failover["prefix"]:
        detail = "no test packet has shown yet that this host forwards"
        yield Finding("forwarding", "note", detail, "run `otbr-srpl verify` on another machine of the LAN")


def _other_deaths(failover: FailoverStatus, uptime: int) -> Iterator[Finding]:
    if "other_routers" not in failover:
        return
    routers: list[PartnerStatus | OtherRouterStatus] = [*failover["partners"], *failover["other_routers"]]
    for router in routers:
        question = f"would devices survive the death of {router['name']}?"
        if router["risk"]:
            finding = from_problem("other routers", "warn" if uptime >= SETTLING else "note", router["risk"])
            yield finding._replace(detail=f"{question} Not unharmed: {finding.detail}")
        elif router["verdict"] in ("alive", "unmanaged") and router.get("state", "ready") in ("ready", None):
            answer = "Yes: the traffic would move within 10 s, at the same addresses"
            yield Finding("other routers", "ok", f"{question} {answer}")
    for other in failover["other_routers"]:
        if other["verdict"] != "alive":
            yield Finding("other routers", "warn", f"{other['name']} {other['summary']}", "check that router")


def _with_only_a_dongle(status: Status) -> Iterator[Finding]:
    if names := _names_at_risk(status):
        detail = f"{_QUESTION} It carries no traffic, but {names.cause}"
        yield Finding("failover", "note", detail, names.remedy)
    else:
        yield Finding("failover", "ok", "this router carries no traffic, so its death cuts no route")
    routers = status["thread"]["routed_by"]
    for router in routers:
        loss = "devices would be out of reach until it returns"
        if len(routers) > 1:
            loss = "devices could be out of reach for up to two minutes, and come back at new addresses"
        detail = f"would devices survive the death of {router}? Their names would, but {loss}"
        yield Finding(
            "other routers", "note", detail, "run otbr-agent on this dongle, and the service beside it"
        )


def _survival(status: Status) -> Finding:
    failover = status["failover"]
    risk = failover["risk"] or _names_at_risk(status)
    if risk is None:
        detail = f"{_QUESTION} Yes: {failover['successor']} would carry the traffic, at the same addresses"
        if caveat := survival_caveat(status):
            detail += f". But {caveat}"
        return Finding("failover", "ok", detail)
    level: Level = "warn" if failover["partners"] and status["uptime"] >= SETTLING else "note"
    finding = from_problem("failover", level, risk)
    return finding._replace(detail=f"{_QUESTION} Not unharmed: {finding.detail}")


def _names_at_risk(status: Status) -> Problem | None:
    has_partner = any(partner["state"] == "routine" for partner in status["replication"]["partners"])
    if has_partner or not status["thread"]["published"]:
        return None
    return Problem(
        "it alone holds the devices' names, which would be gone until they register elsewhere, for up to five"
        " minutes",
        'run otbr-srpl on a second router; or, beside a hub, leave [thread] registrar at "auto"',
    )


def _leadership(failover: FailoverStatus) -> Iterator[Finding]:
    if not failover["leader"] or failover["successor"] is None:
        return
    heirs = [partner["name"] for partner in failover["partners"] if partner["take_leadership"]]
    if heirs:
        detail = f"this router leads the mesh; if it dies, {min(heirs)} takes over, and all devices re-attach"
        yield Finding("leadership", "ok", detail)
        return
    yield Finding(
        "leadership",
        "note",
        "this router leads the mesh; if it dies, the mesh takes no new settings for two minutes, and then"
        " re-forms, with a second gap in the traffic",
        "[failover] take_leadership = true on its partners replaces it within seconds, at the cost of"
        " re-attaching every device; OpenThread leaves that choice to you",
    )
