"""Exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NOT_RUNNING = 3
    BUG = 4
    INTERRUPTED = 130


MEANINGS = {
    Exit.OK: "success",
    Exit.FAILED: "the command failed, or doctor found a failure",
    Exit.USAGE: "a flag or the configuration is wrong",
    Exit.NOT_RUNNING: "the service is not running",
    Exit.BUG: "the service stopped after an unexpected error",
    Exit.INTERRUPTED: "interrupted",
}
