"""A router that we may connect to, and when to try next (draft 2.5 and 2.7).

A partner that answers, if only to refuse, is dialled after ever longer waits. One that we have replicated
with and that does not answer at all may lie behind a partition, whose end nothing announces. It is *sought*:
dialled every second or two, for as long as that lasts.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from otbr_srpl.replication.advert import Advert
from otbr_srpl.replication.session import Session
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.srp.model import Address
from otbr_srpl.system._router_id import router_id

CONNECT_TIMEOUT = 5.0
SEEK_TIMEOUT = 1.5  # TCP sends its second SYN after 1 s, and may wait 2 s for the third.
SEEK_INTERVAL = 1.0  # From one dial to the next, if they fail at once.

_CONFLICT_NUMBER = re.compile(r" \(\d+\)$")  # What mDNS adds to an instance name that is in use.


class Endpoint(NamedTuple):
    address: Address
    port: int
    interface: int | str = 0  # For a link-local address: the interface's index or name.


@dataclass(eq=False, slots=True)
class Partner:
    name: str
    endpoints: tuple[Endpoint, ...]  # The one that last worked comes first.
    advert: Advert | None  # None for a partner from the configuration, or one that is only remembered.
    partner_id: int | None = None  # Advertised, or else from the last session.
    dial: Dial | None = None  # The connection being made,
    session: Session | None = None  # and then the session on it.
    not_before: float = 0.0
    position: int = 0  # How many dials of this round have failed.
    rounds: int = 0  # How often all endpoints have failed.
    error: str | None = None
    followed: int | None = None  # The dataset ID for which we have started again.
    configured: bool = False
    met: bool = False  # We have replicated with it.
    left: bool = False  # It closed the last session itself, so it will dial when it is back.
    sought: bool = False
    dialled: float = 0.0
    lost: float | None = None  # When the last session of this run ended.
    told_name: str | None = None
    version: int = 0  # Of our extensions; 0 for another implementation.
    rloc16: int | None = None  # At the end of the last session.
    superseded: bool = False  # The router has since been met under another name, or another in its place.

    @property
    def instance(self) -> str:
        """Its DNS-SD instance name, if known. A configured partner's `name` is an address."""
        if self.told_name:
            return self.told_name
        return _CONFLICT_NUMBER.sub("", self.name) if self.version else self.name

    @property
    def id(self) -> str:
        return router_id(self.instance)

    @property
    def is_only_remembered(self) -> bool:
        return self.advert is None and not self.configured

    def is_served_by(self, session: Session) -> bool:
        """Whether `session`, in either direction, is with this router (draft 2.8)."""
        hello = session.hello
        if session is self.session:
            return True
        if hello is None or session.exchange is None:
            return False
        return hello.partner_id == self.partner_id or self.is_at(session.address, hello.port)

    def is_at(self, address: Address, port: int | None) -> bool:
        return any(each.address == address and port in (None, each.port) for each in self.endpoints)

    def shares_an_endpoint(self, endpoints: tuple[Endpoint, ...]) -> bool:
        return any(self.is_at(each.address, each.port) for each in endpoints)

    def prefer(self, address: Address, port: int | None = None) -> None:
        by_port = sorted(self.endpoints, key=lambda each: each.port != port)
        self.endpoints = tuple(sorted(by_port, key=lambda each: each.address != address))

    def next_dial(self, now: float = 0.0) -> Dial:
        self.dialled = now
        self.dial = Dial(self, self.endpoint_in_turn(), SEEK_TIMEOUT if self.sought else CONNECT_TIMEOUT)
        return self.dial

    def failed(self, reason: str, settings: ReplicationSettings, now: float, silent: bool = False) -> None:
        """Go on to the next address, and wait after the last. `silent`: nothing at all came back."""
        self.dial, self.session, self.error = None, None, reason
        sought = silent and (self.met or self.configured)
        if self.endpoint_in_turn() == self.endpoints[0] and sought != self.sought:
            self.start_afresh()
            self.sought = sought
        self.position += 1
        round_is_over = self.position >= len(self._round())
        if self.sought:
            self.not_before = self.dialled + SEEK_INTERVAL
        elif round_is_over:
            wait = settings.reconnect_interval * 2 ** min(self.rounds, 16)
            self.not_before = now + min(wait, settings.max_reconnect_interval)
        if round_is_over:
            self.position, self.rounds = 0, self.rounds + 1

    def start_afresh(self) -> None:
        self.position, self.rounds, self.not_before = 0, 0, 0.0

    def seek(self) -> None:
        self.start_afresh()
        self.sought = True

    def _round(self) -> tuple[Endpoint, ...]:
        """While it is sought, the endpoint that last worked has every other turn."""
        best, *others = self.endpoints
        if self.sought and others:
            return tuple(each for other in others for each in (best, other))
        return self.endpoints

    def endpoint_in_turn(self) -> Endpoint:
        endpoints = self._round()
        return endpoints[self.position % len(endpoints)]


@dataclass(frozen=True, eq=False, slots=True)
class Dial:
    """A TLS connection to make. The answer is `Node.connected` or `Node.dial_failed`."""

    partner: Partner
    endpoint: Endpoint
    timeout: float = CONNECT_TIMEOUT  # For TCP's handshake.
