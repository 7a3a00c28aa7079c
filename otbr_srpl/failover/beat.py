"""The heartbeat on the wire: one UDP datagram on the LAN, and a shorter one, the mesh beat, through the mesh.

A beat names its sender's run and counts up, and repeats the last run and number that its sender heard from
the receiver. So a recorded beat cannot be played again, and a blind sender cannot make one up. With a
key it also carries a proof. What version 0.2 lacks follows the name, and later versions may add more.
"""

import functools
import hmac
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from ipaddress import IPv6Network
from typing import NamedTuple

from otbr_srpl.failover._states import Condition
from otbr_srpl.failover.model import Handicap, Role, Standing
from otbr_srpl.thread.otbr._forwarding import Evidence
from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LENGTHS, Preference
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.reader import Reader

Prove = Callable[[bytes], bytes]

RUN_SIZE = 8

_BEAT, _MESH_BEAT, _TEST = b"SRFb", b"SRFp", b"SRFt"
_PROOF_SIZE = 16
_MARK = struct.Struct("!8sI")
_STANDING = struct.Struct("!BBBbbHIH8s")
# A tag, the condition, the handicap, two lengths of specific routes, flags, and the evidence.
_EXTENSION = struct.Struct("!7B")
_EXTENSION_TAG = 1
_TAKES_SPECIFIC = 1
# What version 0.2 is told for the conditions that it does not know.
_NEAREST = {Condition.BLOCKED: Condition.NO_LAN, Condition.DEGRADED: Condition.SETTLING}
_NO_RLOC16 = _NO_REACH = 0xFFFF
_NO_PREFERENCE = 2
_NO_PREFIX = bytes(8)
_STEERS, _CARRYING, _DRAINING, _LEAVING, _TAKES_LEADERSHIP, _YIELDED = (1 << bit for bit in range(6))


class Mark(NamedTuple):
    run: bytes = bytes(RUN_SIZE)  # Drawn at each start of the service.
    number: int = 0


@dataclass(frozen=True, slots=True)
class Beat:
    mark: Mark
    echo: Mark
    network: bytes  # The extended PAN ID; zeros if the sender has none.
    standing: Standing
    inbound: Evidence = Evidence.NONE  # Whether the receiver forwards the sender's tests into the mesh.

    def to_wire(self, prove: Prove | None) -> bytes:
        body = _MARK.pack(*self.mark) + _MARK.pack(*self.echo) + self.network + _to_wire(self.standing)
        body += _extension_to_wire(self.standing, self.inbound)
        return _BEAT + _proof(body, prove) + body

    @classmethod
    def from_wire(cls, data: bytes, prove: Prove | None) -> "Beat":
        """Raises `WireError`, also if the proof is wrong."""
        beat = cls.unproven(data)
        if not is_proven(data, prove):
            raise WireError("its sender has another replication secret")
        return beat

    @classmethod
    def unproven(cls, data: bytes) -> "Beat":
        """To learn whose key must prove it. Raises `WireError`."""
        reader = Reader(data)
        if reader.take(len(_BEAT)) != _BEAT:
            raise WireError("it is no heartbeat")
        reader.take(_PROOF_SIZE)
        mark = Mark(*reader.unpack(_MARK))
        echo = Mark(*reader.unpack(_MARK))
        network = reader.take(8)
        standing, inbound = _read_standing(data[reader.position :])
        return cls(mark, echo, network, standing, inbound)


def is_proven(data: bytes, prove: Prove | None) -> bool:
    end = len(_BEAT) + _PROOF_SIZE
    return hmac.compare_digest(data[len(_BEAT) : end], _proof(data[end:], prove))


def inbound_test_to_wire(run: bytes, identity: str) -> bytes:
    """A datagram that a router sends to itself, by way of the router with this identity and the mesh."""
    return _TEST + run + identity.encode()


def port_test(run: bytes) -> str:
    """What our own agent sends to our port."""
    return run.hex()


def inbound_test_from_wire(data: bytes, run: bytes) -> str | None:
    """The identity, or None if this is no test of ours."""
    if data.startswith(_TEST + run):
        return data[len(_TEST + run) :].decode(errors="replace")
    return None


def mesh_beat_to_wire(run: bytes) -> bytes:
    return _MESH_BEAT + run


def mesh_beat_from_wire(data: bytes) -> bytes | None:
    """The sender's run, or None if this is no mesh beat."""
    if data.startswith(_MESH_BEAT):
        return data[len(_MESH_BEAT) : len(_MESH_BEAT) + RUN_SIZE]
    return None


def _proof(body: bytes, prove: Prove | None) -> bytes:
    if prove is None:
        return bytes(_PROOF_SIZE)
    return prove(body)[:_PROOF_SIZE]


def _to_wire(standing: Standing) -> bytes:
    flags = {
        _STEERS: standing.steers,
        _CARRYING: standing.carrying,
        _DRAINING: standing.draining,
        _LEAVING: standing.leaving,
        _TAKES_LEADERSHIP: standing.takes_leadership,
        _YIELDED: standing.yielded,
    }
    fixed = _STANDING.pack(
        _NEAREST.get(standing.condition, standing.condition),
        standing.role,
        sum(bit for bit, is_set in flags.items() if is_set),
        _number(standing.lan_preference, absent=_NO_PREFERENCE),
        _number(standing.stale, absent=_NO_PREFERENCE),
        _number(standing.rloc16, absent=_NO_RLOC16),
        _number(standing.partition_id, absent=0),
        _number(standing.reach, absent=_NO_REACH),
        standing.prefix.network_address.packed[:8] if standing.prefix else _NO_PREFIX,
    )
    name = standing.name.encode()
    return fixed + bytes([len(name)]) + name


@functools.lru_cache(maxsize=16)
def _read_standing(data: bytes) -> tuple[Standing, Evidence]:
    """Nearly every beat repeats its sender's last."""
    reader = Reader(data)
    standing = _from_wire(reader)
    return _with_extension(standing, data[reader.position :])


def _from_wire(reader: Reader) -> Standing:
    condition, role, flags, preference, stale, rloc16, partition_id, reach, prefix = reader.unpack(_STANDING)
    name = reader.take(reader.take(1)[0])
    try:
        return Standing(
            name=name.decode(),
            condition=Condition(condition),
            role=Role(role),
            rloc16=_optional(rloc16, absent=_NO_RLOC16),
            partition_id=None if role == Role.DETACHED else partition_id,
            steers=bool(flags & _STEERS),
            carrying=bool(flags & _CARRYING),
            lan_preference=_preference(preference),
            draining=bool(flags & _DRAINING),
            leaving=bool(flags & _LEAVING),
            takes_leadership=bool(flags & _TAKES_LEADERSHIP),
            prefix=_prefix(prefix),
            yielded=bool(flags & _YIELDED),
            reach=_optional(reach, absent=_NO_REACH),
            stale=_preference(stale),
        )
    except ValueError:
        raise WireError("a field of the heartbeat has an unknown value") from None


def _extension_to_wire(standing: Standing, inbound: Evidence) -> bytes:
    return _EXTENSION.pack(
        _EXTENSION_TAG,
        standing.condition,
        standing.handicap,
        standing.specific or 0,
        standing.stale_specific or 0,
        _TAKES_SPECIFIC * standing.takes_specific,
        inbound,
    )


def _with_extension(standing: Standing, rest: bytes) -> tuple[Standing, Evidence]:
    """Values of a later version leave us with what version 0.2 would know."""
    if len(rest) < _EXTENSION.size or rest[0] != _EXTENSION_TAG:
        return standing, Evidence.NONE
    _, condition, handicap, specific, stale_specific, flags, inbound = _EXTENSION.unpack_from(rest)
    try:
        extended = replace(
            standing,
            condition=Condition(condition),
            handicap=Handicap(handicap),
            specific=specific if specific in SPECIFIC_LENGTHS else None,
            stale_specific=stale_specific if stale_specific in SPECIFIC_LENGTHS else None,
            takes_specific=bool(flags & _TAKES_SPECIFIC),
        )
        return extended, Evidence(inbound)
    except ValueError:
        return standing, Evidence.NONE


def _number(value: int | None, absent: int) -> int:
    return absent if value is None else value


def _optional(number: int, absent: int) -> int | None:
    return None if number == absent else number


def _preference(number: int) -> Preference | None:
    if number == _NO_PREFERENCE:
        return None
    return Preference(number)


def _prefix(high_half: bytes) -> IPv6Network | None:
    if high_half == _NO_PREFIX:
        return None
    return IPv6Network((high_half + bytes(8), 64))
