"""The status in Prometheus's text format. No label holds a device's name, so the series stay few."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from resource import getpagesize
from typing import Any

_PREFIX = "otbr_srpl_"


def render_metrics(status: dict[str, Any], verdict: dict[str, Any]) -> str:
    srp, thread, mdns, replication = (status[key] for key in ("srp", "thread", "mdns", "replication"))
    info = {
        "version": status["version"],
        "zone": status["zone"],
        "link": thread["link"],
        "mdns": mdns["backend"],
    }
    results = {"NOERROR": srp["accepted"], **srp["refused"]}
    partners = {"routine": 0, **Counter(partner["state"] for partner in replication["partners"])}
    findings = {"warn": 0, "fail": 0, **Counter(finding["level"] for finding in verdict["findings"])}
    families = [
        ("info", "What runs.", [(info, 1)]),
        ("healthy", "1 if doctor finds no failure.", verdict["ok"]),
        ("findings", "Doctor's findings.", _by("level", findings)),
        ("uptime_seconds", "Time since the start.", status["uptime"]),
        ("hosts", "Hosts with a running lease.", status["hosts"]),
        ("held_hosts", "Hosts that only hold their name.", status["held_hosts"]),
        ("services", "Services with a running lease.", status["services"]),
        ("updates_total", "Answered updates.", _by("rcode", results)),
        ("dropped_updates_total", "Updates turned away unread.", srp["dropped"]),
        ("queries_total", "DNS queries.", srp["queries"]),
        ("thread_attached", "1 while attached to the mesh.", thread["attached"]),
        ("thread_published", "1 while our entry is in Network Data.", thread["published"]),
        ("replication_routine", "1 in routine operation.", replication["state"] == "routine"),
        ("replication_partners", "Partners.", _by("state", partners)),
        ("replication_conflicts", "Names that two keys claimed.", len(replication["conflicts"])),
        ("mdns_hosts", "Hosts by their state on the LAN.", _by("state", mdns["hosts"])),
        ("mdns_conflicts", "Names that another host on the LAN claims.", len(mdns["conflicts"])),
        ("store_healthy", "1 while updates can be stored.", status["store"]["healthy"]),
        ("clock_synchronised", "1 while the system clock is synchronised.", status["clock"]["synchronised"]),
    ]
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * getpagesize()
    lines = [line for name, about, samples in families for line in _family(_PREFIX + name, about, samples)]
    lines += _family("process_cpu_seconds_total", "CPU time.", round(time.process_time(), 3))
    lines += _family("process_resident_memory_bytes", "Resident memory.", resident)
    return "\n".join(lines) + "\n"


def _by(label: str, counts: Mapping[str, int]) -> list[tuple[dict[str, str], int]]:
    return [({label: value}, count) for value, count in sorted(counts.items())]


def _family(name: str, about: str, samples: Any) -> Iterator[str]:
    yield f"# HELP {name} {about}"
    yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples if isinstance(samples, list) else [({}, samples)]:
        text = ",".join(f'{label}="{_escaped(content)}"' for label, content in labels.items())
        yield f"{name}{{{text}}} {+value}" if text else f"{name} {+value}"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
