"""Claims between our own routers.

A Candidate request offers the digests of many claims, and a Host request carries several whole. A claim that
a device changed is sent at once. One that a partner changed is offered to the others a little later, by when
they nearly always have it: that repairs what a crash or a one-sided fault would leave unequal.

Shared values ride on Candidate requests, ahead of any claim: a router must know the mesh-local prefix before
it advertises a host. A partner that is not trusted gets only those prefixes, and gives no value.
"""

from otbr_srpl.replication.dso import MAX_MESSAGE_SIZE, U64, Dso, ProtocolError, Tlv, Type, read_name
from otbr_srpl.replication.exchange import Exchange
from otbr_srpl.replication.meshes import MESH_KEYS
from otbr_srpl.replication.replica import Replica
from otbr_srpl.replication.shared import Date, Record, SharedValues
from otbr_srpl.srp.claim import DIGEST_SIZE, Claim
from otbr_srpl.srp.claim_format import age, claim_to_wire
from otbr_srpl.srp.model import Cause, Key
from otbr_srpl.srp.timeline import MICROSECONDS
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.reader import Reader

OFFER_DELAY = 1.0

_BATCH_SIZE = 24_000  # Verifying this much holds up the partner's other work for about 10 ms on a PC.
_LARGEST_CLAIM = MAX_MESSAGE_SIZE - 128
_IN_DOUBT = 1 << 63


class NativeExchange(Exchange):
    """`shared` is None if the partner is too old to take shared values."""

    def __init__(self, replica: Replica, partner: str, shared: SharedValues | None = None) -> None:
        super().__init__(replica, partner)
        self._shared = shared
        self._keys_to_share: dict[str, None] = dict.fromkeys(shared.records if shared else ())
        self._offered: list[tuple[Name, Key]] = []
        self._offer_at: float | None = None
        self._pieces: list[bytes] = []  # Of claims, ready to send.

    @property
    def deadline(self) -> float | None:
        return self._offer_at

    def changed(self, name: Name, key: Key, claim: Claim | None, cause: Cause) -> None:
        super().changed(name, key, claim, cause)
        if claim and cause in ("replicated", "restored"):
            self._to_offer.add(name, key)

    def value_changed(self, key: str) -> None:
        self._keys_to_share[key] = None

    def offer_all(self, heard_theirs: bool) -> None:
        for claim in self._registry.claims():
            self._to_offer.add(claim.name, claim.key)

    def next_request(self, routine: bool, now: float) -> list[Tlv] | None:
        if values := self._values():
            return [(Type.CANDIDATE, b""), *values]
        if claims := self._claims(now):
            return [(Type.HOST, b""), *claims]
        if routine and self._to_offer:
            self._offer_at = self._offer_at or now + OFFER_DELAY
            if now < self._offer_at:
                return None
        offers = self._offers(now)
        if not self._to_offer:
            self._offer_at = None
        return [(Type.CANDIDATE, b""), *offers] if offers else None

    def candidate_answered(self, response: Dso) -> None:
        wanted = int.from_bytes(response.need(Type.WANTED), "little")
        offered, self._offered = self._offered, []
        for index, (name, key) in enumerate(offered):
            if wanted >> index & 1 and self._registry.claim(name, key):
                self._to_send.add(name, key)

    def answer_candidate(self, request: Dso, routine: bool, now: float) -> list[Tlv]:
        self._take_values(request.all(Type.SHARED))
        offers = request.all(Type.OFFER)
        wanted = sum(1 << index for index, offer in enumerate(offers) if not self._have(offer, now))
        verdict = Type.CANDIDATE_YES if wanted else Type.CANDIDATE_NO
        return [(verdict, b""), (Type.WANTED, wanted.to_bytes((len(offers) + 7) // 8, "little"))]

    def take_host(self, request: Dso, routine: bool, now: float) -> None:
        for data in request.all(Type.CLAIM):
            self.counts["hosts_received"] += 1
            try:
                theirs = self._take_claim(data, now)
            except WireError as error:
                raise ProtocolError(str(error)) from None
            ours = theirs and self._registry.claim(theirs.name, theirs.key)
            if theirs and ours and _ranks(ours) == _ranks(theirs) and _doubts(ours) == _doubts(theirs):
                self._to_offer.discard(ours.name, ours.key)

    def _take_claim(self, data: bytes, now: float) -> Claim | None:
        if self.hearsay:
            self.hearsay.take_claim(data, self.partner, now)
            return None
        return self._replica.take_claim(data, self.partner, now)

    def _values(self) -> list[Tlv]:
        tlvs: list[Tlv] = []
        size = 0
        while self._shared and self._keys_to_share and size < _BATCH_SIZE:
            key, _ = self._keys_to_share.popitem()
            if self.hearsay and not key.startswith(MESH_KEYS):
                continue
            if record := self._shared.records.get(key):
                date = self._shared.dates.get(key)
                tlvs.append((Type.SHARED, record.to_wire() + (date.to_wire() if date else b"")))
                size += len(tlvs[-1][1]) + 4
        return tlvs

    def _take_values(self, values: list[bytes]) -> None:
        if self.hearsay or not (self._shared and values):
            return
        records, dates = [], {}
        try:
            for reader in map(Reader, values):
                records.append(Record.read(reader))
                if reader.remaining:
                    dates[records[-1].key] = Date.read(reader)
        except WireError as error:
            raise ProtocolError(str(error)) from None
        self._shared.merge(records, dates)
        for record in records:
            if self._shared.records.get(record.key) == record:
                self._keys_to_share.pop(record.key, None)

    def _claims(self, now: float) -> list[Tlv]:
        tlvs: list[Tlv] = []
        size = 0
        while self._pieces or self._to_send:
            if not self._pieces:
                claim = self._registry.claim(*self._to_send.pop())
                self._pieces = _pieces(claim, now) if claim else []
                continue
            size += len(self._pieces[-1]) + 4
            if tlvs and size > _BATCH_SIZE:
                break
            tlvs.append((Type.CLAIM, self._pieces.pop()))
        self.counts["hosts_sent"] += len(tlvs)
        return tlvs

    def _offers(self, now: float) -> list[Tlv]:
        tlvs: list[Tlv] = []
        size = 0
        while self._to_offer and size < _BATCH_SIZE:
            if claim := self._registry.claim(*self._to_offer.pop()):
                tlvs.append((Type.OFFER, _offer(claim, now)))
                size += len(tlvs[-1][1]) + 4
                self._offered.append((claim.name, claim.key))
        return tlvs

    def _have(self, offer: bytes, now: float) -> bool:
        """Whether we have the claim. If so, the partner's ages may correct those that we doubt."""
        name = read_name(offer)
        rest = offer[len(name.wire) :]
        digest, ages = rest[:DIGEST_SIZE], rest[DIGEST_SIZE:]
        claim = next((each for each in self._registry.claims_to(name) if each.digest() == digest), None)
        if claim and any(_doubts(claim)) and not self.hearsay:
            self._registry.merge(_with_ages(claim, ages, now), now, "restored")
        return claim is not None


def _offer(claim: Claim, now: float) -> bytes:
    ages = [U64.pack(age(entry.received, now) | entry.in_doubt * _IN_DOUBT) for entry in claim.entries]
    return b"".join((claim.name.wire, claim.digest(), *ages))


def _with_ages(claim: Claim, ages: bytes, now: float) -> Claim:
    """`claim` as the partner that offered it with these ages holds it."""
    if len(ages) < len(claim.entries) * U64.size:
        raise ProtocolError("an offer lacks ages")
    entries = []
    for index, entry in enumerate(claim.entries):
        (value,) = U64.unpack_from(ages, index * U64.size)
        in_doubt, microseconds = divmod(value, _IN_DOUBT)
        entries.append(entry._replace(received=now - microseconds / MICROSECONDS, in_doubt=bool(in_doubt)))
    return claim._replace(entries=tuple(entries))


def _pieces(claim: Claim, now: float) -> list[bytes]:
    """A claim in parts that each fit a message, oldest first: they are sent from the end."""
    data = claim_to_wire(claim, now)
    if len(data) <= _LARGEST_CLAIM:
        return [data]
    half = len(claim.entries) // 2
    if not half:  # Only a limit on message size close to 64 KiB lets such an update in.
        return []
    older, newer = claim._replace(entries=claim.entries[:half]), claim._replace(entries=claim.entries[half:])
    return _pieces(older, now) + _pieces(newer, now)


def _ranks(claim: Claim) -> tuple[int, list[tuple[int, bytes]]]:
    return claim.seniority, [entry.order for entry in claim.entries]


def _doubts(claim: Claim) -> list[bool]:
    return [entry.in_doubt for entry in claim.entries]
