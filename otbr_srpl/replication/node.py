"""This router among its partners: start-up, the dataset, and who connects to whom (draft 2.4 to 2.8).

It does no I/O. After telling it anything, call `poll`, do what that returns, and call again at `deadline`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from otbr_srpl.replication import duplicates
from otbr_srpl.replication._guard import Guard
from otbr_srpl.replication._guides import Guides
from otbr_srpl.replication.advert import Advert
from otbr_srpl.replication.channel import Ending
from otbr_srpl.replication.dialect import NATIVE
from otbr_srpl.replication.directory import Directory, Sighting
from otbr_srpl.replication.hello import Local
from otbr_srpl.replication.identity import fallback_zone, new_dataset_id, new_partner_id, preferred_dataset
from otbr_srpl.replication.naming import Memory, Naming
from otbr_srpl.replication.partner import Dial, Partner
from otbr_srpl.replication.session import ITSELF, Phase, Session
from otbr_srpl.replication.startup import (
    NUM_DISCOVERY_SYNC_ATTEMPTS,
    SYNC_GRACE,
    UNREACHED_GRACE,
    DiscoveryWindow,
)
from otbr_srpl.srp.claim import Claim
from otbr_srpl.srp.model import Address, Cause, Key
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.bounds import TokenBucket, remember
from otbr_srpl.wire.name import Name

__all__ = ["NUM_DISCOVERY_SYNC_ATTEMPTS", "SYNC_GRACE", "UNREACHED_GRACE", "Action", "Close", "Node", "Send"]

_DATASET_KEY = "dataset"
_REMEMBERED_REFUSALS = 16

_log = logging.getLogger(__name__)


class Send(NamedTuple):
    session: Session
    messages: list[bytes]


class Close(NamedTuple):
    session: Session
    graceful: bool


Action = Dial | Send | Close


class Node:
    """`wake` is called when the registry has changed and `poll` has something to send."""

    def __init__(
        self,
        local: Local,
        naming: Naming,
        memory: Memory,
        is_own: Callable[[Address], bool],
        wake: Callable[[], None],
    ) -> None:
        self.local = local
        self.naming = naming
        self.directory = Directory(local, is_own, memory)
        self.sessions: list[Session] = []
        self.refusals: dict[Address, str] = {}  # Why the last connection from each address was turned away.
        self.deadline: float | None = None
        self.polled = 0.0
        self.guard = Guard(self, local.trust) if local.trust else None
        # Called with the other's address when this router must give up an identity that two have.
        self.on_twin: Callable[[Address], None] = lambda address: None
        self._guides = Guides(memory)
        self._registry = local.replica.registry
        self._settings = local.settings
        self._memory = memory
        self._wake = wake
        self._window: DiscoveryWindow | None = None  # None until started, and again once stopped.
        self._met: set[Session] = set()
        self._announced: set[Session] = set()
        self._log_budget = TokenBucket(1 / 30, 20, 0.0)
        self.table_is_new = not any(host.active for host in self._registry.hosts.values())
        self._registry.subscribe_claims(self._claim_changed)
        if local.shared:
            local.shared.subscribe(self._value_changed)

    @property
    def advert(self) -> Advert | None:
        """What to advertise: nothing while starting (draft 2.2)."""
        local = self.local
        if local.starting or self._window is None or not self._settings.enabled:
            return None
        advert = Advert(local.scope, local.partner_id, local.state.dataset_id, self._settings.join)
        return advert.tagged(local.secret)

    @property
    def synchronised(self) -> list[Session]:
        return [each for each in self.sessions if each.phase is Phase.ROUTINE and not each.ending]

    def start(self, now: float) -> None:
        """Enter the start-up state, with a new partner ID and no dataset. The hosts stay."""
        local, settings = self.local, self._settings
        self._dismiss_all("this router starts again")
        local.partner_id = new_partner_id(local.random)
        local.state = local.state._replace(dataset_id=None)
        window = local.random.uniform(settings.min_discovery_interval, settings.max_discovery_interval)
        self._window = DiscoveryWindow(ends=now + window)
        self.directory.review()
        for partner in self.directory.partners:
            partner.start_afresh()
        if not settings.enabled:
            self._enter_routine([])

    def stop(self) -> None:
        self._dismiss_all("this router stops")
        self._window = None
        if self.local.hearsay:
            self.local.hearsay.save()

    def set_network(self, name: bytes | None, extended_pan_id: bytes | None, now: float) -> None:
        self._follow_naming(self.naming.set_network(name, extended_pan_id), now)
        if self.guard:
            self.guard.set_credentials(extended_pan_id is not None)

    def set_rloc16(self, rloc16: int | None) -> None:
        self.local.state = self.local.state._replace(rloc16=rloc16)

    def discovered(self, sightings: Iterable[Sighting], now: float) -> None:
        """Take the whole current result of the browse."""
        self.directory.see(sightings)
        self._met.clear()  # A partner's advertisement may come after its session.
        self._consider_adoption(False, now)
        advertised = [partner.partner_id for partner in self.directory.partners if partner.advert]
        # With a secret, only a session is proof enough: anyone can copy a TXT record.
        if self._window is not None and self.local.partner_id in advertised and not self.local.secret:
            self._start_again("another router has the same partner ID", now)

    def connected(self, dial: Dial, binding: bytes, now: float) -> Session | None:
        """The session to run on a connection that we made, or None if it is no longer wanted."""
        partner = dial.partner
        if partner.dial is not dial:
            return None
        partner.dial = None
        if not self._should_dial(partner) or partner not in self.directory.partners:
            return None
        dialect = partner.advert.dialect if partner.advert else None
        partner.session = Session(
            self.local,
            dial.endpoint.address,
            is_client=True,
            dialect=dialect,
            binding=binding,
            admit=self._admit,
            now=now,
        )
        if isinstance(dial.endpoint.interface, int):
            partner.session.interface = dial.endpoint.interface
        self.sessions.append(partner.session)
        return partner.session

    def dial_failed(self, dial: Dial, reason: str, now: float, silent: bool = False) -> None:
        """`silent`: nothing came back, not even a refusal."""
        partner = dial.partner
        if partner.dial is dial:
            _log.debug("cannot reach %s at %s: %s", partner.name, dial.endpoint.address, reason)
            partner.failed(reason, self._settings, now, silent)
            if not partner.sought:
                self.directory.tidy()

    def heard(self, name: str) -> None:
        """The partner has shown life by other means. Check our session with it, or dial now."""
        for partner in self.directory.partners:
            if partner.id != router_id(name):
                continue
            partner.start_afresh()
            partner.dial = None  # Its next SYN may be seconds away.
            for session in filter(partner.is_served_by, self.sessions):
                session.probe()

    def accepted(self, address: Address, binding: bytes, now: float, interface: int = 0) -> Session | None:
        """The session to run on a connection that came in, or None if we take none."""
        if self._window is None or not self._settings.enabled:
            return None
        session = Session(
            self.local, address, is_client=False, dialect=None, binding=binding, admit=self._admit, now=now
        )
        session.interface = interface
        self.sessions.append(session)
        return session

    def turned_away(self, address: Address, reason: str, now: float) -> None:
        if self.refusals.get(address) != reason:
            self._note(now, "not replicating with %s: %s", address, reason)
        remember(self.refusals, address, reason, _REMEMBERED_REFUSALS)

    def poll(self, now: float) -> list[Action]:
        self.polled = now
        window = self._window if self._settings.enabled else None
        self._meet_new_partners(now)
        if window:
            self._follow_guides(window, now)
            self._review_dataset(window, now)
        actions: list[Action] = []
        for session in list(self.sessions):
            actions += self._poll_session(session, now)
        deadlines = [session.deadline for session in self.sessions]
        if window:
            wanted = [each for each in self.directory.partners if not each.dial and self._should_dial(each)]
            actions += [partner.next_dial(now) for partner in wanted if partner.not_before <= now]
            deadlines += [partner.not_before for partner in wanted if partner.not_before > now]
            deadlines += self._startup_deadlines(now)
        self.deadline = min(deadlines, default=None)
        return actions

    def _meet_new_partners(self, now: float) -> None:
        for session in self.sessions:
            if session.is_admitted and session not in self._met:
                self._met.add(session)
                self._meet(session, now)
            if self.guard and session.is_admitted:
                self.guard.hear(session)

    def _meet(self, session: Session, now: float) -> None:
        assert session.hello is not None
        if self.guard and self.guard.is_impostor(session):
            return
        partner = self.partner_of(session)  # Release 0.1 tells its name only in its advertisement.
        is_advertised = partner and partner.advert and partner.partner_id == session.hello.partner_id
        if partner and is_advertised and self._parts_from_twin(session, partner.instance, now):
            return
        others = [each.hello for each in self.sessions if each.is_admitted and each is not session]
        self.directory.meet(session, {hello.partner_id for hello in others if hello})
        if self.guard:
            self.guard.meet(session)

    def _parts_from_twin(self, session: Session, name: str | None, now: float) -> bool:
        """If the partner has our identity, the copy gives it up. A released version cannot, so we do."""
        if not (self.guard and self.guard.is_twin(session, name)):
            return False
        delay = self._settings.reconnect_interval
        session.end(Ending("it has this router's identity", graceful=True, retry_delay=delay, routine=True))
        if session.handshake is None or session.handshake.we_are_the_copy:
            self.on_twin(session.address)
            self._start_again("this router has a new identity", now)
        return True

    def _follow_guides(self, window: DiscoveryWindow, now: float) -> None:
        ours = self.local.scope
        if not self.naming.may_follow(ours) or now < window.ends:
            return
        shown = {
            router_id(sighting.name): advert.scope
            for sighting, advert in self.directory.eligible
            if self.naming.may_follow(advert.scope) and (advert.join or advert.scope.zone == ours.zone)
        }
        for session in self.sessions:
            if session.is_admitted and session.trusted:
                identity = router_id(self.name_of(session))
                shown[identity] = ours
                if session.state and session.state.rloc16 is not None:
                    self._guides.seen_attached(identity)
        if scope := self._guides.moved_to(ours, shown, now):
            self._follow_naming(self.naming.follow(scope), now)

    def _poll_session(self, session: Session, now: float) -> list[Action]:
        actions: list[Action] = []
        session.tick(now)
        if session.outbox:
            actions.append(Send(session, session.outbox))
            session.outbox = []
        if session.ending:
            actions.append(Close(session, session.ending.graceful))
            self._ended(session, session.ending, now)
        elif session.phase is Phase.ROUTINE and session not in self._announced:
            self._synchronised(session, now)
        return actions

    def _startup_deadlines(self, now: float) -> list[float]:
        if not (self._window and self.local.starting):
            return []
        if self._may_leave_startup(now):
            return [now]
        return self._window.steps_after(now)

    def partner_of(self, session: Session) -> Partner | None:
        """The router at the other end, if it is advertised, configured or remembered."""
        serving = [partner for partner in self.directory.partners if partner.is_served_by(session)]
        partner_id = session.hello and session.hello.partner_id
        return max(
            serving,
            key=lambda p: (not p.superseded, p.partner_id == partner_id, p.advert is not None),
            default=None,
        )

    def absent(self, sessions: list[Session]) -> list[Partner]:
        """The partners that have none of `sessions`. One that only has a partner's name is not that one."""
        guard = self.guard
        return self.directory.absent([each for each in sessions if not (guard and guard.is_impostor(each))])

    def name_of(self, session: Session) -> str:
        """The instance name of the router at the other end or, while that is unknown, its address."""
        if self.guard and self.guard.is_impostor(session):
            return str(session.address)
        if session.hello and session.hello.name:
            return session.hello.name
        partner = self.partner_of(session)
        return partner.instance if partner else str(session.address)

    def dataset_of(self, session: Session) -> int | None:
        if session.state:
            return session.state.dataset_id
        partner = self.partner_of(session)
        if partner and partner.advert and session.hello and session.hello.partner_id == partner.partner_id:
            return partner.advert.dataset_id
        return None

    def _claim_changed(self, name: Name, key: Key, claim: Claim | None, cause: Cause) -> None:
        if cause == "replicated" and self.local.starting:
            self.table_is_new = False
        for session in self.sessions:
            if session.exchange:
                session.exchange.changed(name, key, claim, cause)
        if self.sessions:
            self._wake()

    def _value_changed(self, key: str) -> None:
        for session in self.sessions:
            if session.exchange:
                session.exchange.value_changed(key)
        self._wake()

    def _should_dial(self, partner: Partner) -> bool:
        if self._window is None or any(map(partner.is_served_by, self.sessions)):
            return False
        advert, local = partner.advert, self.local
        if local.starting or advert is None or advert.partner_id == local.partner_id:
            return True
        if advert.dialect is NATIVE and partner.met and not partner.left:
            return True  # Either of us may have drawn a new ID that the other has not heard of.
        return advert.dialect.outranks(local.partner_id, advert.partner_id)

    def _admit(self, session: Session, now: float) -> None:
        """The partner has said who it is, and proved it if there is a secret."""
        hello, local = session.hello, self.local
        assert hello is not None
        if local.said(hello):
            self.directory.leads_back(session)
            session.end(Ending(ITSELF))
            return
        if local.trust:
            session.ground = local.trust.judge(session.caller)
        if self._parts_from_twin(session, None, now):
            return
        if reason := session.foreign_scope:
            if session.trusted and hello.name and hello.scope and self.naming.may_follow(hello.scope):
                self._guides.told(router_id(hello.name), hello.scope)
            session.end(Ending(reason, graceful=True))
            return
        if hello.partner_id == local.partner_id:
            self._start_again("another router has the same partner ID", now)
            return
        for partner in self.directory.partners:
            if partner.session is session and partner.advert is None:
                partner.partner_id = hello.partner_id
        for other in self.sessions:
            if other is session or not other.is_admitted:
                continue
            if duplicates.same_router(session, other, self.directory.partners):
                loser = duplicates.loser(session, other, local.partner_id)
                loser.end(Ending("there is another connection to it", routine=True))
        admitted = [each for each in self.sessions if each.is_admitted]
        if len(admitted) >= self._settings.max_partners and not session.ending:
            guests = [each for each in admitted if session.trusted and not each.trusted]
            (guests[-1] if guests else session).end(Ending("[replication] max_partners is reached"))
        if hello.scope and not session.ending:
            self.naming.meet(hello.scope)
            self._follow_naming(False, now)

    def _synchronised(self, session: Session, now: float) -> None:
        self._announced.add(session)
        self.refusals.pop(session.address, None)
        for partner in self.directory.partners:
            if partner.is_served_by(session):
                partner.error = None
                for endpoint in partner.endpoints:
                    self.refusals.pop(endpoint.address, None)
        self._note(now, "replicating with %s (%s)", self.label(session), session.dialect.name)

    def _ended(self, session: Session, ending: Ending, now: float) -> None:
        _log.debug("the session with %s ends: %s", session.address, ending.reason)
        if session in self._announced and not ending.routine:
            self._note(now, "lost the partner %s: %s", self.label(session), ending.reason)
        elif not ending.routine and not session.is_client and session.exchange is None:
            self.turned_away(session.address, ending.reason, now)
        lasted = session in self._announced and now - session.opened > self._settings.reconnect_interval
        self._announced.discard(session)
        if session in self._met:
            self._met.clear()  # It may have stood in for another session's router, as a twin does.
        self.sessions.remove(session)
        for partner in self.directory.partners:
            if partner.is_served_by(session):
                self._part_from(partner, session, ending, lasted, now)
        self.directory.tidy()

    def _part_from(
        self, partner: Partner, session: Session, ending: Ending, lasted: bool, now: float
    ) -> None:
        """Decide when to dial `partner` again."""
        we_dialled = partner.session is session
        if we_dialled:
            partner.session = None
        if any(map(partner.is_served_by, self.sessions)):
            return
        if session.state:
            partner.rloc16 = session.state.rloc16
        if session.phase is Phase.ROUTINE:
            partner.lost, partner.left = now, ending.by_partner
        if lasted:
            partner.start_afresh()
        if not ending.routine:
            partner.error = ending.reason
            if lasted and not ending.by_partner:
                partner.seek()
            elif we_dialled:
                partner.failed(ending.reason, self._settings, now, ending.silent)
        partner.not_before = max(partner.not_before, now + ending.retry_delay)

    def _review_dataset(self, window: DiscoveryWindow, now: float) -> None:
        ours = self.local.state.dataset_id
        if ours is None:
            if window.has_just_ended(now):
                self._consider_adoption(True, now)
            if self._may_leave_startup(now):
                self._enter_routine([self.dataset_of(each) for each in self.sessions if each.exchange])
        elif preferred_dataset({ours, *self._partners_datasets()}) != ours:
            self._start_again("it joins a partner's group", now)

    def _partners_datasets(self) -> set[int]:
        """An advertisement can outlive its router by an hour. So it is followed once; a session, always."""
        ids = {self.dataset_of(session) for session in self.sessions if session.is_admitted}
        for partner in self.directory.partners:
            advert = partner.advert
            if advert and advert.dialect is not NATIVE and advert.dataset_id != partner.followed:
                ids.add(advert.dataset_id)
        return {each for each in ids if each is not None}

    def _may_leave_startup(self, now: float) -> bool:
        return self._window is not None and self._window.lets_go(self.sessions, self.directory.partners, now)

    def _enter_routine(self, datasets: list[int | None]) -> None:
        local, last = self.local, self._memory.get(_DATASET_KEY)
        known = {each for each in datasets if each is not None}
        if known:
            dataset_id = preferred_dataset(known)
        else:
            dataset_id = new_dataset_id(last[0] if last else None, local.random)
        self._memory.set(_DATASET_KEY, bytes([dataset_id >> 56]))
        local.state = local.state._replace(dataset_id=dataset_id)
        self.table_is_new = self.table_is_new and not known
        if self.guard:
            self.guard.startup_ends()
        for partner in self.directory.partners:
            partner.followed = partner.advert and partner.advert.dataset_id
        if self._settings.enabled:
            _log.info(
                "%s the group %016x of %s", "joined" if known else "began", dataset_id, local.scope.zone
            )

    def _consider_adoption(self, window_ends: bool, now: float) -> None:
        adverts = [advert for _, advert in self.directory.eligible]
        self._follow_naming(self.naming.consider(adverts, not self.sessions, window_ends), now)

    def _follow_naming(self, foreign_table: bool, now: float) -> None:
        local, old, new = self.local, self.local.scope, self.naming.scope
        local.scope = new
        if not old.admits(new) or (old.extended_pan_id and not new.extended_pan_id):
            moved = old.extended_pan_id and old.extended_pan_id != new.extended_pan_id
            self.table_is_new = self.table_is_new or bool(moved) or foreign_table
            if self._window is not None:
                if old.zone != fallback_zone(self._settings):
                    self.directory.forget_all()
                self._start_again(f"the zone is now {new.zone}", now)
        if old != new:
            self.directory.review()
        if foreign_table:
            self._registry.clear(now, keep_own=True)

    def _start_again(self, reason: str, now: float) -> None:
        if self._settings.enabled:
            self._note(now, "replication starts again: %s", reason)
        self.start(now)

    def _dismiss_all(self, reason: str) -> None:
        for session in self.sessions:
            session.dismiss(reason, self._settings.reconnect_interval)

    def label(self, session: Session) -> str:
        partner = self.partner_of(session)
        return partner.name if partner and partner.configured else self.name_of(session)

    def _note(self, now: float, text: str, *arguments: object) -> None:
        if self._log_budget.take(now):
            _log.info(text, *arguments)
