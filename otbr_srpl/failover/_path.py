"""The evidence that packets pass a router, in each direction, and how well."""

import math
from collections.abc import Iterable

from otbr_srpl.thread.otbr._forwarding import Evidence

TEST_INTERVAL = 3.0
RETEST_INTERVAL = 0.5

_OUTBOUND_MISSES = 2
_INBOUND_MISSES = 8  # These cross the radio, so they count only against as many that come through it.
_CONTROLS = 6
_PORT_TIME = 30.0
_ACCUSATION_TIME = 600.0  # How long a partner's last word on our path stands when it has gone.
_LOSS_WEIGHT = 1 / 32
_LOSSY = 0.1


class Path:
    """This router's own."""

    def __init__(self) -> None:
        self.switched_off = False  # The kernel's forwarding.
        self.outbound = Evidence.NONE  # From the mesh to the LAN, by our own test.
        self.inbound = Evidence.NONE  # From the LAN to the mesh, by our partners'.
        self.port_open_at = -math.inf  # When a datagram from the mesh last reached our port.
        self._misses = 0
        self._told_at = -math.inf

    @property
    def is_blocked(self) -> bool:
        return self.switched_off or Evidence.DROPPED in (self.outbound, self.inbound)

    @property
    def is_proven(self) -> bool:
        """Only a partner can test the way in, so for that no news is enough."""
        return self.outbound is Evidence.PASSES and not self.is_blocked

    @property
    def is_in_question(self) -> bool:
        return 0 < self._misses < _OUTBOUND_MISSES

    def can_test_others(self, now: float) -> bool:
        """If our own firewall dropped the tests as they return, it would look like another's fault."""
        return now < self.port_open_at + _PORT_TIME

    def tested(self, evidence: Evidence) -> None:
        """A test that proves nothing leaves the last verdict."""
        self._misses = self._misses + 1 if evidence is Evidence.DROPPED else 0
        if evidence is Evidence.PASSES or self._misses >= _OUTBOUND_MISSES:
            self.outbound = evidence

    def told(self, by_partners: Iterable[Evidence], now: float) -> None:
        """One partner whose tests pass outweighs any whose tests do not."""
        evidence = set(by_partners) & {Evidence.PASSES, Evidence.DROPPED}
        if evidence:
            self.inbound, self._told_at = min(evidence), now
        elif now > self._told_at + _ACCUSATION_TIME:
            self.inbound = Evidence.NONE


class InboundTest:
    """Of another router: datagrams that we send to our own address on the mesh, by way of its LAN side."""

    def __init__(self) -> None:
        self.evidence = Evidence.NONE
        self.due = -math.inf
        self._unanswered = 0
        self._controls = 0  # Its own packets that have come through the mesh meanwhile.

    def take(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + TEST_INTERVAL
        return True

    def sent(self, now: float) -> None:
        if self._unanswered >= _INBOUND_MISSES and self._controls >= _CONTROLS:
            self.evidence = Evidence.DROPPED
        elif self._unanswered >= 2:
            self.evidence = Evidence.DOUBTED
        self._unanswered += 1
        if self.evidence is not Evidence.DROPPED and self._unanswered <= 3 * _INBOUND_MISSES:
            self.due = now + RETEST_INTERVAL

    @property
    def wants_controls(self) -> bool:
        return self.evidence is Evidence.DOUBTED

    def arrived(self, now: float) -> None:
        self.evidence, self._unanswered, self._controls = Evidence.PASSES, 0, 0
        self.due = now + TEST_INTERVAL

    def control_arrived(self) -> None:
        self._controls += self.wants_controls

    def suspend(self) -> None:
        """Something else could lose the tests now."""
        self.evidence, self._unanswered, self._controls = Evidence.NONE, 0, 0


class Loss:
    """The share of the last few dozen packets that was lost."""

    def __init__(self) -> None:
        self.share = 0.0

    @property
    def is_high(self) -> bool:
        return self.share > _LOSSY

    def arrived(self, lost_before: int) -> None:
        kept = 1 - _LOSS_WEIGHT
        self.share = (1 - (1 - self.share) * kept**lost_before) * kept
