"""The machines on the LAN that look devices up and ping them."""

import json
from pathlib import Path
from typing import NamedTuple

from hw.rig.hosts import MULTIPATH_KINDS

_WATCHER = Path(__file__).with_name("watcher.py")
_LONGEST_RUN = 7200
_FLOWS = 32  # The chance that none of them takes a certain one of three routers is 1 in 400,000.
_REPORT_LAG = 2  # The watcher prints a second when its lookup has had its time.


class Sample(NamedTuple):
    named: bool
    reached: bool
    address: str | None


class Controller:
    def __init__(self, kind, machine, hosts):
        self.kind = kind
        self.machine = machine
        flows = _FLOWS if kind in MULTIPATH_KINDS else 1
        command = ["python3", "-ISc", _WATCHER.read_text(), machine.interface, _LONGEST_RUN, flows, *hosts]
        self._process = machine.spawn(*command, label="watcher")

    def seconds(self, start=0, end=None):
        """One dictionary of samples by host for each second."""
        assert self._process.running, self._process.output[-2000:]
        lines = [line for line in self._process.output.split("\n")[:-1] if line.startswith("[")]
        rows = (json.loads(line)[1] for line in lines[start:end])
        return [{host: Sample(*sample) for host, sample in row.items()} for row in rows]

    @property
    def now(self):
        """The number of the second that is under way."""
        return self._process.output.count("}]\n") + _REPORT_LAG - 1

    def stop(self):
        self._process.kill()

    def all_well(self, seconds):
        """Whether every device was named and reached in each of the last `seconds`."""
        latest = self.seconds(-seconds)
        samples = [sample for row in latest for sample in row.values()]
        return len(latest) == seconds and all(sample.named and sample.reached for sample in samples)
