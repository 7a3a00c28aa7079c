"""Waiting at the pace of a mesh."""

import time

from tests.lab import process

_PAUSE = 0.4  # Many checks start a program, perhaps on a Pi.


def eventually(check, timeout=90.0, what=None):
    """Poll `check` until it returns something true, and return that."""
    return process.eventually(lambda: check() or time.sleep(_PAUSE), timeout, what)


def stays(check, seconds, what):
    """Fail unless `check` is true throughout the next `seconds`."""
    start = time.monotonic()
    while True:
        elapsed = time.monotonic() - start
        assert check(), f"after {elapsed:.0f} s of {seconds}, no longer true: {what}"
        if elapsed >= seconds:
            return
        time.sleep(_PAUSE)
