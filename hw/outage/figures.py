"""From a controller's samples to figures, and from many runs to a table."""

import json
import statistics
from dataclasses import asdict, dataclass

from hw.rig.hosts import KINDS

WELL, UNNAMED, UNREACHABLE, BOTH = ".", "n", "x", "X"


@dataclass(frozen=True)
class Measurement:
    """One event as one controller saw it."""

    event: str
    setup: str
    controller: str
    timelines: dict[str, str]  # By host, with one of the four marks for each second.
    renumbered: list[str]
    children: list[str]  # Of the router that the event befell.

    @classmethod
    def of(cls, event, setup, controller, rows, children):
        hosts = list(rows[0])
        timelines = {host: "".join(_mark(row[host]) for row in rows) for host in hosts}
        renumbered = [host for host in hosts if len({row[host].address for row in rows}) > 1]
        return cls(event, setup, controller, timelines, renumbered, children)

    def unreachable(self, hosts=None):
        """Seconds, for the worst of `hosts`; by default of all."""
        return self._worst(self.timelines if hosts is None else hosts, (UNREACHABLE, BOTH))

    @property
    def unnamed(self):
        return self._worst(self.timelines, (UNNAMED, BOTH))

    @property
    def others(self):
        return [host for host in self.timelines if host not in self.children]

    def _worst(self, hosts, marks):
        return max((sum(map(self.timelines[host].count, marks)) for host in hosts), default=0)

    def append_to(self, path):
        with path.open("a") as file:
            file.write(json.dumps(asdict(self)) + "\n")


def _mark(sample):
    if sample.reached:
        return WELL if sample.named else UNNAMED
    return UNREACHABLE if sample.named else BOTH


def load(folder):
    lines = [line for path in sorted(folder.glob("*.jsonl")) for line in path.read_text().splitlines()]
    return [Measurement(**json.loads(line)) for line in lines]


def table(measurements):
    """Markdown. Each figure is the median over the runs, of the worst device."""
    heads = ["Event", "Routers", "Runs", "Unreachable (s)", "Its children (s)", "Worst run (s)"]
    heads += ["Unnamed (s)", "Addresses changed"]
    groups = {}
    for measurement in measurements:
        groups.setdefault((measurement.event, measurement.setup), []).append(measurement)
    rows = [heads, ["---"] * len(heads)]
    kinds = [kind for kind in KINDS if any(m.controller == kind for m in measurements)]
    rows += [[event, setup, *_cells(group, kinds)] for (event, setup), group in sorted(groups.items())]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"Controllers: {' / '.join(kinds)}\n\n{lines}"


def _cells(group, kinds):
    by_kind = {kind: runs for kind in kinds if (runs := [m for m in group if m.controller == kind])}

    def medians(figure):
        return {kind: statistics.median_high(map(figure, runs)) for kind, runs in by_kind.items()}

    def each(figure):
        found = medians(figure)
        return " / ".join(str(found.get(kind, "-")) for kind in kinds)

    return [
        str(max(map(len, by_kind.values()))),
        each(lambda m: m.unreachable(m.others)),
        each(lambda m: m.unreachable(m.children)) if any(m.children for m in group) else "",
        str(max(m.unreachable() for m in group)),
        str(max(medians(lambda m: m.unnamed).values())),
        str(max(medians(lambda m: len(m.renumbered)).values())),
    ]
