"""The radio, the attachment and the entry in Network Data."""

from collections.abc import Iterator

from otbr_srpl.doctor.finding import SETTLING, Finding, Level, Status, from_problem
from otbr_srpl.reports.stale import still_listed
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.report import ThreadStatus, in_words

_NO_LINK = Problem(
    "there is no Thread link, so only the LAN is served",
    "to serve a mesh, start otbr-agent, or plug in a dongle and run `otbr-srpl join`",
)


def check_thread(status: Status) -> Iterator[Finding]:
    thread = status["thread"]
    problem = thread["problem"]
    if thread["link"] == "none" and not thread["device"]:
        if problem:
            yield from_problem("radio", "fail", problem)
        else:
            yield from_problem("radio", "warn", thread.get("hint") or _NO_LINK)
        return
    if not thread["firmware"] and not thread["attached"]:
        yield from_problem("radio", "fail", problem or f"{thread['device']} has not answered yet")
        return
    yield Finding("radio", "ok", f"{thread['link']} on {thread['device']}: {thread['firmware']}")
    if not thread["attached"]:
        yield from_problem("attachment", "fail", problem or "this router is not attached")
        return
    place = f"{thread['role']} of {thread['network_name']}, channel {thread['channel']}"
    if thread["role"] != "leader" and thread.get("leader"):
        place += f", led by {thread['leader']}"
    yield Finding("attachment", "ok", place)
    yield _entry(thread, status["uptime"])
    if stalled := thread.get("stalled"):
        detail = f"the service on {in_words(stalled)} does not answer, so this router takes its devices"
        yield Finding("entry", "warn", detail, "run `systemctl restart otbr-srpl` there")
    if thread["border_routers"]:
        routers = in_words(thread.get("routed_by") or thread["border_routers"])
        yield Finding("routing", "ok", f"routed to the LAN by {routers}")
    else:
        detail = "no border router routes between the mesh and the LAN, so devices are found but not reached"
        yield Finding("routing", "fail", detail, "start otbr-agent or another border router on this network")
    if stale := still_listed(status):
        yield Finding("routing", "note", stale)


def _entry(thread: ThreadStatus, uptime: int) -> Finding:
    whom, why = thread["clients_pick"], thread["why"]
    if thread["problem"]:
        return from_problem("entry", "warn" if whom in ("partner", "other") else "fail", thread["problem"])
    if whom in ("us", "partner") or (whom == "other" and thread.get("deferring")):
        return Finding("entry", "ok", why)
    if whom == "nobody" and thread.get("deferring"):
        return Finding("entry", "note", "another border router is given a few seconds to start its registrar")
    if whom == "nobody":
        level: Level = "warn" if uptime < SETTLING else "fail"
        return Finding("entry", level, why, "wait a few seconds; if it stays, mend the other findings")
    remedy = "let the routers replicate (see the partners), or take over with [thread] outbid = true"
    return Finding("entry", "warn", f"a registrar that is no partner is in use: {why}", remedy)
