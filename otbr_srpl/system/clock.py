"""What the kernel knows about its clocks."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_TIMEX_SIZE = 512  # More than `struct timex` takes on any architecture.
_TIME_ERROR = 5


def synchronised() -> bool:
    """Whether a time service keeps the wall clock right. False if the kernel may not be asked."""
    # With `modes` zero the call only reads, and needs no privilege.
    return 0 <= _adjtimex()(ctypes.create_string_buffer(_TIMEX_SIZE)) < _TIME_ERROR


def boot_id() -> str | None:
    """A text that changes when the monotonic clock starts again, or None if it is hidden from us."""
    try:
        return _BOOT_ID.read_text().strip() or None
    except OSError:
        return None


@functools.cache
def _adjtimex() -> Callable[[object], int]:
    return ctypes.CDLL(None).adjtimex
