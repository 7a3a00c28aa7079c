"""The routers that DNS-SD shows, and which of them are partners (draft 2.3 and 2.7)."""

from collections.abc import Callable, Iterable, Mapping
from ipaddress import ip_address
from typing import NamedTuple

from otbr_srpl.replication.advert import Advert, AdvertError
from otbr_srpl.replication.dialect import APPLE
from otbr_srpl.replication.hello import Local
from otbr_srpl.replication.partner import Endpoint, Partner
from otbr_srpl.srp.model import Address
from otbr_srpl.system.text import parse_endpoint

APPLE_IS_OFF = "it is one of Apple's routers, and [replication] apple is off"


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
    def __init__(self, local: Local, is_own: Callable[[Address], bool]) -> None:
        self.strangers: list[Stranger] = []
        self.eligible: list[tuple[Sighting, Advert]] = []  # They would be partners if their zone were ours.
        self._local = local
        self._is_own = is_own
        self._sightings: list[Sighting] = []
        self._found: dict[str, Partner] = {}
        endpoints = {text: _endpoint(text) for text in local.settings.partners}
        self._configured = [Partner(text, (e,), None) for text, e in endpoints.items() if not self._is_us(e)]
        self.partners = list(self._configured)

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
            else:
                found[sighting.name] = self._update(
                    sighting.name, others[: local.settings.max_addresses], advert
                )
        self._found = found
        self.partners = [*self._configured, *found.values()]

    def _objection(self, advert: Advert) -> str | None:
        local = self._local
        if advert.dialect is APPLE and not local.settings.apple:
            return APPLE_IS_OFF
        if advert.tag != advert.expected_tag(local.secret):
            has = "no" if not advert.tag else "another" if local.secret else "a"
            return f"it has {has} [replication] secret"
        return None

    def _mismatch(self, advert: Advert, found: int) -> str | None:
        local = self._local
        if advert.scope.zone != local.scope.zone:
            return f"it serves another zone, {advert.scope.zone}"
        if not local.scope.admits(advert.scope):
            return "it serves another Thread network"
        return "[replication] max_partners is reached" if found >= local.settings.max_partners else None

    def _update(self, name: str, endpoints: tuple[Endpoint, ...], advert: Advert) -> Partner:
        if advert.dialect is APPLE:  # It does not know a partner by a link-local address.
            endpoints = tuple(sorted(endpoints, key=lambda each: each.address.is_link_local))
        partner = self._found.get(name) or Partner(name, endpoints, advert)
        if advert.partner_id != partner.partner_id or not set(endpoints) <= set(partner.endpoints):
            partner.start_afresh()
        partner.endpoints, partner.advert, partner.partner_id = endpoints, advert, advert.partner_id
        return partner

    def _is_us(self, endpoint: Endpoint) -> bool:
        return endpoint.port == self._local.port and self._is_own(endpoint.address)


def _endpoint(text: str) -> Endpoint:
    host, port = parse_endpoint(text)
    address, _, interface = host.partition("%")
    return Endpoint(ip_address(address), port, interface or 0)
