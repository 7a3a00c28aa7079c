"""`drain` and a clean stop: waiting until a partner has taken this router's duties."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypedDict

from otbr_srpl.failover.core import Failover, successor
from otbr_srpl.failover.model import Role, Standing
from otbr_srpl.failover.runner import Runner
from otbr_srpl.failover.watch import ADVERTISING_TIME, BEAT_INTERVAL
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError, Progress

TRAFFIC_TIMEOUT = 30.0
MESH_TIMEOUT = 90.0
LEAVING_TIMEOUT = ADVERTISING_TIME + 1.0
REATTACHING_TIME = 15.0  # For the mesh to follow a new leader, and our children to find new parents.

_LOOK_INTERVAL = 0.1


class DrainResult(TypedDict):
    drained: bool
    carrier: str | None
    still_leader: bool


class Handover:
    """Each step must have held for its time, since hosts and devices do not say when they have followed."""

    def __init__(self, core: Failover) -> None:
        self._core = core
        self._held_since: dict[str, float] = {}

    def traffic_has_moved(self, now: float) -> bool:
        partner = successor(self._core)
        moved = partner is not None and partner.carrying and not self._core.standing.carrying
        return self._has_held("traffic", moved, ADVERTISING_TIME, now)

    def mesh_has_let_go(self, now: float) -> bool:
        """This router neither leads, nor routes for others."""
        own, partners = self._core.standing, self._core.heard
        let_go = own.role is Role.CHILD and _are_together(own, partners)
        return self._has_held("mesh", let_go, REATTACHING_TIME, now)

    def _has_held(self, step: str, holds: bool, duration: float, now: float) -> bool:
        if not holds:
            self._held_since.pop(step, None)
            return False
        return now >= self._held_since.setdefault(step, now) + duration


def _are_together(own: Standing, partners: Sequence[Standing]) -> bool:
    return any(partner.carrying and partner.partition_id == own.partition_id for partner in partners)


async def drain(runner: Runner, progress: Progress) -> DrainResult:
    """Raises `LinkError`, and leaves the router in service, if it does not become safe to switch off."""
    core = runner.core
    if successor(core) is None:
        cause = "no partner is ready to carry the traffic"
        remedy = "`otbr-srpl doctor` says why"
        if core.traffic.behind_hub:
            remedy = (
                "another vendor's router carries it already, and cannot be handed the rest: just switch off"
            )
        raise LinkError(Problem(cause, remedy))
    was_draining = core.memory.draining
    _set_draining(runner, True)
    try:
        await _hand_over(runner, progress)
    except (LinkError, asyncio.CancelledError):
        _set_draining(runner, was_draining)
        raise
    return DrainResult(
        drained=True, carrier=core.traffic.carrier, still_leader=core.standing.role is Role.LEADER
    )


def undo(runner: Runner) -> DrainResult:
    _set_draining(runner, False)
    core = runner.core
    return DrainResult(
        drained=False, carrier=core.traffic.carrier, still_leader=core.standing.role is Role.LEADER
    )


async def leave(runner: Runner) -> None:
    """The whole machine may be shutting down, so a partner takes the traffic first."""
    core = runner.core
    attracts = core.standing.carrying or core.traffic.shared
    core.leaving = True
    runner.poll()
    if attracts and successor(core):
        await _until(Handover(core).traffic_has_moved, LEAVING_TIMEOUT)
    elif core.heard:
        await asyncio.sleep(BEAT_INTERVAL)  # For a second beat to go out.


async def _hand_over(runner: Runner, progress: Progress) -> None:
    core = runner.core
    handover = Handover(core)
    progress("moving the traffic to a partner")
    if not await _until(handover.traffic_has_moved, TRAFFIC_TIMEOUT):
        raise _not_drained("no partner took the traffic")
    if core.standing.role is Role.LEADER:
        if not await runner.steering.leader_can_be_replaced():
            return
        progress("moving the mesh's leadership")
    progress("waiting for devices to find other parents")
    if not await _until(handover.mesh_has_let_go, MESH_TIMEOUT):
        raise _not_drained("the mesh still depends on this router")
    if not handover.traffic_has_moved(asyncio.get_running_loop().time()):
        raise _not_drained("the partner has failed meanwhile")


def _not_drained(cause: str) -> LinkError:
    return LinkError(Problem(f"{cause}, so it stays in service", "run `otbr-srpl doctor` on all routers"))


def _set_draining(runner: Runner, draining: bool) -> None:
    runner.core.set_draining(draining)
    runner.poll()


async def _until(holds: Callable[[float], bool], timeout: float) -> bool:
    clock = asyncio.get_running_loop().time
    deadline = clock() + timeout
    while not holds(clock()):
        if clock() > deadline:
            return False
        await asyncio.sleep(_LOOK_INTERVAL)
    return True
