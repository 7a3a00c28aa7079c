"""A router that we may connect to, and when to try next (draft 2.5 and 2.7)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from otbr_srpl.replication.advert import Advert
from otbr_srpl.replication.session import Session
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.srp.model import Address


class Endpoint(NamedTuple):
    address: Address
    port: int
    interface: int | str = 0  # For a link-local address: the interface's index or name.


@dataclass(eq=False, slots=True)
class Partner:
    name: str
    endpoints: tuple[Endpoint, ...]
    advert: Advert | None  # None for a partner from the configuration.
    partner_id: int | None = None  # Advertised, or else from the last session.
    dial: Dial | None = None  # The connection being made,
    session: Session | None = None  # and then the session on it.
    not_before: float = 0.0
    position: int = 0  # In `endpoints`, of the next to try.
    rounds: int = 0  # How often they have all failed.
    error: str | None = None
    followed: int | None = None  # The dataset ID for which we have started again.

    def is_served_by(self, session: Session) -> bool:
        """Whether `session`, in either direction, is with this router (draft 2.8)."""
        hello = session.hello
        if session is self.session:
            return True
        if hello is None or session.exchange is None:
            return False
        return hello.partner_id == self.partner_id or any(
            each.address == session.address and hello.port in (None, each.port) for each in self.endpoints
        )

    def next_dial(self) -> Dial:
        self.dial = Dial(self, self.endpoints[self.position % len(self.endpoints)])
        return self.dial

    def failed(self, reason: str, settings: ReplicationSettings, now: float) -> None:
        """Go on to the next address at once, or after the last one wait longer each time."""
        self.dial, self.session, self.error = None, None, reason
        self.position += 1
        if self.position >= len(self.endpoints):
            wait = settings.reconnect_interval * 2 ** min(self.rounds, 16)
            self.not_before = now + min(wait, settings.max_reconnect_interval)
            self.position, self.rounds = 0, self.rounds + 1

    def start_afresh(self) -> None:
        self.position, self.rounds, self.not_before = 0, 0, 0.0


@dataclass(frozen=True, eq=False, slots=True)
class Dial:
    """A TLS connection to make. The answer is `Node.connected` or `Node.dial_failed`."""

    partner: Partner
    endpoint: Endpoint
