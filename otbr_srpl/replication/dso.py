"""DNS Stateful Operations messages (RFC 8490 5.4), and the TLV types that replication uses."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from otbr_srpl.wire.codes import FLAG_QR, OPCODE_DSO
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import HEADER
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.reader import Reader

MAX_MESSAGE_SIZE = 0xFFFF
U16, U32, U64 = struct.Struct("!H"), struct.Struct("!I"), struct.Struct("!Q")

_TLV_HEADER = struct.Struct("!HH")
_PADDING_BLOCK = 468


class ProtocolError(Exception):
    """The partner broke a rule. The connection is aborted (RFC 8490 5.3.1)."""


class CountsError(ProtocolError):
    """The header counts records, which a request is answered FORMERR for (RFC 8490 5.4)."""


class Type(IntEnum):
    KEEPALIVE = 1
    RETRY_DELAY = 2
    PADDING = 3

    # The draft assigns no numbers. These experimental ones are Apple's and OpenThread's.
    SESSION = 0xF90C
    SEND_CANDIDATES = 0xF90D
    CANDIDATE = 0xF90E
    HOST = 0xF90F
    CANDIDATE_YES = 0xF911
    CANDIDATE_NO = 0xF912
    CONFLICT = 0xF913
    HOSTNAME = 0xF914
    HOST_MESSAGE = 0xF915
    TIME_OFFSET = 0xF916
    KEY_ID = 0xF917
    VERSION = 0xF919
    DOMAIN_NAME = 0xF91A
    NEW_PARTNER = 0xF91B

    # Our own, all secondary. docs/replication.md gives their layouts.
    EXTENSIONS = 0xFA50
    EXTENDED_PAN_ID = 0xFA51
    NONCE = 0xFA52
    PROOF = 0xFA53
    STATE = 0xFA54
    OFFER = 0xFA55
    WANTED = 0xFA56
    CLAIM = 0xFA57
    NAME = 0xFA58
    SHARED = 0xFA59
    PLAIN_PROOF = 0xFA5A
    INTRODUCTION = 0xFA5B
    ROUTER_PROOF = 0xFA5C
    MESH_PROOF = 0xFA5D
    STANCE = 0xFA5E


Tlv = tuple[int, bytes]


class Dso(NamedTuple):
    """An ID of zero marks a unidirectional message."""

    id: int
    is_response: bool
    tlvs: Sequence[Tlv]
    rcode: int = 0

    @classmethod
    def from_wire(cls, data: bytes) -> Dso:
        reader, tlvs = Reader(data), []
        try:
            message_id, flags, *counts = reader.unpack(HEADER)
            if flags >> 11 & 0xF != OPCODE_DSO:
                raise ProtocolError("a message is not DSO")
            if any(counts):
                error = CountsError if message_id and not flags & FLAG_QR else ProtocolError
                raise error("a DSO message counts records")
            while reader.remaining:
                code, length = reader.unpack(_TLV_HEADER)
                tlvs.append((code, reader.take(length)))
        except WireError as error:
            raise ProtocolError(str(error)) from None
        return cls(message_id, bool(flags & FLAG_QR), tlvs, flags & 0xF)

    def to_wire(self) -> bytes:
        flags = self.is_response * FLAG_QR | OPCODE_DSO << 11 | self.rcode
        parts = [HEADER.pack(self.id, flags, 0, 0, 0, 0)]
        for code, value in self.tlvs:
            parts += _TLV_HEADER.pack(code, len(value)), value
        return b"".join(parts)

    def padded(self) -> Dso:
        """With an Encryption Padding TLV (RFC 8490 7.3) that fills its last block."""
        size = len(self.to_wire()) + _TLV_HEADER.size
        length = min(-size % _PADDING_BLOCK, max(MAX_MESSAGE_SIZE - size, 0))
        return self._replace(tlvs=[*self.tlvs, (Type.PADDING, bytes(length))])

    @property
    def primary(self) -> int | None:
        return self.tlvs[0][0] if self.tlvs else None

    def all(self, code: Type) -> list[bytes]:
        return [value for each, value in self.tlvs if each == code]

    def get(self, code: Type) -> bytes | None:
        """The value of a TLV that may appear once."""
        values = self.all(code)
        if len(values) > 1:
            raise ProtocolError(f"a message has {len(values)} {code.name} TLVs")
        return values[0] if values else None

    def need(self, code: Type) -> bytes:
        value = self.get(code)
        if value is None:
            raise ProtocolError(f"a message lacks its {code.name} TLV")
        return value

    def number(self, code: Type, layout: struct.Struct) -> int:
        number: int = unpack(layout, self.need(code))[0]
        return number

    def name(self, code: Type) -> Name:
        return read_name(self.need(code))


def unpack(layout: struct.Struct, value: bytes) -> tuple[Any, ...]:
    """The fields at the start of a TLV. What follows them is for later versions (draft 3.2)."""
    if len(value) < layout.size:
        raise ProtocolError("a TLV is too short")
    return layout.unpack_from(value)


def read_name(value: bytes) -> Name:
    try:
        return Name.from_wire(value)
    except WireError as error:
        raise ProtocolError(str(error)) from None
