"""What is taken from a partner that is not trusted: registrations that devices signed, and nothing else.

Its ranks, notes and leases count for nothing, and neither do removals, which could be old ones. Devices sign
without times, so an old registration could pass for a new one too. That is why each host's latest
signatures are remembered: one that was seen before changes nothing.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from otbr_srpl.replication.naming import Memory
from otbr_srpl.replication.replica import SKEW_WINDOW, HostMessage, Replica
from otbr_srpl.srp.claim import Claim, Content, Entry, Kind
from otbr_srpl.srp.claim_format import claim_from_wire
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Cause, Key, Update
from otbr_srpl.wire.name import Name

_REMEMBERED = 64  # Signatures of a host: five days of the usual renewals.
_UNSAVED = 16  # Renewals that a crash may make it forget.
_MARK = slice(-64, -60)  # Part of the signature's r, which unlike s nobody else can change.
_MARK_SIZE = 4
_BODY = slice(2, -64)  # All that a renewal repeats.


@dataclass(slots=True)
class _Seen:
    marks: bytes
    content: Content | None  # Of the latest update.
    unsaved: int = 0


class Hearsay:
    def __init__(self, replica: Replica, memory: Memory) -> None:
        self._replica = replica
        self._registry = replica.registry
        self._memory = memory
        self._seen: dict[bytes, _Seen] = {}  # By name and key.
        for claim in self._registry.claims():
            self._changed(claim.name, claim.key, claim, "restored")
        self._registry.subscribe_claims(self._changed)

    def save(self) -> None:
        for owner, seen in self._seen.items():
            if seen.unsaved:
                self._save(owner, seen)

    def take_claim(self, data: bytes, partner: str, now: float) -> None:
        """Raises `WireError` for a bad layout."""
        try:
            claim = claim_from_wire(data, now, lambda name, key, wire: Content.of(self._replica.parse(wire)))
        except UpdateError as error:
            self._replica.refuse(error, partner, now)
            return
        messages: list[HostMessage] = []
        for entry in claim.entries:
            if entry.kind is Kind.UPDATE:
                messages.append(HostMessage(entry.lease, entry.key_lease, now - entry.received, entry.wire))
            elif entry.ends_services:
                messages.clear()
        ours = self._registry.claim(claim.name, claim.key)
        # These ages are exact but for the time on the wire. Of one partner's updates, the last is the latest.
        is_sequel = ours is not None and ours.entries[-1].source == partner
        self.take_updates(claim.name, messages, partner, is_sequel, now)

    def take_updates(
        self, name: Name | None, messages: Sequence[HostMessage], partner: str, routine: bool, now: float
    ) -> None:
        """As `Replica.take_updates`, with what can be believed of `messages`."""
        believed: list[HostMessage] = []
        for message in messages:
            try:
                update = self._replica.parse(message.wire)
            except UpdateError as error:
                self._replica.refuse(error, partner, now)
                continue
            if not (update.lease and update.key):
                believed.clear()  # A removal ends what came before it there, if not here.
            elif news := self._as_news(update, update.key, message, now):
                believed.append(news)
        self._replica.take_updates(name, believed, partner, routine, now)

    def _as_news(self, update: Update, key: Key, message: HostMessage, now: float) -> HostMessage | None:
        """The message with leases of our own granting, unless it is old."""
        lease, key_lease = self._replica.grant(update)
        received = now - message.age
        if received + lease <= now:
            return None
        ours = self._registry.claim(update.host, key)
        latest = ours.latest if ours else None
        seen = self._seen.get(update.host.key + key.identity)
        if seen and message.wire[_MARK] in seen.marks and not _renews(message.wire, received, latest):
            return None
        if latest and received >= latest.received - SKEW_WINDOW:  # It may take its place, but not end sooner.
            lease = max(lease, math.floor(latest.expires - received))
            key_lease = max(key_lease, math.floor(latest.key_expires - received))
        return message._replace(lease=lease, key_lease=key_lease)

    def _changed(self, name: Name, key: Key, claim: Claim | None, cause: Cause) -> None:
        owner = name.key + key.identity
        if claim is None:
            self._seen.pop(owner, None)
            self._memory.set(_memory_key(owner), None)
            return
        latest = claim.latest
        content = latest.content if latest else None
        seen = self._seen.get(owner)
        is_first = seen is None
        if seen is None:
            seen = self._seen[owner] = _Seen(self._memory.get(_memory_key(owner)) or b"", content)
        for entry in claim.entries:
            if entry.kind is Kind.UPDATE and entry.wire[_MARK] not in seen.marks:
                seen.marks = (seen.marks + entry.wire[_MARK])[-_REMEMBERED * _MARK_SIZE :]
                seen.unsaved += not is_first  # The store has these entries themselves.
        if content is not seen.content or seen.unsaved >= _UNSAVED:
            seen.content = content
            self._save(owner, seen)

    def _save(self, owner: bytes, seen: _Seen) -> None:
        seen.unsaved = 0
        self._memory.set(_memory_key(owner), seen.marks)


def _renews(wire: bytes, received: float, latest: Entry | None) -> bool:
    """A device that signs deterministically repeats a signature whenever it draws the same message ID."""
    if latest is None:
        return False
    return wire[_BODY] == latest.wire[_BODY] and received > latest.received + SKEW_WINDOW


def _memory_key(owner: bytes) -> str:
    return "seen/" + hashlib.blake2b(owner, digest_size=8).hexdigest()
