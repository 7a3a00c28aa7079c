"""The service's JSON as lines for people. Those of devices are in `device_reports`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from otbr_srpl.cli.device_reports import event, forgotten, hosts, story
from otbr_srpl.cli.table import table
from otbr_srpl.reports.ports import describe_ports
from otbr_srpl.reports.stale import still_listed
from otbr_srpl.system.text import counted, duration

if TYPE_CHECKING:  # These would load most of the service.
    from otbr_srpl.failover.report import FailoverStatus
    from otbr_srpl.replication.report import ReplicationStatus
    from otbr_srpl.reports.results import NetworkView, Verdict
    from otbr_srpl.reports.status import Status
    from otbr_srpl.thread.report import ThreadStatus

__all__ = ["Json", "event", "findings", "forgotten", "hosts", "joined", "networks", "status", "story"]

Json = dict[str, Any]  # A released name. The functions here take the types of `otbr_srpl.reports`.

_Rows = Iterator[tuple[str, str]]

# The JSON has the draft's words, and people get theirs beside them.
_REPLICATION_STATES = {"startup": "startup (looking for partners)", "routine": "routine"}
_PARTNER_STATES = {"routine": "routine (synchronised)"}
_OWN_STATES = {
    "starting": "is starting to route",
    "no mesh": "is not on the mesh",
    "no lan": "is not on the LAN",
    "apart": "is in the smaller part of a split mesh",
    "not forwarding": "does not forward packets",
}


def status(data: Status) -> Iterator[str]:
    rows = [
        *_service_rows(data),
        *_thread_rows(data),
        *_failover_rows(data),
        *_lan_rows(data),
        *_replication_rows(data["replication"]),
        *_port_rows(data),
        *_problem_rows(data),
    ]
    yield from table(rows)


def _service_rows(data: Status) -> _Rows:
    yield "Service", f"otbr-srpl {data['version']}, up {duration(data['uptime'])}"
    yield "Zone", data["zone"]
    hosts_row = f"{data['hosts']} with {counted(data['services'], 'service')}"
    if data["held_hosts"]:
        hosts_row += f"; {data['held_hosts']} more hold only their name"
    yield "Hosts", hosts_row
    if (copies := data["mdns"].get("copies")) and copies["hosts"]:
        covered = f"; this router answers for {copies['answering']}" if copies["answering"] else ""
        yield "Copies", f"{counted(copies['hosts'], 'host')} that other routers serve{covered}"
    if missing := data.get("missing_hosts"):
        yield (
            "Missing",
            f"{counted(missing, 'host')} off the mesh, overdue or gone; see `otbr-srpl list --all`",
        )
    srp = data["srp"]
    yield "Updates", f"{srp['accepted']} accepted, {sum(srp['refused'].values())} refused"


def _thread_rows(data: Status) -> _Rows:
    thread = data["thread"]
    if not thread["device"] and not thread["attached"]:
        yield "Thread", thread["link"]
        return
    link = f"{thread['link']} on {thread['device']}"
    if not thread["attached"]:
        yield "Thread", f"{link}: {thread['role']}"
        return
    yield "Thread", f"{link}: {_place(thread)}"
    published = "published" if thread["published"] else "not published"
    yield "Entry", thread["why"] if thread.get("deferring") else f"{published}; {thread['why']}"
    if leader := thread.get("leader"):
        yield "Leader", leader
    if routers := thread.get("routed_by"):
        yield "Routed by", ", ".join(routers)
    if stale := still_listed(data):
        yield "Out of date", stale


def _place(thread: ThreadStatus) -> str:
    return f"{thread['role']} of {thread['network_name']}, channel {thread['channel']}"


def _failover_rows(data: Status) -> _Rows:
    if "failover" not in data or data["failover"]["state"] in ("off", "no agent"):
        return
    failover = data["failover"]
    yield "Traffic", _traffic(failover, data["replication"]["name"])
    if failover["prefix"] and failover["prefix_shared"]:
        yield "Prefix", f"{failover['prefix']}, shared with other routers"
    elif failover["prefix"]:
        yield "Prefix", failover["prefix"]
    for partner in failover["partners"]:
        yield "Failover", f"{partner['name']} {partner['summary']}"
    for other in failover.get("other_routers", ()):
        yield "Other router", f"{other['name']} {other['summary']}"
    yield from (("Limit", limit) for limit in failover["limits"])


def _traffic(failover: FailoverStatus, own_name: str | None) -> str:
    carriers = [name for name in failover["carriers"] if name != own_name]
    if failover["carrying"]:
        carriers.insert(0, "this router")
    way = f"through {' and '.join(carriers) or 'no partner'}"
    if failover["draining"]:
        return f"{way}; this router is drained"
    if failover["state"] in _OWN_STATES:
        return f"{way}; this router {_OWN_STATES[failover['state']]}"
    if failover["carrying"]:
        return way
    return f"{way}; this router stands by"


def _lan_rows(data: Status) -> _Rows:
    mdns = data["mdns"]
    names = ", ".join(interface["name"] for interface in data["lan"]["interfaces"]) or "no interface"
    yield "Advertising", "off" if mdns["backend"] == "off" else f"{mdns['backend']} on {names}"
    for conflict in mdns["conflicts"]:
        yield "Conflict", f"{conflict['name']} with {conflict['address']} on the LAN"


def _replication_rows(replication: ReplicationStatus) -> _Rows:
    yield "Replication", _replication(replication)
    for partner in replication["partners"]:
        state = _PARTNER_STATES.get(partner["state"], partner["state"])
        if partner.get("trusted") is False:
            state += ", not trusted"
        if partner.get("trusts_us") is False:
            state += ", does not trust this router"
        yield "Partner", f"{partner['name']} at {partner['address']}: {state}"
    for router in replication["ignored"]:
        yield "Passed over", f"{router['name']}: {router['reason']}"
    for conflict in replication["conflicts"]:
        yield "Conflict", f"{conflict['name']}: {conflict['detail']}"


def _replication(replication: ReplicationStatus) -> str:
    if not replication["enabled"]:
        return "off"
    state = _REPLICATION_STATES[replication["state"]]
    if name := replication.get("name"):
        return f"{state}; partners know this router as {name}"
    return state


def _port_rows(data: Status) -> _Rows:
    srp = data["srp"]
    yield "Listening", ", ".join([*srp["listen"], *(f"{address} (TLS)" for address in srp["tls"])])
    yield from (("Port", describe_ports([port])) for port in data.get("ports", ()))


def _problem_rows(data: Status) -> _Rows:
    problems = [
        data["thread"]["problem"],
        data["srp"]["problem"],
        data["mdns"]["problem"],
        data["replication"]["problem"],
        data["store"]["problem"],
    ]
    if "failover" in data:
        problems += data["failover"]["own_route"], data["failover"]["problem"]
    if "history" in data:
        problems.append(data["history"]["problem"])
    return (("Problem", problem) for problem in problems if problem)


def networks(data: list[NetworkView]) -> Iterator[str]:
    if not data:
        yield "No Thread network is in range."
        return
    rows: list[tuple[object, ...]] = [
        ("NETWORK", "EXTENDED PAN ID", "PAN ID", "CHANNEL", "SIGNAL", "JOINABLE")
    ]
    for n in data:
        signal, joinable = f"{n['rssi']} dBm", {True: "yes", False: "no", None: "?"}[n["joinable"]]
        rows.append((n["network_name"], n["extended_pan_id"], n["pan_id"], n["channel"], signal, joinable))
    yield from table(rows)


def joined(thread: ThreadStatus) -> Iterator[str]:
    if thread["attached"]:
        yield f"Attached as {_place(thread)}."
        return
    yield "Not attached yet; the service keeps trying."
    if thread["problem"]:
        yield f"If that lasts: {thread['problem']}"


def findings(verdict: Verdict) -> Iterator[str]:
    rows = []
    for finding in verdict["findings"]:
        level: str = finding["level"]
        if level in ("warn", "fail"):
            level = level.upper()
        rows.append((level, finding["check"], finding["detail"]))
        if finding["remedy"]:
            rows.append(("", "", f"-> {finding['remedy']}"))
    yield from table(rows)
