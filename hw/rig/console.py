"""OpenThread's command line on a serial port."""

import contextlib
import re
import time
from datetime import datetime

import serial

from hw.rig.waiting import eventually

_END = re.compile(r"(?:^(?:> )*Done|\bError \d+: (\w+))\n", re.MULTILINE)  # An error may end another line.
# Printed whenever an SRP reply arrives, even in the middle of a command's echo.
_SRP_REPORT = re.compile(
    r"SRP client callback - error:\w+\n(?:(?:Host info:|Service list:|Removed service list:|    .*)\n)*"
)


class CliError(AssertionError):
    def __init__(self, who, command, name):
        super().__init__(f"{who}: `{command}` failed with {name}")
        self.name = name


def parse_reply(who, command, text):
    """The lines that answer `command`, or None if `text` does not hold its end yet."""
    if not (end := _END.search(text := _SRP_REPORT.sub("", text))):
        return None
    if end[1]:
        raise CliError(who, command, end[1])
    lines = [re.sub(r"^(> )+", "", line).rstrip() for line in text[: end.start()].splitlines()]
    if command in lines:
        lines = lines[lines.index(command) + 1 :]
    return [line for line in lines if line]


class Console:
    def __init__(self, name, path, baudrate, log):
        self.name = name
        self.heard = ""
        self._path, self._baudrate, self._log = str(path), baudrate, log
        self._port = None
        self._expected = 0

    def connect(self):
        """Wait for the firmware to answer. A USB device leaves the bus for a moment when it resets."""
        problem = None

        def answers():
            nonlocal problem
            self.close()
            try:
                self._port = serial.Serial(self._path, self._baudrate, timeout=0.1, write_timeout=5)
                self._port.write(b"\r\n")  # Ends any half-written line.
                self.command("version", timeout=3)
                while self.read(wait=True):  # Late answers to earlier tries.
                    pass
            except (OSError, AssertionError) as error:
                problem = error
                return False
            return True

        eventually(answers, 45, lambda: f"OpenThread's command line on {self._path} ({problem})")

    def close(self):
        if self._port:
            with contextlib.suppress(OSError):
                self._port.close()
            self._port = None

    def send(self, command):
        assert self._port, f"{self.name} is switched off"
        self._port.write(command.encode() + b"\n")

    def command(self, command, timeout=30.0):
        self.read()
        start, deadline = len(self.heard), time.monotonic() + timeout
        self.send(command)
        while (lines := parse_reply(self.name, command, self.heard[start:])) is None:
            assert time.monotonic() < deadline, f"{self.name}: no end to `{command}`: {self.heard[start:]!r}"
            self.read(wait=True)
        return lines

    def expect(self, pattern, timeout=60.0):
        """Wait for output that matches, anywhere after the previous match."""
        deadline = time.monotonic() + timeout
        while not (match := re.compile(pattern, re.MULTILINE).search(self.heard, self._expected)):
            assert time.monotonic() < deadline, f"{self.name} did not print {pattern!r}"
            self.read(wait=True)
        self._expected = match.end()
        return match

    def read(self, wait=False):
        assert self._port, f"{self.name} is switched off"
        data = self._port.read(1) if wait else b""
        while waiting := self._port.in_waiting:
            data += self._port.read(waiting)
        if text := data.decode(errors="replace").replace("\r", ""):
            self.heard += text
            with self._log.open("a") as log:
                log.write(text.replace("\n", f"\n{datetime.now():%H:%M:%S.%f}"[:-3] + " "))
        return text
