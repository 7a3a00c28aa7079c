"""Who replaces a leader that is dead or drained.

A mesh follows a new leader at once only if its weight is above the old one's. The partition keeps that
weight, though the agent gets its own back. At `MAX_WEIGHT_GAIN` above its own, a router takes over no more,
and the mesh re-forms by itself, which starts the weights afresh.
"""

from collections.abc import Sequence

from otbr_srpl.failover._states import ABLE, Condition, Verdict
from otbr_srpl.failover.model import MeshView, Role, Standing
from otbr_srpl.failover.watch import Watch

MAX_WEIGHT_GAIN = 16
TURN = 10.0  # How long each survivor leaves to those before it.
RESTART_TIME = 15.0  # An agent that is back by then leads again by itself.

_RETRY = 60.0


class Succession:
    def __init__(self) -> None:
        self._vacant: tuple[int | None, float] | None = None  # Which partition, and since when.
        self._tried_at: float | None = None

    def is_our_turn(self, own: Standing, mesh: MeshView, watches: Sequence[Watch], now: float) -> bool:
        """True once, when this router should take over now."""
        leader = leading_partner(mesh, watches)
        if leader is None or not self._is_vacant(leader):
            self._vacant = self._tried_at = None
            return False
        if self._vacant is None or self._vacant[0] != mesh.partition_id:
            self._vacant, self._tried_at = (mesh.partition_id, now), None

        asked = leader.standing is not None and leader.standing.role is Role.LEADER
        heirs = _heirs(own, mesh, [watch for watch in watches if watch is not leader], asked)
        if own.name not in heirs or _has_new_leader(mesh, watches):
            return False
        if own.condition is Condition.STARTING and not asked:
            return False  # A router that has just attached has no way to the leader yet, dead or alive.
        due = self._vacant[1] + TURN * heirs.index(own.name)
        if leader.standing is not None and not asked:
            due += RESTART_TIME
        if self._tried_at is not None:
            due = self._tried_at + _RETRY
        if now < due:
            return False
        self._tried_at = now
        return True

    @staticmethod
    def _is_vacant(leader: Watch) -> bool:
        standing = leader.standing
        if standing is None:
            return leader.verdict is Verdict.DEAD
        if standing.role is Role.LEADER:
            return standing.draining and not standing.carrying and leader.verdict is Verdict.HEARD
        return not standing.attached  # By its own word: its dongle or agent has failed.


def leading_partner(mesh: MeshView, watches: Sequence[Watch]) -> Watch | None:
    """The router that our partition takes for its leader. Its RLOC16 alone could be another's by now."""
    if not mesh.attached or mesh.role is Role.LEADER or mesh.leader_rloc16 is None:
        return None
    ours = mesh.partition_id, mesh.leader_rloc16
    return next((watch for watch in watches if (watch.led, watch.last_rloc16) == ours), None)


def _heirs(own: Standing, mesh: MeshView, others: Sequence[Watch], asked: bool) -> list[str]:
    """In order. A partner that only the LAN hides from us keeps its turn."""
    routers = [own]
    for watch in others:
        if watch.last and watch.verdict not in (Verdict.DEAD, Verdict.UNMANAGED, Verdict.NOT_ROUTING):
            routers.append(watch.last)
    return sorted(
        router.name
        for router in routers
        if (asked or router.takes_leadership)
        and router.willing
        and router.condition in ABLE
        and router.partition_id == mesh.partition_id
    )


def _has_new_leader(mesh: MeshView, watches: Sequence[Watch]) -> bool:
    """A partner has taken over, and we are about to follow it."""
    standings = (watch.standing for watch in watches)
    return any(
        s and s.role is Role.LEADER and s.serves and s.partition_id != mesh.partition_id for s in standings
    )
