"""Which side of a split LAN this router is on, and whose link it is that loses packets.

Both sides have the same prefix, so devices can send their replies to only one. That should be the side with
the default gateway, where the home's controllers most likely are. The gateway is probed as a partner is.
Lost heartbeats look the same from both ends, but only the bad link loses the gateway's answers too.
"""

import math
from collections import deque
from enum import Enum, auto

from otbr_srpl.failover.watch import PROBE_INTERVAL, SLOW_PROBE_INTERVAL

PORT = 53  # A gateway that drops what comes to closed ports still serves DNS.
CALM_INTERVAL = 60.0  # Only to know whether its silence would mean anything.
WORRIED_INTERVAL = 2.0
PROBES = 4  # From the first suspicion of a partner until the verdict on it.

_FORGOTTEN_AFTER = 600.0
_SAMPLE_INTERVAL = 0.5
_SAMPLES, _LOST_SAMPLES = 20, 5
_HOLD_DOWN = 120.0  # How long heartbeats must arrive well before a lossy link counts as mended.


class Side(Enum):
    UNKNOWN = auto()  # There is no gateway, or it never answers.
    WITH_GATEWAY = auto()
    WITHOUT_GATEWAY = auto()


class Gateway:
    def __init__(self) -> None:
        self._answered_at: float | None = None
        self._probes = 0  # Unanswered, in a row.
        self._probed_at = -math.inf
        self._worried = False
        self.is_lossy = False
        self._samples: deque[bool] = deque(maxlen=_SAMPLES)  # Whether each probe was answered.
        self._loses_at = -math.inf  # When the LAN last lost too many heartbeats.
        self._samples_wanted = False

    @property
    def side(self) -> Side:
        if self._answered_at is None:
            return Side.UNKNOWN
        return Side.WITH_GATEWAY if self._probes < PROBES else Side.WITHOUT_GATEWAY

    @property
    def probe_at(self) -> float:
        if self._samples_wanted and not self._worried:
            return self._probed_at + _SAMPLE_INTERVAL
        if not self._worried or self._answered_at is None:
            return self._probed_at + CALM_INTERVAL
        if self._probes == 0:
            return self._probed_at + WORRIED_INTERVAL
        if self._probes < PROBES:
            return self._probed_at + PROBE_INTERVAL
        return self._probed_at + SLOW_PROBE_INTERVAL

    def answered(self, now: float) -> None:
        self._answered_at = now
        self._probes = 0

    def follow_loss(self, lan_loses: bool, now: float) -> None:
        """`lan_loses` is that too many packets between us and some other router are lost."""
        if lan_loses:
            self._loses_at = now
            self.is_lossy |= self._samples.count(False) >= _LOST_SAMPLES and any(self._samples)
        elif now > self._loses_at + _HOLD_DOWN:
            self.is_lossy = False
        self._samples_wanted = lan_loses and not self.is_lossy and self._answered_at is not None
        if not self._samples_wanted:
            self._samples.clear()

    def take_probe(self, worried: bool, now: float) -> bool:
        """Whether to probe now. `worried` is that the LAN hides a partner which may be alive."""
        self._worried = worried
        if now < self.probe_at:
            return False
        if not worried and self._answered_at is not None and now > self._answered_at + _FORGOTTEN_AFTER:
            self._answered_at = None
        if self._samples_wanted:
            self._samples.append(self._probes == 0)
        self._probed_at = now
        self._probes += 1
        return True
