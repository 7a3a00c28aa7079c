"""Programs in the background, and waiting for what they do."""

import contextlib
import os
import re
import signal
import subprocess
import time

from tests.lab.needs import SEARCH_PATH


def eventually(check, timeout=45.0, what=None):
    """Poll `check` until it returns something true, and return that. The timeout only ends a failure."""
    deadline = time.monotonic() + timeout
    pause = 0.02
    while not (result := check()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what() if callable(what) else what or check}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.3)
    return result


class Process:
    """A program whose output goes to a file."""

    def __init__(self, command, log, env=None, **options):
        self.log = log
        environment = {**os.environ, "PATH": SEARCH_PATH, "PYTHONUNBUFFERED": "1", **(env or {})}
        with open(log, "wb") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **options}
            self.popen = subprocess.Popen([str(part) for part in command], env=environment, **options)

    @property
    def pid(self):
        return self.popen.pid

    @property
    def running(self):
        return self.popen.poll() is None

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def wait_for(self, pattern, timeout=45.0):
        """Wait until the output matches a regular expression, and return the match."""
        return eventually(
            lambda: re.search(pattern, self.output, re.MULTILINE),
            timeout,
            lambda: f"{pattern!r} in {self.log.name}:\n{self.output[-3000:]}",
        )

    def stop(self, signal_number=signal.SIGTERM, timeout=20.0):
        """Signal the program, and return its exit status."""
        self.popen.send_signal(signal_number)
        try:
            return self.popen.wait(timeout)
        finally:
            self.kill()

    def kill(self):
        self.popen.kill()
        self.popen.wait()
        for pipe in (self.popen.stdin, self.popen.stdout):
            if pipe:
                with contextlib.suppress(OSError):
                    pipe.close()
