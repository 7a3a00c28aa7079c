"""A router's judgement of itself: the evidence behind its condition."""

import math

from otbr_srpl.failover._states import OWN_TRANSITIONS, Condition, OwnEvent
from otbr_srpl.failover.model import MeshView

ADVERTISED_AFTER = 8.0  # From its route's arrival in Network Data until the LAN surely has its preference.
LINKED_AFTER = 40.0  # After attaching, a router links to a neighbour when that advertises: every 32 s.
UNROUTED_TIME = 30.0  # Its route leaves Network Data for a moment whenever its RLOC16 or partition changes.


class Fitness:
    def __init__(self) -> None:
        self.agent_started = 0.0
        self._condition = Condition.NO_MESH
        self._detached_at = -math.inf
        self._routed_since: float | None = None
        self._routed_at = -math.inf
        self._has_carried = False  # Since its routes were advertised.

    def new_agent(self, started: float) -> None:
        self.agent_started = started
        self._routed_since = None

    def note_carrying(self) -> None:
        """Settling only keeps a router from taking the traffic early. One that has it need not wait."""
        self._has_carried = True

    def judge(
        self,
        mesh: MeshView,
        has_agent: bool,
        lan_up: bool,
        apart: bool,
        now: float,
        blocked: bool = False,
        outclassed: bool = False,
    ) -> Condition:
        is_attached = has_agent and mesh.attached
        if mesh.network is not None and not mesh.attached:  # Else we merely do not know yet.
            self._detached_at = now
        if is_attached and lan_up:
            self._follow_route(mesh.rloc16 in mesh.data.border_routers, now)
        else:
            self._routed_since = None
        is_advertised = self._routed_since is not None and now >= self._routed_since + ADVERTISED_AFTER
        self._has_carried &= is_advertised
        is_linked = self._has_carried or now >= max(self.agent_started, self._detached_at) + LINKED_AFTER

        events = {  # The first that holds.
            OwnEvent.DETACHED: not is_attached,
            OwnEvent.LAN_LOST: not lan_up,
            OwnEvent.DROPS_PACKETS: blocked,
            OwnEvent.SPLIT_OFF: apart,
            OwnEvent.ROUTE_NEW: not is_advertised,
            OwnEvent.ROUTE_ADVERTISED: not is_linked,
            OwnEvent.OUTCLASSED: outclassed,
        }
        event = next((event for event, holds in events.items() if holds), OwnEvent.LINKED)
        self._condition = OWN_TRANSITIONS[self._condition].get(event, self._condition)
        return self._condition

    def _follow_route(self, is_listed: bool, now: float) -> None:
        if is_listed:
            self._routed_at = now
            if self._routed_since is None:
                self._routed_since = now
        elif now > self._routed_at + UNROUTED_TIME:
            self._routed_since = None
