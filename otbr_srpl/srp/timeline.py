"""The clock that partners share, so that they agree on which of two updates came later.

It counts microseconds of monotonic time and owes nothing to the time of day. An *epoch* is one unbroken
run of it. A router that reboots cannot know how long it was off, so it goes on from its last reading in a
new epoch. Whoever hears a later reading takes it, with its epoch: a rebooted router is always behind, and
so returns to the epoch of those that kept running. Two epochs can be so close that neither is ever heard
to be ahead; then the holder of the larger one begins a third, well ahead of both.
"""

import hashlib
import secrets
from typing import NamedTuple

MICROSECONDS = 1_000_000

_TIE = MICROSECONDS
_LATEST = 1 << 61  # No honest reading gets here, and what is counted on from here still fits 63 bits.


class Stamp(NamedTuple):
    """A moment. Two can be compared only if their epochs are equal."""

    epoch: int
    time: int


NEVER = Stamp(0, 0)


class Timeline:
    def __init__(self, epoch: int | None = None) -> None:
        self.epoch = epoch or secrets.randbits(64) | 1
        self.jumps = 0  # How often it has been set.
        self._offset: int | None = None  # Until the first use, when the count starts at zero.

    def stamp(self, now: float) -> Stamp:
        ticks = round(now * MICROSECONDS)
        if self._offset is None:
            self._offset = -ticks
        return Stamp(self.epoch, ticks + self._offset)

    def moment(self, stamp: Stamp) -> float | None:
        """When `stamp` was, on the monotonic clock; None if it is of another epoch."""
        if stamp.epoch != self.epoch or self._offset is None:
            return None
        return (stamp.time - self._offset) / MICROSECONDS

    def set(self, reading: Stamp, now: float) -> None:
        self.jumps += 1
        self.epoch = reading.epoch
        self._offset = reading.time - round(now * MICROSECONDS)

    def hear(self, reading: Stamp, now: float) -> bool:
        """Take a partner's reading if it is ahead, and say whether that changed the epoch."""
        epoch, time = self.stamp(now)
        if 0 < reading.epoch < epoch and 0 <= time - reading.time < _TIE:
            seed = epoch.to_bytes(8) + reading.epoch.to_bytes(8)
            third = int.from_bytes(hashlib.blake2b(seed, digest_size=8).digest()) | 1
            reading = Stamp(third, time + 2 * _TIE + third % (16 * _TIE))
        if not (reading.epoch and time < reading.time < _LATEST):
            return False
        self.set(reading, now)
        return epoch != reading.epoch
