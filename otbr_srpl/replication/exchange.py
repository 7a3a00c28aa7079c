"""What a session needs from the part that moves hosts, whatever their form on the wire."""

from abc import ABC, abstractmethod
from collections import Counter

from otbr_srpl.replication._hearsay import Hearsay
from otbr_srpl.replication.dso import Dso, Tlv
from otbr_srpl.replication.replica import Replica
from otbr_srpl.srp.claim import Claim
from otbr_srpl.srp.model import Cause, Key
from otbr_srpl.wire.name import Name


class Backlog:
    """Claims to tell a partner of, first in, first out.

    It holds names, not messages, and each once. So a partner that stops reading costs no more than the table.
    """

    def __init__(self) -> None:
        self._claims: dict[tuple[bytes, bytes], tuple[Name, Key]] = {}

    def __len__(self) -> int:
        return len(self._claims)

    def __contains__(self, claim: Claim) -> bool:
        return (claim.name.key, claim.key.identity) in self._claims

    def add(self, name: Name, key: Key) -> None:
        self._claims[name.key, key.identity] = name, key

    def discard(self, name: Name, key: Key) -> None:
        self._claims.pop((name.key, key.identity), None)

    def pop(self) -> tuple[Name, Key]:
        return self._claims.pop(next(iter(self._claims)))


class Exchange(ABC):
    """The session decides when a Candidate or Host request may be sent, and keeps to one at a time."""

    def __init__(self, replica: Replica, partner: str) -> None:
        self.partner = partner
        self.counts: Counter[str] = Counter()
        self.hearsay: Hearsay | None = None  # Set if the partner is not trusted.
        self._replica = replica
        self._registry = replica.registry
        self._to_offer = Backlog()
        self._to_send = Backlog()

    @property
    def backlog(self) -> int:
        return len(self._to_send)

    @property
    def deadline(self) -> float | None:
        """When `next_request` will have something that it holds back now."""
        return None

    def is_pending(self, claim: Claim) -> bool:
        return claim in self._to_send

    def changed(self, name: Name, key: Key, claim: Claim | None, cause: Cause) -> None:
        if claim is None:
            self._to_offer.discard(name, key)
            self._to_send.discard(name, key)
        elif cause in ("update", "forgotten"):
            self._to_send.add(name, key)

    def value_changed(self, key: str) -> None:  # noqa: B027
        """A shared value has changed. Only our own routers are told."""

    @abstractmethod
    def offer_all(self, heard_theirs: bool) -> None:
        """The partner has asked for our candidates, before or after giving us its own."""

    @abstractmethod
    def next_request(self, routine: bool, now: float) -> list[Tlv] | None:
        """The next Candidate or Host request. While we offer, None means that all was offered."""

    @abstractmethod
    def candidate_answered(self, response: Dso) -> None: ...

    @abstractmethod
    def answer_candidate(self, request: Dso, routine: bool, now: float) -> list[Tlv]: ...

    @abstractmethod
    def take_host(self, request: Dso, routine: bool, now: float) -> None: ...
