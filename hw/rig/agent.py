"""otbr-agent on a router."""

import re
import time

from hw.rig.console import parse_reply
from hw.rig.waiting import eventually

# The results of the service's pings go to whichever client is connected when they come.
# While it waits for one, the agent drops commands, and the `Done` that follows is the ping's.
_PING_REPORT = re.compile(r"^(> )*\d+ (bytes from|packets transmitted).*\n", re.MULTILINE)


class Agent:
    """A kind of bench supplies `_launch`, `stop` and `kill`."""

    socket = None  # Where the host finds its command socket, if not in the usual place.

    def __init__(self, machine, ot_ctl):
        self.machine = machine
        self._ot_ctl = ot_ctl

    @property
    def ot_ctl(self):
        """The command line with which a user calls ot-ctl."""
        return [self._ot_ctl]

    def start(self):
        self._launch()
        eventually(lambda: "Done" in self._ask("state"), what=f"otbr-agent on {self.machine.name} to answer")

    def restart(self):
        self.stop()
        self.start()

    def cli(self, command):
        # The agent talks to one client at a time, and the service displaces this one until its job is done.
        for pause in (0, 0, 0.5, 1, 2, 4):
            time.sleep(pause)
            text = self._ask(command)
            reports = 0
            if not command.startswith("ping"):
                text, reports = _PING_REPORT.subn("", text)
            if "ResponseTimeout" in text and not command.startswith("meshdiag"):
                continue  # The end of a question of the service's to the mesh.
            lines = parse_reply(self.machine.name, command, text)
            if lines or (lines is not None and not reports):
                return lines
        raise AssertionError(f"otbr-agent on {self.machine.name}: no end to `{command}`: {text!r}")

    def attach(self, dataset):
        for command in (f"dataset set active {dataset}", "ifconfig up", "thread start"):
            self.cli(command)
        eventually(lambda: self.cli("state")[0] in ("child", "router", "leader"), what="otbr-agent to attach")

    def _ask(self, command):
        result = self.machine.run(*self.ot_ctl, *command.split(), check=False)
        return (result.stdout + result.stderr).replace("\r", "")
