"""The routers that DNS-SD shows or that we remember, and which are partners (draft 2.3 and 2.7)."""

import logging
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from otbr_srpl.replication import configured, roster
from otbr_srpl.replication.advert import Advert, AdvertError
from otbr_srpl.replication.dialect import APPLE, NATIVE
from otbr_srpl.replication.hello import Hello, Local
from otbr_srpl.replication.naming import Memory
from otbr_srpl.replication.partner import Endpoint, Partner
from otbr_srpl.replication.session import Session
from otbr_srpl.srp.model import Address
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.bounds import remember

APPLE_IS_OFF = "it is one of Apple's routers, and [replication] apple is off"

_REFUSED_ROUNDS = 10  # After these, about five minutes, a host that only refuses is no longer remembered.

_log = logging.getLogger(__name__)


class Sighting(NamedTuple):
    """An instance of `_srpl-tls._tcp`, with those of its addresses that are on the LAN."""

    name: str
    txt: Mapping[str, bytes | None]
    endpoints: tuple[Endpoint, ...]


class Stranger(NamedTuple):
    """A router that we do not replicate with."""

    name: str
    advert: Advert | None
    reason: str


class Directory:
    def __init__(self, local: Local, is_own: Callable[[Address], bool], memory: Memory | None = None) -> None:
        self.strangers: list[Stranger] = []
        self.eligible: list[tuple[Sighting, Advert]] = []  # They would be partners if their zone were ours.
        self.unresolved: list[str] = []  # Configured partners whose host name has no address.
        self._local = local
        self._is_own = is_own
        self._sightings: list[Sighting] = []
        self._found: dict[str, Partner] = {}
        self._configured: list[Partner] = []
        self._leading_back: set[Endpoint] = set()  # Configured ones, though no interface has their address.
        self._configure(configured.by_address(local.settings.partners))
        self._memory = memory
        stored = roster.load(memory) if memory and local.settings.enabled else []
        self._remembered = {partner.name: partner for partner in stored}
        self.partners = [*self._configured, *stored]

    def configure(self, partners: configured.Configured) -> None:
        """Take the configured partners again: the list, or a host name's addresses, have changed."""
        before = self._configured
        self._configure(partners)
        for partner in before:
            if partner.session and partner not in self._configured:
                partner.session.dismiss("it is no longer in [replication] partners", 0)
        self.tidy()

    def _configure(self, partners: configured.Configured) -> None:
        known = {partner.name: partner for partner in self._configured}
        self.unresolved = [name for name, endpoints in partners.items() if not endpoints]
        self._configured = []
        self._leading_back &= {each for endpoints in partners.values() for each in endpoints}
        for name, endpoints in partners.items():
            if not endpoints or any(map(self._is_us, endpoints)):
                continue
            partner = known.get(name) or Partner(name, endpoints, None, configured=True)
            if set(endpoints) != set(partner.endpoints):
                partner.endpoints = endpoints
                partner.start_afresh()
            self._configured.append(partner)

    def leads_back(self, session: Session) -> None:
        """This router answered its own dial, as through a port forward. All routers may share one list."""
        for partner in list(self._configured):
            if partner.session is session:
                _log.info("%s in [replication] partners is this router, and is passed over", partner.name)
                self._leading_back.add(partner.endpoint_in_turn())
                self._configured.remove(partner)
        self.tidy()

    def see(self, sightings: Iterable[Sighting]) -> None:
        self._sightings = list(sightings)
        self.review()

    def review(self) -> None:
        """Sort the sightings again: they, or our own zone, have changed."""
        local = self._local
        self.strangers, self.eligible = [], []
        found: dict[str, Partner] = {}
        for sighting in self._sightings:
            try:
                advert = Advert.from_txt(sighting.txt)
            except AdvertError as error:
                self.strangers.append(Stranger(sighting.name, None, str(error)))
                continue
            others = tuple(each for each in sighting.endpoints if not self._is_us(each))
            if not others or (others != sighting.endpoints and advert.partner_id == local.partner_id):
                continue  # It is this router, or it has no address yet.
            if not (reason := self._objection(advert)):
                self.eligible.append((sighting, advert))
                reason = self._mismatch(advert, len(found))
            if reason:
                self.strangers.append(Stranger(sighting.name, advert, reason))
                self._give_up_at(others, router_id(sighting.name))
            else:
                found[sighting.name] = self._update(
                    sighting.name, others[: local.settings.max_addresses], advert
                )
        self._found = found
        for stranger in self.strangers:
            self._remembered.pop(stranger.name, None)
        self.tidy()

    def meet(self, session: Session, connected: Container[int | None] = ()) -> None:
        """`session` is admitted. Note who is at its other end, and remember one of our own routers.

        `connected` holds the partner IDs of the other sessions.
        """
        hello = session.hello
        assert hello is not None
        serving = [partner for partner in self.partners if partner.is_served_by(session)]
        current = [p for p in serving if p.configured or (p.advert and p.partner_id == hello.partner_id)]
        if not current and hello.name and hello.port:
            endpoint = Endpoint(session.address, hello.port, session.interface)
            current = [self._unadvertised(hello.name, endpoint)]
        advertised = [partner for partner in current if partner.advert]
        if not hello.name and all(partner.configured for partner in current):
            current = serving  # Release 0.1 tells no name, so until it is advertised the address must do.
        name = hello.name or next((partner.instance for partner in advertised), None)
        for partner in self.partners:
            is_namesake = session.trusted and name is not None and partner.id == router_id(name)
            stays = partner in current or partner.configured or partner.partner_id in connected
            if not stays and (partner in serving or is_namesake):
                self._supersede(partner)
        for partner in current:
            self._note_meeting(partner, hello, session.address)
            if partner.configured and name:
                partner.told_name = name
        self.tidy()

    def _supersede(self, partner: Partner) -> None:
        """Its advertisement may stay in the caches, and is still dialled: it could be a twin's."""
        partner.superseded = True
        self._remembered.pop(partner.name, None)

    def _give_up_at(self, endpoints: tuple[Endpoint, ...], stranger_id: str) -> None:
        """A former partner has become a stranger, under a new name or after a new installation."""
        for partner in list(self._remembered.values()):
            is_absent = partner.is_only_remembered and (partner.sought or partner.error is not None)
            if is_absent and (partner.id == stranger_id or partner.shares_an_endpoint(endpoints)):
                self._supersede(partner)

    def absent(self, sessions: Sequence[Session]) -> list[Partner]:
        """One for each router that has none of `sessions`, though it may be configured and advertised too."""
        served = [each for each in self.partners if any(map(each.is_served_by, sessions))]
        ids = {each.id for each in served if not each.superseded}
        ids.add(router_id(self._local.name or ""))  # A twin's advertisement.
        absent: list[Partner] = []
        for partner in sorted(
            self.partners, key=lambda each: (each.configured, not each.met, each.advert is None)
        ):
            if partner in served or partner.superseded or partner.id in ids:
                continue
            if partner.configured and any(each.shares_an_endpoint(partner.endpoints) for each in absent):
                continue
            ids.add(partner.id)
            absent.append(partner)
        return absent

    def _note_meeting(self, partner: Partner, hello: Hello, address: Address) -> None:
        is_one_of_ours = hello.dialect is NATIVE
        partner.met, partner.left, partner.sought = True, False, False
        partner.superseded = False
        partner.prefer(address, hello.port)
        partner.version = hello.version if is_one_of_ours else 0
        if partner.advert is None:
            partner.partner_id = hello.partner_id
        if is_one_of_ours and not partner.configured:
            remember(self._remembered, partner.name, partner, self._local.settings.max_partners)

    def forget_all(self) -> None:
        self._remembered.clear()
        self.tidy()

    def tidy(self) -> None:
        """Forget the routers that have gone for good, and store the others."""
        unadvertised = []
        for name, partner in list(self._remembered.items()):
            if name in self._found:
                continue
            partner.advert = None
            if partner.left or (not partner.sought and partner.rounds >= _REFUSED_ROUNDS):
                del self._remembered[name]
            else:
                unadvertised.append(partner)
        self.partners = [*self._configured, *self._found.values(), *unadvertised]
        if self._memory:
            roster.save(self._memory, [self._remembered[name] for name in sorted(self._remembered)])

    def _unadvertised(self, name: str, endpoint: Endpoint) -> Partner:
        """A router that is starting, or whose advertisement has not come yet."""
        partner = self._found.get(name) or self._remembered.get(name) or Partner(name, (endpoint,), None)
        if endpoint not in partner.endpoints:
            partner.endpoints = (endpoint, *partner.endpoints)[: self._local.settings.max_addresses]
        return partner

    def _objection(self, advert: Advert) -> str | None:
        local = self._local
        if advert.dialect is APPLE and not local.settings.apple:
            return APPLE_IS_OFF
        if advert.shows(local.secret):
            return None
        if not advert.tag:
            return "it has no [replication] secret"
        if local.secret:
            return "it has another [replication] secret"
        return "it has a [replication] secret"

    def _mismatch(self, advert: Advert, found: int) -> str | None:
        local = self._local
        if advert.scope.zone != local.scope.zone:
            return f"it serves another zone, {advert.scope.zone}"
        if not local.scope.admits(advert.scope):
            return "it serves another Thread network"
        if found >= local.settings.max_partners:
            return "[replication] max_partners is reached"
        return None

    def _update(self, name: str, endpoints: tuple[Endpoint, ...], advert: Advert) -> Partner:
        if advert.dialect is APPLE:  # It does not know a partner by a link-local address.
            endpoints = tuple(sorted(endpoints, key=lambda each: each.address.is_link_local))
        partner = self._found.get(name) or self._remembered.get(name) or Partner(name, endpoints, advert)
        if advert.partner_id != partner.partner_id or not set(endpoints) <= set(partner.endpoints):
            partner.start_afresh()
        if partner.advert and advert.partner_id != partner.partner_id:
            partner.superseded = False
        best = partner.endpoints[0].address
        partner.endpoints, partner.advert, partner.partner_id = endpoints, advert, advert.partner_id
        partner.version = advert.version
        if partner.met:
            partner.prefer(best)
        return partner

    def _is_us(self, endpoint: Endpoint) -> bool:
        if endpoint in self._leading_back:
            return True
        return endpoint.port == self._local.port and self._is_own(endpoint.address)
