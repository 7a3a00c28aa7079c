"""Hosts in the draft's form (2.9.1, 3.2.3 and 3.2.4), for OpenThread's and Apple's routers too."""

import struct
from collections.abc import Sequence

from otbr_srpl.replication.dialect import APPLE, DRAFT, OPENTHREAD, Dialect
from otbr_srpl.replication.dso import MAX_MESSAGE_SIZE, U32, Dso, ProtocolError, Tlv, Type, unpack
from otbr_srpl.replication.exchange import Exchange
from otbr_srpl.replication.replica import SKEW_WINDOW, HostMessage, Replica
from otbr_srpl.srp.claim import Claim, Entry, Kind
from otbr_srpl.srp.model import Key
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, Name

_HOST_MESSAGE = struct.Struct("!III")  # Lease, key lease, age.
_ROOM = MAX_MESSAGE_SIZE - 512  # For the updates, beside the header, the name and the key ID.
_VERDICTS = (Type.CANDIDATE_YES, Type.CANDIDATE_NO, Type.CONFLICT)


class DraftExchange(Exchange):
    def __init__(self, replica: Replica, partner: str, dialect: Dialect, zone: Name) -> None:
        super().__init__(replica, partner)
        self.dialect = dialect
        self._zone = zone
        self._offered: tuple[Name, Key] | None = None
        self._wanted: tuple[Name, Key] | None = None  # By the partner.
        self._invited = False  # We said yes to the last candidate.

    def offer_all(self, heard_theirs: bool) -> None:
        for claim in self._registry.claims():
            # The partner would believe an age that may be too low. So it has its say first.
            if claim.entries[-1].in_doubt and not heard_theirs:
                self._to_send.add(claim.name, claim.key)
            else:
                self._to_offer.add(claim.name, claim.key)

    def next_request(self, routine: bool, now: float) -> list[Tlv] | None:
        wanted, self._wanted = self._wanted, None
        if wanted and (request := self._host(*wanted, now)):
            return request
        if routine:
            backlog, request_for = self._to_send, self._host
        else:
            backlog, request_for = self._to_offer, self._candidate
        while backlog:
            name, key = backlog.pop()
            if request := request_for(name, key, now):
                return request
        return None

    def candidate_answered(self, response: Dso) -> None:
        verdicts = [code for code, _ in response.tlvs if code in _VERDICTS]
        if len(verdicts) != 1:
            raise ProtocolError(f"a Candidate response has {len(verdicts)} answers")
        self._wanted = self._offered if verdicts[0] == Type.CANDIDATE_YES else None

    def answer_candidate(self, request: Dso, routine: bool, now: float) -> list[Tlv]:
        if routine:
            raise ProtocolError("a Candidate request came after the synchronisation")
        name = self._registered_name(request.name(Type.HOSTNAME))
        received = now - request.number(Type.TIME_OFFSET, U32)
        verdict = self._verdict(name, request.number(Type.KEY_ID, U32), received)
        self._invited = verdict is Type.CANDIDATE_YES
        return [(verdict, b"")]

    def take_host(self, request: Dso, routine: bool, now: float) -> None:
        if not (routine or self._invited):
            raise ProtocolError("a Host request came that was not asked for")
        self._invited = False
        messages = list(map(_host_message, request.all(Type.HOST_MESSAGE)))
        ages = [message.age for message in messages]
        if not messages or (self.dialect is not APPLE and ages != sorted(ages, reverse=True)):
            raise ProtocolError("a Host request has no update, or has them out of order")
        name = None
        if request.get(Type.HOSTNAME) is not None:
            name = self._registered_name(request.name(Type.HOSTNAME))
        elif self.dialect is DRAFT:
            self.dialect = OPENTHREAD
        self.counts["hosts_received"] += 1
        (self.hearsay or self._replica).take_updates(name, messages, self.partner, routine, now)

    def _verdict(self, name: Name, key_id: int, received: float) -> Type:
        host = self._registry.hosts.get(name)
        if host and host.key.checksum != key_id:
            self._replica.note_rival(name, key_id, self.partner)
            return Type.CONFLICT
        self._replica.rivals.pop(name, None)
        for claim in self._registry.claims_to(name):
            last = claim.entries[-1]
            if claim.key.checksum == key_id and not last.in_doubt and received <= last.received + SKEW_WINDOW:
                return Type.CANDIDATE_NO
        return Type.CANDIDATE_YES

    def _candidate(self, name: Name, key: Key, now: float) -> list[Tlv] | None:
        entries = self._updates(name, key, now)
        if not entries:
            return None
        self._offered = name, key
        age = U32.pack(_ages(entries, now, self.dialect)[-1])
        hostname, key_id = self._about(entries[-1].content.host, key)
        return [(Type.CANDIDATE, b""), hostname, (Type.TIME_OFFSET, age), key_id]

    def _host(self, name: Name, key: Key, now: float) -> list[Tlv] | None:
        entries = self._updates(name, key, now)
        if not entries:
            return None
        self.counts["hosts_sent"] += 1
        request = [(Type.HOST, b""), *self._about(entries[-1].content.host, key)]
        for entry, age in zip(entries, _ages(entries, now, self.dialect), strict=True):
            request.append(
                (Type.HOST_MESSAGE, _HOST_MESSAGE.pack(entry.lease, entry.key_lease, age) + entry.wire)
            )
        return request

    def _about(self, name: Name, key: Key) -> list[Tlv]:
        hostname = name.rebase(DEFAULT_SERVICE_ARPA, self.dialect.host_suffix)
        return [(Type.HOSTNAME, hostname.wire), (Type.KEY_ID, U32.pack(key.checksum))]

    def _updates(self, name: Name, key: Key, now: float) -> list[Entry]:
        """The updates that rebuild the host on a router that knows nothing of our notes, oldest first."""
        claim, host = self._registry.claim(name, key), self._registry.hosts.get(name)
        if claim is None or (host and host.key.identity != key.identity) or not _worth_telling(claim, now):
            return []
        entries: list[Entry] = []
        room = _ROOM
        for entry in reversed(claim.entries):
            signed = entry.kind is Kind.UPDATE
            if signed and (not entry.lease or entry.expires > now):
                room -= len(entry.wire) + _HOST_MESSAGE.size + 4
                # Apple answers a removal with two errors, and applies nothing that follows it.
                stops_apple = self.dialect is APPLE and entries and not entry.lease
                if room < 0 or len(entries) == self.dialect.max_updates or stops_apple:
                    break
                entries.append(entry)
            if entry.ends_services:
                break
        return entries[::-1]

    def _registered_name(self, hostname: Name) -> Name:
        for suffix in (DEFAULT_SERVICE_ARPA, self._zone, LOCAL):
            if hostname.is_under(suffix):
                try:
                    return hostname.rebase(suffix, DEFAULT_SERVICE_ARPA)
                except WireError as error:
                    raise ProtocolError(str(error)) from None
        return hostname


def _host_message(value: bytes) -> HostMessage:
    lease, key_lease, age = unpack(_HOST_MESSAGE, value)
    return HostMessage(lease, key_lease, age, value[_HOST_MESSAGE.size :])


def _worth_telling(claim: Claim, now: float) -> bool:
    """A running host is, and so is a removal. Each router counts down to an expiry for itself."""
    latest = claim.latest
    return latest is not None and (not latest.lease or latest.expires > now)


def _ages(entries: Sequence[Entry], now: float, dialect: Dialect) -> list[int]:
    """Whole seconds that never rise. Apple ends the session unless they fall."""
    ages, least = [], 0
    for entry in reversed(entries):
        ages.append(max(least, round(now - entry.received)))
        least = ages[-1] + dialect.strictly_falling_ages
    return ages[::-1]
