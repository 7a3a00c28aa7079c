"""One replication session (draft 2.9, 2.10 and 3.2).

    client: HELLO -------------> FETCHING -> AWAITING -> OFFERING -> ROUTINE
    server: HELLO -> AWAITING -> OFFERING -> FETCHING -------------> ROUTINE

A partner is FETCHING between its Send Candidates request and the response, AWAITING until the other's
request comes, and OFFERING until it has answered that. The server's proofs, of a secret and of its keys, are
in its Session response, and the client's in its Send Candidates request. Nothing of the registry is read or
written before.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

from otbr_srpl.replication._handshake import Handshake, Introduction, Party
from otbr_srpl.replication._trust import Caller, Ground, Stance
from otbr_srpl.replication.channel import Channel, Ending
from otbr_srpl.replication.dialect import APPLE, DRAFT, NATIVE, OLDEST_APPLE_VERSION, SHARING_VERSION, Dialect
from otbr_srpl.replication.draft_exchange import DraftExchange
from otbr_srpl.replication.dso import Dso, ProtocolError, Tlv, Type
from otbr_srpl.replication.exchange import Exchange
from otbr_srpl.replication.hello import Hello, Local, State, hello_tlvs
from otbr_srpl.replication.native_exchange import NativeExchange
from otbr_srpl.replication.secret import NONCE_SIZE, any_matches
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.timeline import Stamp

ITSELF = "it is this router"
APPLE_PATIENCE = 3600.0  # An Apple router that is not among its five active ones opens a session and waits.


class Phase(Enum):
    HELLO = auto()
    AWAITING = auto()
    OFFERING = auto()
    FETCHING = auto()
    ROUTINE = auto()


_VERDICTS = frozenset({Type.CANDIDATE_YES, Type.CANDIDATE_NO, Type.CONFLICT})
# The draft's secondary TLVs, by the request or response that they belong in. Elsewhere they are fatal (3.3).
_PLACES: dict[tuple[int | None, bool], frozenset[Type]] = {
    (Type.SESSION, False): frozenset({Type.NEW_PARTNER}),
    (Type.CANDIDATE, False): frozenset({Type.HOSTNAME, Type.TIME_OFFSET, Type.KEY_ID}),
    (Type.CANDIDATE, True): _VERDICTS,
    (Type.HOST, False): frozenset({Type.HOSTNAME, Type.KEY_ID, Type.HOST_MESSAGE}),
}
_PROOFS = (Type.PROOF, Type.PLAIN_PROOF)
_SECONDARY = frozenset().union(*_PLACES.values())
_PRIMARY = (Type.SESSION, Type.SEND_CANDIDATES, Type.CANDIDATE, Type.HOST)


class Session(Channel):
    """`binding` names the TLS connection. `admit` is called once the partner is known, and may end it.

    A client's `dialect` is the one that the partner advertises, or None if it was not found by DNS-SD.
    """

    def __init__(
        self,
        local: Local,
        address: Address,
        is_client: bool,
        dialect: Dialect | None,
        binding: bytes,
        admit: Callable[[Session, float], None],
        now: float,
    ) -> None:
        super().__init__(is_client, dialect or DRAFT, local.settings.keepalive_interval, now)
        self.address = address
        self.interface = 0  # The index, if the address is link-local.
        self.phase = Phase.HELLO
        self.hello: Hello | None = None
        self.state: State | None = None  # Only our own routers tell it.
        self.exchange: Exchange | None = None  # Set once the partner is admitted.
        self.handshake: Handshake | None = None  # If both routers have keys of their own.
        self.ground: Ground | None = Ground.OPEN  # Why the partner is trusted, once it is admitted.
        self.stance: Stance | None = None  # The partner's.
        self._local = local
        self._partner_id = local.partner_id  # The node ends every session when it draws another.
        self._binding = binding
        self._admit = admit
        self._nonce = local.random.randbytes(NONCE_SIZE) if local.secret else None
        self._told: State | None = None
        self._told_stance: Stance | None = None
        self._introduction: Introduction | None = None
        if trust := local.trust:
            self._introduction = Introduction.of(trust.key, trust.moves, local.starting, local.random)
        self._offering_for = 0  # The ID of the partner's Send Candidates request.
        self._progress = now
        if is_client:
            apple = dialect is APPLE or (dialect is None and local.settings.apple)
            native = dialect in (None, NATIVE)
            tlvs = hello_tlvs(local, native, apple, local.starting, self._nonce)
            self._send_request(tlvs + self._introduce(native), now)

    @property
    def trusted(self) -> bool:
        """Whether more than devices' signatures is taken on the partner's word."""
        return self.ground is not None

    @property
    def caller(self) -> Caller:
        hello, handshake = self.hello, self.handshake
        assert hello is not None
        if handshake is None:
            return Caller(hello.name, str(self.address), hello.port, pin=None)
        pin = handshake.theirs.introduction.pin
        return Caller(hello.name, str(self.address), hello.port, pin, handshake.proved_mesh)

    @property
    def foreign_scope(self) -> str | None:
        """Why the scope that the partner has told is not ours."""
        ours, theirs = self._local.scope, self.hello and self.hello.scope
        if theirs and theirs.zone != ours.zone:
            return f"it serves another zone, {theirs.zone}"
        if theirs and not ours.admits(theirs):
            return "it serves another Thread network"
        return None

    @property
    def is_admitted(self) -> bool:
        """The partner is known, and the session goes on."""
        return self.exchange is not None and not self.ending

    @property
    def deadline(self) -> float:
        deadline = super().deadline
        if self.exchange and self._may_send and self.exchange.deadline is not None:
            return min(deadline, self.exchange.deadline)
        return deadline

    def tick(self, now: float) -> None:
        """Run the timers, and send what can be sent."""
        super().tick(now)
        if self.ending or self.exchange is None or not self._may_send:
            return
        if request := self.exchange.next_request(self.phase is Phase.ROUTINE, now):
            self._send_request(request, now)
        elif self.phase is Phase.OFFERING:
            self._respond(self._offering_for, [(Type.SEND_CANDIDATES, b"")], now)
            if self.is_client:
                self.phase = Phase.ROUTINE
                self.tick(now)
            else:
                self._fetch([], now)
        elif self.dialect is NATIVE and (self._told, self._told_stance) != (self._local.state, self._stance):
            self._send_request([(Type.CANDIDATE, b"")], now)  # It offers nothing, and carries our state.

    def probe(self) -> None:
        """Have a message sent to one of our own routers. If it has dropped the connection, a reset comes."""
        self._told = None

    @property
    def _may_send(self) -> bool:
        busy = Type.CANDIDATE in self._open or Type.HOST in self._open
        return self.phase in (Phase.OFFERING, Phase.ROUTINE) and not busy

    @property
    def _stance(self) -> Stance | None:
        trust = self._local.trust
        return trust.stance(self.trusted) if trust and self.handshake else None

    def _timers(self) -> list[tuple[float, str | None]]:
        timers = super()._timers()
        # Keepalives alone are no progress.
        if self.active and self.phase in (Phase.AWAITING, Phase.FETCHING):
            patience = APPLE_PATIENCE if self.dialect is APPLE else 60.0
            timers.append((self._progress + patience, "it stalled in the synchronisation"))
        return timers

    def _extras(self, now: float) -> list[Tlv]:
        if self.dialect is not NATIVE or self.exchange is None:
            return []
        self._told = self._local.state
        tlvs: list[Tlv] = [(Type.STATE, self._told.to_wire(self._local.replica.registry.timeline.stamp(now)))]
        if (stance := self._stance) and stance != self._told_stance:
            self._told_stance = stance
            tlvs.append((Type.STANCE, stance.to_wire()))
        return tlvs

    def _message_received(self, message: Dso, now: float) -> None:
        if message.primary in _PRIMARY:
            self._progress = now
            allowed = _PLACES.get((message.primary, message.is_response), frozenset())
            for code, _ in message.tlvs[1:]:
                if code in _SECONDARY and code not in allowed:
                    raise ProtocolError(f"a {Type(code).name} TLV is in a message where it must not be")
        if self.exchange:
            self._read_state(message, now)

    def _read_state(self, message: Dso, now: float) -> None:
        if self.dialect is NATIVE and (value := message.get(Type.STATE)) is not None:
            self.state, reading = State.from_wire(value)
            if self.trusted:
                self._hear(reading, now)
        if self.handshake and (value := message.get(Type.STANCE)) is not None:
            self.stance = Stance.from_wire(value)

    def _hear(self, reading: Stamp, now: float) -> None:
        registry, shared = self._local.replica.registry, self._local.shared
        before = registry.timeline.stamp(now)
        registry.hear(reading, now)
        if shared:
            shared.follow_timeline(before, registry.timeline.stamp(now))

    def _request_received(self, request: Dso, now: float) -> bool:
        kind, routine = request.primary, self.phase is Phase.ROUTINE
        if kind not in _PRIMARY:
            return False
        if kind == Type.SESSION and self.phase is Phase.HELLO and not self.is_client:
            self._greet(request, now)
        elif kind == Type.SEND_CANDIDATES and self.phase is Phase.AWAITING:
            if self.exchange is None:
                self._check_proof(b"client", request)
                self._begin(request, now)
            if self.exchange:
                self.phase, self._offering_for = Phase.OFFERING, request.id
                self.exchange.offer_all(heard_theirs=self.is_client)
        elif self.exchange and kind == Type.CANDIDATE and (routine or self.phase is Phase.FETCHING):
            answer = self.exchange.answer_candidate(request, routine, now)
            self._respond(request.id, [(Type.CANDIDATE, b""), *answer], now)
        elif self.exchange and kind == Type.HOST and (routine or self.phase is Phase.FETCHING):
            # Always NOERROR, even for an update that was refused: OpenThread takes anything else as fatal.
            self.exchange.take_host(request, routine, now)
            self._respond(request.id, [(Type.HOST, b"")], now)
            if isinstance(self.exchange, DraftExchange):
                self.dialect = self.exchange.dialect
        else:
            raise ProtocolError(f"a {Type(kind).name} request came out of turn")
        return True

    def _response_received(self, kind: Type, response: Dso, now: float) -> None:
        if kind is Type.SESSION:
            self._meet(response)
            self._check_proof(b"server", response)
            self._begin(response, now)
            if self.exchange or (self.handshake and self.ending and self.ending.graceful):
                self._fetch(self._proof(b"client"), now)  # A twin or a partner in another scope is told too.
        elif kind is Type.SEND_CANDIDATES:
            self.phase = Phase.AWAITING if self.is_client else Phase.ROUTINE
        elif kind is Type.CANDIDATE and self.exchange:
            self.exchange.candidate_answered(response)

    def _fetch(self, proof: list[Tlv], now: float) -> None:
        self.phase, self._progress = Phase.FETCHING, now
        self._send_request([(Type.SEND_CANDIDATES, b""), *proof], now)

    def _greet(self, request: Dso, now: float) -> None:
        local, hello = self._local, self._meet(request)
        # Our own routers may have been told to connect, and sort out crossing connections themselves.
        if not (
            hello.starting
            or hello.dialect is NATIVE
            or hello.dialect.outranks(hello.partner_id, local.partner_id)
        ):
            if hello.partner_id == local.partner_id:
                self._admit(self, now)  # The collision is the node's to deal with.
            raise ProtocolError("it connected although its partner ID is not the larger")
        is_our_own = local.said(hello)
        if not (local.secret or self.handshake or is_our_own):
            self._begin(request, now)
        if not self.ending:
            self.phase = Phase.AWAITING
            tlvs = hello_tlvs(local, hello.dialect is NATIVE, hello.dialect is APPLE, False, self._nonce)
            tlvs += self._introduce(self.handshake is not None)
            self._respond(request.id, tlvs + self._proof(b"server"), now)
        if is_our_own:  # The response tells the other end, which alone knows what it dialled.
            self.end(Ending(ITSELF, graceful=True, routine=True))

    def _meet(self, message: Dso) -> Hello:
        """Read the partner's Session message, and raise `ProtocolError` unless we may replicate with it."""
        local, hello = self._local, Hello.from_message(message)
        self.hello, self.dialect = hello, hello.dialect
        if local.secret and not hello.nonce:
            raise ProtocolError("it has no [replication] secret")
        if hello.nonce and not local.secret:
            raise ProtocolError("it has a [replication] secret")
        if hello.dialect is APPLE and not local.settings.apple:
            raise ProtocolError("it is one of Apple's routers, and [replication] apple is off")
        if hello.dialect is APPLE and hello.version < OLDEST_APPLE_VERSION:
            raise ProtocolError(f"it speaks version {hello.version} of Apple's protocol, which is too old")
        if local.trust and self._introduction and hello.introduction:
            ours = Party(self._introduction, local.partner_id, local.name)
            theirs = Party(hello.introduction, hello.partner_id, hello.name)
            self.handshake = Handshake(local.trust.key, ours, theirs, self.is_client, self._binding)
        elif reason := self.foreign_scope:  # Otherwise only after the proofs: we may be meant to follow it.
            raise ProtocolError(reason)
        return hello

    def _introduce(self, wanted: bool) -> list[Tlv]:
        return [(Type.INTRODUCTION, self._introduction.to_wire())] if wanted and self._introduction else []

    def _begin(self, message: Dso, now: float) -> None:
        self._admit(self, now)
        if self.ending:
            return
        self.active, replica = True, self._local.replica
        assert self.hello is not None
        if self.dialect is NATIVE:
            shared = self._local.shared if self.hello.version >= SHARING_VERSION else None
            self.exchange = NativeExchange(replica, str(self.address), shared)
        else:
            self.exchange = DraftExchange(replica, str(self.address), self.dialect, self._local.scope.zone)
        if not self.trusted:
            self.exchange.hearsay = self._local.hearsay
        self._read_state(message, now)

    def _proof(self, role: bytes) -> list[Tlv]:
        trust, tlvs = self._local.trust, self._secret_proof(role)
        return tlvs + self.handshake.proofs(trust.mesh_key) if trust and self.handshake else tlvs

    def _secret_proof(self, role: bytes) -> list[Tlv]:
        """It covers the server's certificate, so it is worthless on a connection to anyone else."""
        secret, hello = self._local.secret, self.hello
        if not (secret and hello and hello.nonce and self._nonce):
            return []
        ours = self._nonce + self._partner_id.to_bytes(8)
        theirs = hello.nonce + hello.partner_id.to_bytes(8)
        client, server = theirs, ours
        if self.is_client:
            client, server = ours, theirs
        proofs = [form.prove(role, self._binding, client, server) for form in secret.forms]
        return list(zip(_PROOFS, proofs, strict=False))

    def _check_proof(self, role: bytes, message: Dso) -> None:
        expected = [proof for _, proof in self._secret_proof(role)]
        if expected and not any_matches(expected, [message.get(code) for code in _PROOFS]):
            raise ProtocolError("it does not hold the same [replication] secret")
        if self._local.trust and self.handshake:
            self.handshake.check(message, self._local.trust.mesh_key)
