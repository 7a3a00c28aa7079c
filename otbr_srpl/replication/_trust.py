"""Whose word this router takes for what no device has signed. docs/security.md has the rules.

A partner that has once earned trust is stored by its identity, with a pin of its own key. So the trust
outlasts a change of the mesh's key. A released version or another implementation has no key, and is held to
the addresses at which it was trusted.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from random import Random
from typing import Any, NamedTuple

from otbr_srpl.replication._handshake import PIN_SIZE, PRIVATE_KEY_SIZE, RouterKey
from otbr_srpl.replication.dso import ProtocolError
from otbr_srpl.replication.naming import Memory
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.bounds import remember

_MEMORY_KEY = "trust"
_ROUTER_KEY = "local/key"
_MAX_KNOWN = 64
_MAX_ADDRESSES = 32
_GUARDS, _TRUSTS_YOU = 1, 2

_log = logging.getLogger(__name__)


class Ground(StrEnum):
    """Why a partner is trusted. The values are stored, and shown by `status`."""

    SECRET = "secret"  # It holds [replication] secret.
    MESH = "mesh"  # It has proved the network key.
    HAND = "hand"  # `otbr-srpl trust`
    UPGRADE = "upgrade"  # It was a partner before this version.
    PATRON = "patron"  # It trusted this router, which had no way to tell partners apart before.
    VOUCHED = "vouched"  # A trusted partner trusts it.
    OPEN = "open"  # This router has no way to tell partners apart.


class Caller(NamedTuple):
    """The other end of a session."""

    name: str | None  # As told in the session. Release 0.1 and other implementations tell none.
    address: str
    port: int | None
    pin: bytes | None  # Of the key that it has proved.
    proved_mesh: bool = False


class Stance(NamedTuple):
    """What a router tells a partner of its trust."""

    guards: bool  # It tells trusted partners from others.
    trusts_you: bool
    vouches: tuple[bytes, ...] = ()  # The pins of those that it trusts at first hand.

    def to_wire(self) -> bytes:
        flags = self.guards * _GUARDS | self.trusts_you * _TRUSTS_YOU
        return bytes([flags, len(self.vouches)]) + b"".join(self.vouches)

    @classmethod
    def from_wire(cls, value: bytes) -> Stance:
        if len(value) < 2 or value[1] > _MAX_KNOWN or len(value) < 2 + value[1] * PIN_SIZE:
            raise ProtocolError("a STANCE TLV is cut short, or has too many pins")
        starts = range(2, 2 + value[1] * PIN_SIZE, PIN_SIZE)
        vouches = tuple(value[start : start + PIN_SIZE] for start in starts)
        return cls(bool(value[0] & _GUARDS), bool(value[0] & _TRUSTS_YOU), vouches)


@dataclass(slots=True)
class Known:
    name: str
    ground: Ground
    addresses: tuple[str, ...] = ()  # These two count only while there is no pin.
    port: int | None = None
    pin: bytes | None = None
    heartbeat_key: bytes | None = field(default=None, repr=False)
    vouches: tuple[bytes, ...] = ()

    def is_caller(self, caller: Caller) -> bool:
        if self.pin:
            return self.pin == caller.pin
        if caller.address not in self.addresses:
            return False
        if caller.name and router_id(self.name) != self.name:
            return router_id(caller.name) == router_id(self.name)
        return self.port in (None, caller.port)

    def to_stored(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ground": self.ground,
            "addresses": self.addresses,
            "port": self.port,
            "pin": (self.pin or b"").hex(),
            "heartbeat_key": (self.heartbeat_key or b"").hex(),
            "vouches": [pin.hex() for pin in self.vouches],
        }

    @classmethod
    def from_stored(cls, row: dict[str, Any]) -> Known:
        vouches = [bytes.fromhex(pin) for pin in row["vouches"]]
        return cls(
            name=str(row["name"]),
            ground=Ground(row["ground"]),
            addresses=tuple(map(str, row["addresses"])),
            port=None if row["port"] is None else int(row["port"]),
            pin=bytes.fromhex(row["pin"]) or None,
            heartbeat_key=bytes.fromhex(row["heartbeat_key"]) or None,
            vouches=tuple(vouches),
        )


class Trust:
    """`upgraded`: the state folder was there before this start, so it may be a released version's."""

    def __init__(self, memory: Memory, random: Random, has_secret: bool, upgraded: bool) -> None:
        self.has_credentials = False
        self.mesh_key: bytes | None = None
        self.moves = 0
        self._memory = memory
        self._random = random
        self.has_secret = has_secret
        self._known: dict[str, Known] = {}  # By identity, or by address while that is unknown.
        stored = memory.get(_MEMORY_KEY)
        # Until the first start-up of this version has ended, whoever is there was a partner before.
        self.inherits = upgraded and stored is None
        if stored:
            self._load(stored)
        self._save()
        if private := memory.get(_ROUTER_KEY):
            self.key = RouterKey(private[:PRIVATE_KEY_SIZE])
        else:
            self.draw_key()

    @property
    def guards(self) -> bool:
        return self.has_credentials or any(each.ground is Ground.PATRON for each in self._known.values())

    @property
    def known(self) -> list[Known]:
        return [each for each in self._known.values() if self._holds(each)]

    def draw_key(self) -> None:
        private = self._random.randbytes(PRIVATE_KEY_SIZE)
        self._memory.set(_ROUTER_KEY, private)
        self.key = RouterKey(private)

    def judge(self, caller: Caller) -> Ground | None:
        if self.has_secret:
            return Ground.SECRET
        if caller.proved_mesh:
            return Ground.MESH
        if known := self.find(caller):
            return known.ground
        if self.inherits:
            return Ground.UPGRADE
        if caller.pin and self._is_vouched(caller.pin):
            return Ground.VOUCHED
        return None if self.guards else Ground.OPEN

    def find(self, caller: Caller) -> Known | None:
        matches = [each for each in self.known if each.is_caller(caller)]
        return max(matches, key=lambda each: each.pin is not None, default=None)

    def named(self, name: str) -> Known | None:
        known = self._known.get(router_id(name))
        return known if known and self._holds(known) else None

    def ground_while_away(self, name: str) -> Ground | None:
        if self.has_secret:
            return Ground.SECRET
        if known := self.named(name):
            return known.ground
        if self.inherits:
            return Ground.UPGRADE
        return None if self.guards else Ground.OPEN

    def keep(self, caller: Caller, known: Known) -> None:
        """Store a partner that is trusted now, in place of all that stood for it."""
        for identity, old in list(self._known.items()):
            stood_for_it = old.name in known.addresses or old.is_caller(caller)
            if stood_for_it and (old.pin is None or old.pin == caller.pin):
                known.vouches = known.vouches or old.vouches
                known.name = old.name if known.name == caller.address else known.name
                del self._known[identity]
        self.add(known)

    def add(self, known: Known) -> None:
        known.addresses = () if known.pin else known.addresses[:_MAX_ADDRESSES]
        remember(self._known, router_id(known.name), known, _MAX_KNOWN)
        self._save()

    def inherit(self, partners: Iterable[Known]) -> None:
        """Trust the released version's partners that have not been met since."""
        for known in partners:
            if router_id(known.name) not in self._known:
                self.add(known)

    def end_inheriting(self) -> None:
        self.inherits = False
        self._save()

    def revoke(self, known: Known) -> None:
        del self._known[router_id(known.name)]
        self._save()

    def stance(self, trusted: bool) -> Stance:
        if not (trusted and self.guards):
            return Stance(self.guards, trusted)
        first_hand = [each for each in self._known.values() if each.ground is not Ground.VOUCHED]
        return Stance(True, True, tuple(sorted(each.pin for each in first_hand if each.pin)))

    def take_vouches(self, known: Known, vouches: tuple[bytes, ...]) -> None:
        if known.ground is not Ground.VOUCHED:
            known.vouches = vouches
            self._save()

    def _holds(self, known: Known) -> bool:
        return known.ground is not Ground.VOUCHED or self._is_vouched(known.pin)

    def _is_vouched(self, pin: bytes | None) -> bool:
        first_hand = [each for each in self._known.values() if each.ground is not Ground.VOUCHED]
        return any(pin in each.vouches for each in first_hand)

    def _save(self) -> None:
        stored = {"inherits": self.inherits, "known": [each.to_stored() for each in self._known.values()]}
        self._memory.set(_MEMORY_KEY, json.dumps(stored).encode())

    def _load(self, stored: bytes) -> None:
        try:
            fields = json.loads(stored)
            for row in fields["known"][:_MAX_KNOWN]:
                known = Known.from_stored(row)
                self._known[router_id(known.name)] = known
            self.inherits = fields["inherits"] is True
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            _log.warning("the stored list of trusted partners cannot be read; see `otbr-srpl doctor`")
