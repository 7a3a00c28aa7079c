"""Spinel frames and the values in them.

A format is a string of Spinel's type letters: `b` bool, `C` `S` `L` unsigned and `c` `s` `l` signed integers
of 1, 2 and 4 bytes, `i` packed integer, `E` EUI-64, `6` IPv6 address, `U` string (as bytes, since nothing
makes a network name UTF-8), `d` data or a structure with its length, and `D` the rest.
"""

from __future__ import annotations

import struct
import warnings
from dataclasses import dataclass, field
from typing import Any

from otbr_srpl.thread.spinel.constants import Command, Prop
from otbr_srpl.thread.spinel.errors import MalformedError

with warnings.catch_warnings():  # Importing it starts a thread, which only ever sleeps, by a deprecated call.
    warnings.simplefilter("ignore", DeprecationWarning)
    from spinel.codec import SpinelCodec

_HEADER_FLAG = 0x80


def pack(letters: str, *values: Any) -> bytes:
    return b"".join(_pack_one(letter, value) for letter, value in zip(letters, values, strict=True))


def _pack_one(letter: str, value: Any) -> bytes:
    # pyspinel 1.0.3 packs a zero `i` as nothing, and fails on every `U` and on a negative `c`.
    if letter == "i" and value == 0:
        return b"\0"
    if letter == "U":
        return bytes(value) + b"\0"
    return bytes(SpinelCodec.encode_field(letter, value & 0xFF if letter == "c" else value))


def unpack(letters: str, data: bytes) -> tuple[Any, ...]:
    """The first values in `data`. More may follow: newer firmware appends fields."""
    values = []
    for letter in letters:
        try:
            size = SpinelCodec.get_payload_size(data, letter)
            value = data[: size - 1] if letter == "U" else SpinelCodec.parse_field(data, letter)
            complete = size <= len(data)
        except (IndexError, ValueError, struct.error):
            complete = False
        if not complete:
            raise MalformedError(f"a value from the dongle is too short for the format {letters!r}")
        values.append(value[0] if letter == "i" else value)
        data = data[size:]
    return tuple(values)


def unpack_array(letter: str, data: bytes) -> list[Any]:
    """All the values of an array of one type. For an array of structures, `d` gives each one's bytes."""
    values = []
    while data:
        value, data = unpack(letter + "D", data)
        values.append(value)
    return values


@dataclass(frozen=True, slots=True)
class Frame:
    tid: int  # Pairs an answer with its request. It is 0 in what the dongle says unasked.
    command: int
    prop: int | None = None  # None for the commands that name no property.
    value: bytes = field(default=b"", repr=False)  # It may be the network key.

    @classmethod
    def from_wire(cls, data: bytes) -> Frame:
        header, command, rest = unpack("CiD", data)
        if header & 0xF0 != _HEADER_FLAG:  # The flag bits, and interface 0.
            raise MalformedError(f"0x{header:02x} is not a Spinel header for the first interface")
        if Command.GET <= command <= Command.REMOVED:
            return cls(header & 0x0F, command, *unpack("iD", rest))
        return cls(header & 0x0F, command, None, rest)

    def to_wire(self) -> bytes:
        prop = b"" if self.prop is None else pack("i", self.prop)
        return pack("Ci", _HEADER_FLAG | self.tid, self.command) + prop + self.value

    @property
    def status(self) -> int | None:
        """The status, if this frame reports one instead of a property's value."""
        if self.command == Command.IS and self.prop == Prop.LAST_STATUS:
            return int(unpack("i", self.value)[0])
        return None
