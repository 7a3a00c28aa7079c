"""Devices and their events as lines for people."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

from otbr_srpl.cli.table import table
from otbr_srpl.history.model import FATES
from otbr_srpl.system.matter import nodes_of
from otbr_srpl.system.text import counted, duration

if TYPE_CHECKING:  # These would load most of the service.
    from otbr_srpl.reports.events import EventView, PastEvent
    from otbr_srpl.reports.hosts import ListedHost, RefusedStory, ServiceView, Story
    from otbr_srpl.reports.results import Forgotten, Named

_ORDER = {"overdue": 0, "gone": 0, "present": 1, "replaced": 2}


def hosts(data: list[ListedHost]) -> Iterator[str]:
    if not data:
        yield "No host is registered."
        return
    rows: list[Sequence[str]] = [("NAME", "HOST", "ADDRESS", "SERVICE", "LEASE", "LAN")]
    for host in sorted(data, key=lambda host: 0 if host.get("cause") else _ORDER[host["presence"]]):
        columns = (
            [host["alias"] or "-"],
            [host["name"]],
            host["addresses"] or [f"was {address}" for address in host["last_addresses"]] or ["-"],
            _services(host) or ["-"],
            [_lease(host)],
            [_on_the_lan(host)],
        )
        rows += zip_longest(*columns, fillvalue="")
    has_aliases = any(host["alias"] for host in data)
    yield from table(row if has_aliases else row[1:] for row in rows)
    yield from (f"{host['alias'] or host['name']}: {host['cause']}" for host in data if host.get("cause"))


def active_hosts(data: list[ListedHost]) -> Iterator[str]:
    """Of all hosts the active ones, and a word on those that have fallen silent."""
    yield from hosts([host for host in data if host["state"] == "active"])
    gone = [host for host in data if host["presence"] == "gone" and host["fate"] == "expired"]
    if gone:
        yield f"Gone without a word: {counted(len(gone), 'host')}; see `otbr-srpl list --all`."


def _services(host: ListedHost) -> list[str]:
    if host["state"] == "active":
        return [_with_node(service["name"]) for service in host["services"]]
    return [f"was node {node['node']} in fabric {node['fabric']}" for node in host["matter"]]


def _with_node(instance: str) -> str:
    return instance + "".join(f" (node {node.node})" for node in nodes_of([instance]))


def _lease(host: ListedHost) -> str:
    heard = f"last heard {duration(host['age'])} ago"
    if host["presence"] == "present":
        lease = "copy" if host.get("served_by") else duration(host["expires_in"])
        return lease + (", OFF THE MESH" if host.get("cause") else "")
    if host["presence"] == "overdue":
        return f"OVERDUE, {heard}"
    if host["presence"] == "replaced":
        return f"now {host['replaced_by']}"
    held = f", name held {duration(host['key_expires_in'])}" if host["state"] == "held" else ""
    if host["fate"] == "removed":
        return f"removed itself, {heard}{held}"
    return f"GONE, {heard}{held}"


def _on_the_lan(host: ListedHost) -> str:
    advertising = host["advertising"]
    if host["state"] != "active":
        return "-"
    if router := host.get("served_by"):
        return (
            f"advertised, while {router} is silent"
            if advertising["state"] == "advertised"
            else f"by {router}"
        )
    if advertising["state"] == "advertised" and advertising["problem"]:
        return "advertised, but see `show`"
    return advertising["state"]


def story(host: Story | RefusedStory) -> Iterator[str]:
    if host["state"] == "refused":
        yield _refused(host)
    else:
        standing = _copy_rows(host) if host.get("served_by") else [*_lease_rows(host), *_reach_rows(host)]
        yield from table([*_identity_rows(host), *standing])
        for service in host["services"]:
            yield from ("", _with_node(service["name"]))
            yield from table(_service_rows(service), "  ")
    past = host["history"]
    if host["refusals"]:
        yield from ("", "Latest refusals")
        rows = [(f"{duration(r['age'])} ago", r["source"], r["rcode"], r["rule"]) for r in host["refusals"]]
        yield from table(rows, "  ")
        past = [event for event in past if event["kind"] != "refused"]
    if past:
        yield from ("", "History")
        yield from table(((_when(event), event["kind"], _told(event, host["name"])) for event in past), "  ")
        yield from ("  " + line for line in _legend(past))


def _refused(host: RefusedStory) -> str:
    label = _label(host["name"], host["alias"])
    if host["fate"]:
        return f"{label} is no longer registered: {FATES[host['fate']]}."
    if any(event["kind"] not in ("refused", "named") for event in host["history"]):
        return f"{label} is no longer registered."
    return f"{label} has never been accepted."


def _identity_rows(host: Story) -> Iterator[tuple[str, str]]:
    if host["alias"]:
        yield "Name", host["alias"]
    yield "Host", host["name"]
    for node in host["matter"]:
        yield "Matter", f"node {node['node']} ({node['node_hex']}) in fabric {node['fabric']}"
    if host["replaced_by"]:
        yield "Replaced", f"the device now registers as {host['replaced_by']}"


def _lease_rows(host: Story) -> Iterator[tuple[str, str]]:
    origin = f"here, from {host['source']}"
    if host["replicated"]:
        origin = f"through {host['partner'] or host['source']}"
    yield "Last update", f"{duration(host['age'])} ago, {origin}"
    if host["fate"]:
        yield "Lease", f"none: {FATES[host['fate']]}"
    elif host["presence"] == "overdue":
        yield "Lease", f"{duration(host['expires_in'])} left; OVERDUE: it has missed its renewal"
    else:
        yield "Lease", f"{duration(host['expires_in'])} left"
    yield "Name held", "no longer" if host["state"] == "gone" else f"for {duration(host['key_expires_in'])}"
    for held in host["held_names"]:
        yield "Name held", f"{held['name']} for {duration(held['expires_in'])}"


def _copy_rows(host: Story) -> Iterator[tuple[str, str]]:
    yield "Served by", f"{host['served_by']}, which last answered for it {duration(host['age'])} ago"
    yield "Copy", f"kept for another {duration(host['expires_in'])}, unless that router answers again"
    yield from _mesh_rows(host)
    yield from (("Address", address) for address in host["addresses"])
    yield "On the LAN", _on_the_lan(host)


def _mesh_rows(host: Story) -> Iterator[tuple[str, str]]:
    if host.get("cause"):
        yield "Mesh", f"DETACHED. {host['cause']}"
    elif host.get("attached"):
        yield "Mesh", f"a child of {host['parent']}" if host["parent"] else "a router"


def _reach_rows(host: Story) -> Iterator[tuple[str, str]]:
    advertising, replication, key = host["advertising"], host["replication"], host["key"]
    yield from _mesh_rows(host)
    for address in host["addresses"]:
        hidden = advertising["state"] == "advertised" and address not in advertising["addresses"]
        yield "Address", address + (" (not on the LAN)" if hidden else "")
    if host["state"] == "active":
        yield "On the LAN", ": ".join(filter(None, (advertising["state"], advertising["problem"])))
    else:
        yield from (("Last address", address) for address in host["last_addresses"])
    if host["state"] != "gone":
        pending = f"; not yet at {', '.join(replication['pending'])}" if replication["pending"] else ""
        yield "Replicated", f"at {', '.join(replication['partners']) or 'no partner'}{pending}"
    if replication["conflict"]:
        yield "Conflict", replication["conflict"]
    yield "Key", f"{key['id']}, {key['algorithm']}, {key['public_key']}"


def _service_rows(service: ServiceView) -> Iterator[tuple[str, object]]:
    yield "Port", service["port"]
    yield "Lease", f"{duration(service['expires_in'])} left, registered {duration(service['age'])} ago"
    if service["subtypes"]:
        yield "Subtypes", ", ".join(service["subtypes"])
    yield from (("TXT", entry) for entry in service["txt"])


def forgotten(data: Forgotten) -> Iterator[str]:
    partners = f", and at {counted(data['partners'], 'partner')}" if data["partners"] else ""
    yield f"The names of {_label(data['name'], data.get('alias'))} are free here{partners}."


def named(data: Named) -> Iterator[str]:
    now = f"is called {data['alias']}" if data["alias"] else "has no alias"
    if data["previous"] in (None, data["alias"]):
        yield f"{data['name']} {now}."
    else:
        yield f"{data['name']} {now}; it was {data['previous']}."


def history(events: list[PastEvent]) -> Iterator[str]:
    if not events:
        yield "Nothing is recorded for that time."
    yield from map(past_event, events)
    yield from _legend(events)


def _legend(events: list[PastEvent]) -> Iterator[str]:
    if any(event["approximate"] for event in events):
        yield "~ The clock was not synchronised then."


def past_event(data: PastEvent) -> str:
    return f"{_when(data)}  {data['kind']:10}  {_told(data)}"


def event(data: EventView) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(data["time"]))
    alias = data.get("alias")
    subject = data["host"] and _label(data["host"], alias)
    if data["kind"] == "refused":  # The log's line names the host.
        subject = alias
    return f"{clock}  {data['kind']:10}  {': '.join(filter(None, (subject, data['detail'])))}"


def _when(event: PastEvent) -> str:
    return time.strftime("%a %d %b %H:%M:%S", time.localtime(event["time"])) + "~" * event["approximate"]


def _told(event: PastEvent, known_host: str | None = None) -> str:
    text = event["detail"]
    if event["count"] > 1:
        text += f" ({event['count']} times)"
    if event["host"] in (None, known_host):
        return text
    return f"{_label(event['host'] or '', event['alias'])}: {text}"


def _label(host: str, alias: str | None) -> str:
    return f"{alias} ({host})" if alias else host
