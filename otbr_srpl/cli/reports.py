"""The service's JSON as lines for people."""

import time
from collections.abc import Iterator
from typing import Any

from otbr_srpl.cli.table import table
from otbr_srpl.system.text import counted, duration

Json = dict[str, Any]


def status(data: Json) -> Iterator[str]:
    thread, replication, mdns, srp = (data[key] for key in ("thread", "replication", "mdns", "srp"))
    held = f"; {data['held_hosts']} more hold only their name" if data["held_hosts"] else ""
    lan = ", ".join(interface["name"] for interface in data["lan"]["interfaces"]) or "no interface"
    dataset = f", dataset {replication['dataset_id']}" if replication["dataset_id"] else ""
    refused = sum(srp["refused"].values())
    rows = [
        ("Service", f"otbr-srpl {data['version']}, up {duration(data['uptime'])}"),
        ("Zone", data["zone"]),
        ("Hosts", f"{data['hosts']} with {counted(data['services'], 'service')}{held}"),
        ("Updates", f"{srp['accepted']} accepted, {refused} refused"),
        ("Listening", ", ".join([*srp["listen"], *(f"{address} (TLS)" for address in srp["tls"])])),
        *_thread_rows(thread),
        ("Advertising", "off" if mdns["backend"] == "off" else f"{mdns['backend']} on {lan}"),
        ("Replication", replication["state"] + dataset if replication["enabled"] else "off"),
        *(("Partner", f"{p['name']} at {p['address']}: {p['state']}") for p in replication["partners"]),
        *(("Conflict", f"{c['name']}: {c['detail']}") for c in replication["conflicts"]),
        *(("Conflict", f"{c['name']} with {c['address']} on the LAN") for c in mdns["conflicts"]),
    ]
    parts = thread, srp, mdns, replication, data["store"]
    yield from table(rows + [("Problem", part["problem"]) for part in parts if part["problem"]])


def _thread_rows(thread: Json) -> Iterator[tuple[str, str]]:
    link = thread["link"] + (f" on {thread['device']}" if thread["device"] else "")
    if thread["attached"]:
        yield "Thread", f"{link}: {_place(thread)}"
        yield "Entry", ("published" if thread["published"] else "not published") + f"; {thread['why']}"
    else:
        yield "Thread", link + (f": {thread['role']}" if thread["device"] else "")


def _place(thread: Json) -> str:
    return f"{thread['role']} {thread['rloc16']} of {thread['network_name']}, channel {thread['channel']}"


def hosts(data: list[Json]) -> Iterator[str]:
    if not data:
        yield "No host is registered."
        return
    rows: list[tuple[str, ...]] = [("HOST", "ADDRESS", "SERVICE", "LEASE", "LAN")]
    for host in data:
        addresses, services = host["addresses"], [service["name"] for service in host["services"]]
        active = host["state"] == "active"
        lease = duration(host["expires_in"]) if active else f"name held {duration(host['key_expires_in'])}"
        lan = host["advertising"]["state"] + (", but see `show`" if _is_impaired(host) else "")
        first = host["name"], lease, lan if active else "-"
        for line in range(max(len(addresses), len(services), 1)):
            name, lease, lan = ("", "", "") if line else first
            address, service = (
                c[line] if line < len(c) else "" if line else "-" for c in (addresses, services)
            )
            rows.append((name, address, service, lease, lan))
    yield from table(rows)


def _is_impaired(host: Json) -> bool:
    return host["advertising"]["state"] == "advertised" and bool(host["advertising"]["problem"])


def story(host: Json) -> Iterator[str]:
    if host["state"] == "refused":
        yield f"{host['name']} has never been accepted."
    else:
        yield from table(_host_rows(host))
    for service in host.get("services", ()):
        yield from ("", service["name"])
        lease = f"{duration(service['expires_in'])} left, registered {duration(service['age'])} ago"
        rows = [("Port", service["port"]), ("Lease", lease)]
        rows += [("Subtypes", ", ".join(service["subtypes"]))] if service["subtypes"] else []
        yield from table(rows + [("TXT", entry) for entry in service["txt"]], "  ")
    if host["refusals"]:
        yield from ("", "Latest refusals")
        refusals = (
            (f"{duration(r['age'])} ago", r["source"], r["rcode"], r["rule"]) for r in host["refusals"]
        )
        yield from table(refusals, "  ")


def _host_rows(host: Json) -> Iterator[tuple[str, str]]:
    advertising, replication, key = host["advertising"], host["replication"], host["key"]
    active = host["state"] == "active"
    origin = (
        f"through {host['partner'] or host['source']}"
        if host["replicated"]
        else f"here, from {host['source']}"
    )
    yield "Host", host["name"]
    yield "Last update", f"{duration(host['age'])} ago, {origin}"
    yield "Lease", f"{duration(host['expires_in'])} left" if active else "ended, or the device removed itself"
    yield "Name held", f"for {duration(host['key_expires_in'])}"
    for held in host["held_names"]:
        yield "Name held", f"{held['name']} for {duration(held['expires_in'])}"
    for address in host["addresses"]:
        hidden = advertising["state"] == "advertised" and address not in advertising["addresses"]
        yield "Address", address + (" (not on the LAN)" if hidden else "")
    if active:
        yield (
            "On the LAN",
            advertising["state"] + (f": {advertising['problem']}" if advertising["problem"] else ""),
        )
    pending = f"; not yet at {', '.join(replication['pending'])}" if replication["pending"] else ""
    yield "Replicated", f"at {', '.join(replication['partners']) or 'no partner'}{pending}"
    if replication["conflict"]:
        yield "Conflict", replication["conflict"]
    yield "Key", f"{key['id']}, {key['algorithm']}, {key['public_key']}"


def forgotten(data: Json) -> Iterator[str]:
    partners = f", and at {counted(data['partners'], 'partner')}" if data["partners"] else ""
    yield f"The names of {data['name']} are free here{partners}."


def networks(data: list[Json]) -> Iterator[str]:
    if not data:
        yield "No Thread network is in range."
        return
    rows = [("NETWORK", "EXTENDED PAN ID", "PAN ID", "CHANNEL", "SIGNAL", "JOINABLE")]
    for n in data:
        signal, joinable = f"{n['rssi']} dBm", {True: "yes", False: "no", None: "?"}[n["joinable"]]
        rows.append((n["network_name"], n["extended_pan_id"], n["pan_id"], n["channel"], signal, joinable))
    yield from table(rows)


def joined(thread: Json) -> Iterator[str]:
    if thread["attached"]:
        yield f"Attached as {_place(thread)}."
    else:
        yield f"Not attached yet; the service keeps trying. {thread['problem'] or ''}".strip()


def findings(verdict: Json) -> Iterator[str]:
    rows = []
    for finding in verdict["findings"]:
        level = finding["level"]
        rows.append(
            (level.upper() if level in ("warn", "fail") else level, finding["check"], finding["detail"])
        )
        if finding["remedy"]:
            rows.append(("", "", f"-> {finding['remedy']}"))
    yield from table(rows)


def event(data: Json) -> str:
    subject = f"{data['host']}: " if data["host"] and data["kind"] != "refused" else ""
    clock = time.strftime("%H:%M:%S", time.localtime(data["time"]))
    return f"{clock}  {data['kind']:10}  {subject}{data['detail']}"
