"""The data of SRV, TXT and OPT records, and the checksum of a public key."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import NamedTuple

from otbr_srpl.wire.codes import TYPE_OPT
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import ROOT, Name
from otbr_srpl.wire.reader import Reader

UDP_PAYLOAD_SIZE = 1232  # What fits the smallest IPv6 MTU, which is also Thread's.

_SRV_FIELDS = struct.Struct("!HHH")
_OPTION_FIELDS = struct.Struct("!HH")


class Srv(NamedTuple):
    priority: int
    weight: int
    port: int
    target: Name

    @classmethod
    def from_wire(cls, rdata: bytes) -> Srv:
        priority, weight, port = Reader(rdata).unpack(_SRV_FIELDS)
        return cls(priority, weight, port, Name.from_wire(rdata[_SRV_FIELDS.size :]))

    def to_wire(self) -> bytes:
        return _SRV_FIELDS.pack(self.priority, self.weight, self.port) + self.target.wire


def txt_from_wire(rdata: bytes) -> list[bytes]:
    """The strings of a TXT record."""
    strings, position = [], 0
    while position < len(rdata):
        end = position + 1 + rdata[position]
        if end > len(rdata):
            raise WireError("a TXT string is cut short")
        strings.append(rdata[position + 1 : end])
        position = end
    return strings


def txt_to_wire(strings: Iterable[bytes]) -> bytes:
    """TXT data. With no strings it is one empty string (RFC 6763 6.1)."""
    rdata = b""
    for string in strings:
        if len(string) > 255:
            raise WireError(f"a TXT string has {len(string)} bytes, and at most 255 fit")
        rdata += bytes([len(string)]) + string
    return rdata or b"\x00"


def options_from_wire(rdata: bytes) -> list[tuple[int, bytes]]:
    """The (code, value) pairs of an OPT record."""
    reader, options = Reader(rdata), []
    while reader.remaining:
        code, length = reader.unpack(_OPTION_FIELDS)
        options.append((code, reader.take(length)))
    return options


def opt_record(payload_size: int, options: Iterable[tuple[int, bytes]] = (), ttl: int = 0) -> Record:
    """An OPT record (RFC 6891). `ttl` holds the extended RCODE, the version and the flags."""
    rdata = b"".join(_OPTION_FIELDS.pack(code, len(value)) + value for code, value in options)
    return Record(ROOT, TYPE_OPT, payload_size, ttl, rdata)


def key_checksum(public_key: bytes) -> int:
    """Replication's key ID and TSR's key checksum: the sum of the key's 32-bit words.

    It covers the public key without the KEY record's first four bytes, as in Apple's and OpenThread's code.
    An Ed448 key has 57 bytes; the last word is filled with zeros.
    """
    padded = public_key + bytes(-len(public_key) % 4)
    total: int = sum(struct.unpack(f"!{len(padded) // 4}I", padded))
    return total & 0xFFFFFFFF
