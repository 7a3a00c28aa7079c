"""What partners say of themselves: the Session message (draft 3.2.1), and our routers' State TLV."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from otbr_srpl.replication._handshake import Introduction
from otbr_srpl.replication._hearsay import Hearsay
from otbr_srpl.replication._trust import Trust
from otbr_srpl.replication.dialect import APPLE, APPLE_VERSION, DRAFT, EXTENSIONS_VERSION, NATIVE, Dialect
from otbr_srpl.replication.dso import U16, U64, Dso, Tlv, Type, unpack
from otbr_srpl.replication.identity import Scope
from otbr_srpl.replication.replica import Replica
from otbr_srpl.replication.secret import Secret
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.replication.shared import SharedValues
from otbr_srpl.srp.timeline import Stamp
from otbr_srpl.wire.name import MAX_LABEL, bytes_text

_EXTENSIONS = struct.Struct("!HH")  # Version, port.
_STATE = struct.Struct("!QqBQH")  # Epoch, time, flags, dataset ID, RLOC16.
_HAS_DATASET, _HAS_RLOC16 = 1, 2
_EXTENDED_ADDRESS_SIZE = 8  # It follows the rest, where a released version passes it over.


class State(NamedTuple):
    dataset_id: int | None = None  # None while starting.
    rloc16: int | None = None
    extended_address: bytes | None = None  # Of its otbr-agent.

    def to_wire(self, reading: Stamp) -> bytes:
        flags = (self.dataset_id is not None) * _HAS_DATASET | (self.rloc16 is not None) * _HAS_RLOC16
        fields = _STATE.pack(*reading, flags, self.dataset_id or 0, self.rloc16 or 0)
        return fields + (self.extended_address or b"")

    @classmethod
    def from_wire(cls, value: bytes) -> tuple[State, Stamp]:
        epoch, time, flags, dataset_id, rloc16 = unpack(_STATE, value)
        if not flags & _HAS_DATASET:
            dataset_id = None
        if not flags & _HAS_RLOC16:
            rloc16 = None
        address = value[_STATE.size :][:_EXTENDED_ADDRESS_SIZE]
        is_whole = len(address) == _EXTENDED_ADDRESS_SIZE
        return cls(dataset_id, rloc16, address if is_whole else None), Stamp(epoch, time)


@dataclass(slots=True)
class Local:
    """This router, as its sessions see it."""

    settings: ReplicationSettings
    replica: Replica
    random: Random
    secret: Secret | None
    port: int
    scope: Scope
    partner_id: int = 0
    state: State = State()  # noqa: RUF009 (it is immutable)
    name: str | None = None  # Its DNS-SD instance name.
    shared: SharedValues | None = None
    trust: Trust | None = None  # Without it, the router proves nothing of itself and trusts every partner.
    hearsay: Hearsay | None = None  # The way in for what the others send.

    @property
    def starting(self) -> bool:
        return self.state.dataset_id is None

    def said(self, hello: Hello) -> bool:
        """Whether `hello` is our own, from a connection that has led back here."""
        return hello.partner_id == self.partner_id and hello.name is not None and hello.name == self.name


class Hello(NamedTuple):
    partner_id: int
    starting: bool
    dialect: Dialect
    version: int = 0
    scope: Scope | None = None  # The draft and OpenThread do not say.
    port: int | None = None  # Where it listens; only our own routers say.
    nonce: bytes | None = None
    name: str | None = None
    introduction: Introduction | None = None

    @classmethod
    def from_message(cls, message: Dso) -> Hello:
        partner_id = message.number(Type.SESSION, U64)
        starting = bool(message.all(Type.NEW_PARTNER))
        hello = cls(partner_id, starting, DRAFT)
        if (extensions := message.get(Type.EXTENSIONS)) is not None:
            return hello._with_extensions(extensions, message)
        if message.get(Type.DOMAIN_NAME) is not None:
            hello = hello._replace(scope=Scope(message.name(Type.DOMAIN_NAME)))
        if message.get(Type.VERSION) is not None:
            hello = hello._replace(dialect=APPLE, version=message.number(Type.VERSION, U16))
        return hello

    def _with_extensions(self, extensions: bytes, message: Dso) -> Hello:
        """What one of our own routers adds."""
        version, port = unpack(_EXTENSIONS, extensions)
        network = name = None
        if message.get(Type.EXTENDED_PAN_ID) is not None:
            network = message.number(Type.EXTENDED_PAN_ID, U64).to_bytes(8)
        if label := message.get(Type.NAME):
            name = bytes_text(label[:MAX_LABEL])
        scope = Scope(message.name(Type.DOMAIN_NAME), network)
        nonce = message.get(Type.NONCE)
        introduction = message.get(Type.INTRODUCTION)
        return self._replace(
            dialect=NATIVE,
            version=version,
            scope=scope,
            port=port,
            nonce=nonce,
            name=name,
            introduction=None if introduction is None else Introduction.from_wire(introduction),
        )


def hello_tlvs(local: Local, native: bool, apple: bool, new_partner: bool, nonce: bytes | None) -> list[Tlv]:
    """A Session request or response, with what our own routers read, or Apple's, or both."""
    zone, extended_pan_id = local.scope
    tlvs: list[Tlv] = [(Type.SESSION, U64.pack(local.partner_id))]
    if apple:
        tlvs.append((Type.VERSION, U16.pack(APPLE_VERSION)))
    if apple or native:
        tlvs.append((Type.DOMAIN_NAME, zone.wire))
    if new_partner:
        tlvs.append((Type.NEW_PARTNER, b""))
    if native:
        tlvs.append((Type.EXTENSIONS, _EXTENSIONS.pack(EXTENSIONS_VERSION, local.port)))
        if extended_pan_id:
            tlvs.append((Type.EXTENDED_PAN_ID, extended_pan_id))
        if nonce:
            tlvs.append((Type.NONCE, nonce))
        if local.name:
            tlvs.append((Type.NAME, local.name.encode()))
    return tlvs
