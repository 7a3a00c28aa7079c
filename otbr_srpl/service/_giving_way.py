"""What other registrars mean for this router: when it gives way to them, and when it steps in for them."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from otbr_srpl.service._stalled import StalledPartners
from otbr_srpl.service.advertising import Advertising
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.thread.mesh import Mesh, Offer
from otbr_srpl.thread.policy import routing_routers
from otbr_srpl.thread.registrars import Registrar, find_registrars, pick, reached

_REVIEW_INTERVAL = 1.0  # While the mesh has other border routers.


class GivingWay:
    """`on_change` is to call `complete` and `follow` again."""

    def __init__(
        self, mesh: Mesh, replicating: Replicating, advertising: Advertising, on_change: Callable[[], None]
    ) -> None:
        self._mesh = mesh
        self._replicating = replicating
        self._advertising = advertising
        self._on_change = on_change
        self._stalled = StalledPartners(on_change)
        self._strangers: frozenset[int] = frozenset()
        self._timer: asyncio.TimerHandle | None = None
        advertising.copying.follow_displacement(self._displaces)

    def complete(self, offer: Offer) -> Offer:
        """Add what the policy needs to know of the other routers."""
        self._follow_partners()
        offer = replace(
            offer,
            has_partner=self._replicating.synchronised_partners > 0,
            stalled_rloc16s=frozenset(p.rloc16 for p in self._stalled.peers if p.rloc16 is not None),
        )
        known, self._strangers = self._strangers, self._find_strangers()
        if offer.has_partner or not (self._strangers and self._advertising.has_mdns):
            return offer
        if self._strangers - known:
            self._advertising.copying.look_for_routers()
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_REVIEW_INTERVAL, self._review)
        return replace(offer, others=self._advertising.copying.others())

    def follow(self, has_mesh: bool) -> None:
        """Tell mDNS what the policy has made of the offer. `has_mesh` if we or a partner know one."""
        state, data = self._mesh.state, self._mesh.network_data
        if state.attached:
            prefixes = {each.prefix for each in data.prefixes if each.on_mesh}
            self._advertising.copying.set_mesh(state.extended_pan_id, prefixes)
        self._advertising.set_giving_way(has_mesh and not self._devices_come_to_us())
        stalled = (endpoint.address for peer in self._stalled.peers for endpoint in peer.endpoints)
        self._advertising.set_stalled(frozenset(stalled))

    def _devices_come_to_us(self) -> bool:
        """To this router or a partner. Without a radio, a partner that has one is taken to serve."""
        partners, state = self._replicating.partner_rloc16s, self._mesh.state
        if not state.attached or state.rloc16 is None:
            return bool(partners)
        registrars = self._registrars()
        entries = self._mesh.decision.entries
        ours = {r.rloc16 for r in registrars if r.rloc16 == state.rloc16 and r.entry in entries}
        if ours and self._mesh.decision.reason == "serving" and any(r.kind != "unicast" for r in registrars):
            return True
        chosen = pick(registrars)
        if chosen is None:
            return False
        if chosen.kind == "unicast":  # A device may take any of them.
            return {r.rloc16 for r in registrars} <= ours
        return not reached(chosen, registrars).isdisjoint(partners)

    def _displaces(self, is_own_agent: bool) -> bool:
        reason = self._mesh.decision.reason
        return reason == "serving" or (is_own_agent and reason == "deferring")

    def _registrars(self) -> list[Registrar]:
        state = self._mesh.state
        if not state.attached or state.mesh_local_prefix is None:
            return []
        return find_registrars(self._mesh.network_data, state.mesh_local_prefix)

    def _find_strangers(self) -> frozenset[int]:
        """The border routers and registrars that are neither this router nor a partner."""
        if not self._mesh.state.attached:
            return frozenset()
        routers = routing_routers(self._mesh.network_data) | {r.rloc16 for r in self._registrars()}
        return routers - self._replicating.partner_rloc16s - {self._mesh.state.rloc16}

    def _follow_partners(self) -> None:
        if not self._mesh.state.attached:
            return  # What was found stands, or a moment's detachment would end a rescue.
        listed = {r.rloc16 for r in self._registrars() if r.kind == "anycast"}
        unheard = listed - self._replicating.partner_rloc16s - {self._mesh.state.rloc16}
        peers = self._replicating.peers if unheard else ()
        self._stalled.set_absent(unheard, (peer for peer in peers if peer.native and peer.trusted))

    def _review(self) -> None:
        self._timer = None
        self._on_change()
