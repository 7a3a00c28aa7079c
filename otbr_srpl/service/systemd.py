"""What systemd expects of a service: readiness, a watchdog, and log levels. Without it, all is a no-op."""

import asyncio
import contextlib
import os
import socket
import sys


def notify(state: str) -> None:
    """sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as manager:
            manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


async def feed_watchdog() -> None:
    """Runs on the event loop, so a loop that is stuck gets the service restarted."""
    period = os.environ.get("WATCHDOG_USEC", "")
    if (
        not period.isdecimal()
        or not int(period)
        or os.environ.get("WATCHDOG_PID") not in (None, str(os.getpid()))
    ):
        await asyncio.Future()
    while True:
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period) / 3e6)


def logs_to_journal() -> bool:
    """Whether standard error is the journal's stream (systemd.exec(5), $JOURNAL_STREAM)."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
