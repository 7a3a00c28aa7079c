"""The status in Prometheus's text format. No label holds a device's name, so the series stay few."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from resource import getpagesize
from typing import NamedTuple, get_args

from otbr_srpl.failover.report import FailoverStatus
from otbr_srpl.reports._mesh import MeshStatus, WeakKind
from otbr_srpl.reports.results import Verdict
from otbr_srpl.reports.status import Status

_PREFIX = "otbr_srpl_"

_Samples = list[tuple[dict[str, str], float]]


class _Family(NamedTuple):
    name: str
    about: str
    value: float | _Samples


def render_metrics(status: Status, verdict: Verdict) -> str:
    lines = [line for family in _families(status, verdict) for line in _lines(_PREFIX, family)]
    lines += [line for family in _process_families() for line in _lines("process_", family)]
    return "\n".join(lines) + "\n"


def _families(status: Status, verdict: Verdict) -> Iterator[_Family]:
    srp, thread, mdns, replication = status["srp"], status["thread"], status["mdns"], status["replication"]
    info = {
        "version": status["version"],
        "zone": status["zone"],
        "link": thread["link"],
        "mdns": mdns["backend"],
    }
    results = {"NOERROR": srp["accepted"], **srp["refused"]}
    partners = _counted((partner["state"] for partner in replication["partners"]), "routine")
    findings = _counted((finding["level"] for finding in verdict["findings"]), "warn", "fail")
    yield _Family("info", "What runs.", [(info, 1)])
    yield _Family("healthy", "1 if doctor finds no failure.", verdict["ok"])
    yield _Family("findings", "Doctor's findings.", _by("level", findings))
    yield _Family("uptime_seconds", "Time since the start.", status["uptime"])
    yield _Family("hosts", "Hosts with a running lease.", status["hosts"])
    yield _Family("held_hosts", "Hosts that only hold their name.", status["held_hosts"])
    yield _Family("missing_hosts", "Hosts that are off the mesh, overdue or gone.", status["missing_hosts"])
    copies = mdns.get("copies") or {"hosts": 0, "answering": 0}
    yield _Family("copied_hosts", "Hosts that another router serves.", copies["hosts"])
    yield _Family("covered_hosts", "Copied hosts that this router answers for.", copies["answering"])
    yield _Family("services", "Services with a running lease.", status["services"])
    yield _Family("updates_total", "Answered updates.", _by("rcode", results.items()))
    yield _Family("dropped_updates_total", "Updates turned away unread.", srp["dropped"])
    yield _Family("queries_total", "DNS queries.", srp["queries"])
    yield _Family("thread_attached", "1 while attached to the mesh.", thread["attached"])
    yield _Family("thread_published", "1 while our entry is in Network Data.", thread["published"])
    yield _Family("replication_routine", "1 in routine operation.", replication["state"] == "routine")
    yield _Family("replication_partners", "Partners.", _by("state", partners))
    yield _Family("replication_conflicts", "Names that two keys claimed.", len(replication["conflicts"]))
    yield _Family("mdns_hosts", "Hosts by their state on the LAN.", _by("state", mdns["hosts"].items()))
    yield _Family("mdns_conflicts", "Names that another host on the LAN claims.", len(mdns["conflicts"]))
    yield from _failover_families(status["failover"])
    if "mesh" in status:
        yield from _mesh_families(status["mesh"])
    yield _Family("store_healthy", "1 while updates can be stored.", status["store"]["healthy"])
    yield _Family("clock_synchronised", "1 while the clock is synchronised.", status["clock"]["synchronised"])


def _failover_families(failover: FailoverStatus) -> Iterator[_Family]:
    carriers = [(name, 1) for name in failover["carriers"]]
    verdicts = _counted((partner["verdict"] for partner in failover["partners"]), "alive", "dead")
    covered = failover["successor"] is not None and failover["risk"] is None
    yield _Family("failover_carrying", "1 while this router carries the traffic.", failover["carrying"])
    yield _Family("failover_carrier", "The routers that carry the traffic.", _by("router", carriers))
    yield _Family("failover_covered", "1 while devices would survive this router's death.", covered)
    yield _Family("failover_draining", "1 while this router is drained.", failover["draining"])
    yield _Family("failover_partners", "Partners that route.", _by("verdict", verdicts))
    others = _counted((router["verdict"] for router in failover["other_routers"]), "alive", "dead")
    yield _Family("failover_other_routers", "Routers that do not run the service.", _by("verdict", others))


def _mesh_families(mesh: MeshStatus) -> Iterator[_Family]:
    roles = {"router": mesh["routers"], "child": mesh["children"]}
    weak_points = _counted((point["kind"] for point in mesh["weak_points"]), *get_args(WeakKind))
    yield _Family("detached_hosts", "Hosts that are off the mesh.", mesh["detached_hosts"])
    yield _Family("mesh_surveyed", "1 while the map of the mesh is up to date.", mesh["surveyed"])
    yield _Family("mesh_nodes", "Attached nodes.", _by("role", roles.items()))
    yield _Family("mesh_weak_points", "Weak points of the mesh.", _by("kind", weak_points))
    yield _Family("mesh_frames_total", "Frames that this router's survey has cost.", mesh["frames"])


def _process_families() -> Iterator[_Family]:
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * getpagesize()
    yield _Family("cpu_seconds_total", "CPU time.", round(time.process_time(), 3))
    yield _Family("resident_memory_bytes", "Resident memory.", resident)


def _counted(values: Iterable[str], *always: str) -> Iterable[tuple[str, int]]:
    return {**dict.fromkeys(always, 0), **Counter(values)}.items()


def _by(label: str, counts: Iterable[tuple[str, int]]) -> _Samples:
    return [({label: value}, count) for value, count in sorted(counts)]


def _lines(prefix: str, family: _Family) -> Iterator[str]:
    name = prefix + family.name
    yield f"# HELP {name} {family.about}"
    yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}"
    if not isinstance(family.value, list):
        yield f"{name} {+family.value}"  # The sign makes a number of a truth value.
        return
    for labels, value in family.value:
        text = ",".join(f'{label}="{_escaped(content)}"' for label, content in labels.items())
        yield f"{name}{{{text}}} {+value}"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
