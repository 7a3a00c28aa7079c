"""How two of our routers prove who they are, and that they hold the mesh's network key.

Each router has a P-256 key of its own. Each side of a session sends an Introduction, with its public key and
a nonce, and then two HMACs over both Introductions and the server's certificate:

    the router's proof, under the two routers' Diffie-Hellman secret, shows that the public key is its own;
    the mesh's proof, under a key derived from the network key, shows that it is of this mesh.

The role is part of each, so neither can be reflected, and the certificate makes them worthless to a relay.
"""

from __future__ import annotations

import hashlib
import hmac
import struct
from random import Random
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec

from otbr_srpl.replication.dso import Dso, ProtocolError, Tlv, Type, unpack
from otbr_srpl.replication.secret import NONCE_SIZE, any_matches

PRIVATE_KEY_SIZE = 31  # Any such number is less than the curve's order.
PIN_SIZE = 16

_INTRODUCTION = struct.Struct(f"!64s{NONCE_SIZE}sH?")
_MOST_MOVES = 0xFFFF


def mesh_key(network_key: bytes) -> bytes:
    """It serves nothing but these proofs, and owes nothing to the PSKc, which a passphrase makes."""
    return hmac.digest(network_key, b"otbr-srpl partners of one mesh 1", "sha256")


class RouterKey:
    def __init__(self, private: bytes) -> None:
        self._private = ec.derive_private_key(int.from_bytes(private) + 1, ec.SECP256R1())
        point = self._private.public_key().public_numbers()
        self.public = point.x.to_bytes(32) + point.y.to_bytes(32)

    def secret_with(self, public: bytes) -> bytes:
        try:
            other = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), b"\x04" + public)
        except ValueError:
            raise ProtocolError("its public key is no point of P-256") from None
        return self._private.exchange(ec.ECDH(), other)


class Introduction(NamedTuple):
    public_key: bytes
    nonce: bytes
    moves: int  # How often its state folder has woken up on other hardware.
    starting: bool

    @classmethod
    def of(cls, key: RouterKey, moves: int, starting: bool, random: Random) -> Introduction:
        return cls(key.public, random.randbytes(NONCE_SIZE), min(moves, _MOST_MOVES), starting)

    @classmethod
    def from_wire(cls, value: bytes) -> Introduction:
        return cls(*unpack(_INTRODUCTION, value))

    def to_wire(self) -> bytes:
        return _INTRODUCTION.pack(*self)

    @property
    def pin(self) -> bytes:
        """What is stored of a partner's key."""
        return hashlib.sha256(self.public_key).digest()[:PIN_SIZE]


class Party(NamedTuple):
    """One end of a session, as it has presented itself."""

    introduction: Introduction
    partner_id: int
    name: str | None

    def to_wire(self) -> bytes:
        name = hashlib.sha256((self.name or "").encode(errors="replace")).digest()
        return self.introduction.to_wire() + self.partner_id.to_bytes(8) + name


class Handshake:
    def __init__(self, key: RouterKey, ours: Party, theirs: Party, is_client: bool, binding: bytes) -> None:
        self.ours, self.theirs = ours, theirs
        self.proved_mesh = False
        self._is_client = is_client
        self._secret = key.secret_with(theirs.introduction.public_key)
        client, server = (ours, theirs) if is_client else (theirs, ours)
        self._transcript = client.to_wire() + server.to_wire() + binding

    @property
    def heartbeat_key(self) -> bytes:
        return self._digest(self._secret, b"heartbeats")

    @property
    def has_our_key(self) -> bool:
        return self.theirs.introduction.public_key == self.ours.introduction.public_key

    @property
    def we_are_the_copy(self) -> bool:
        """Of two routers with one identity: the one on newer hardware, or else the one that is starting."""
        ours, theirs = (
            (each.introduction.moves, each.introduction.starting, each.partner_id)
            for each in (self.ours, self.theirs)
        )
        return ours > theirs

    def proofs(self, mesh: bytes | None) -> list[Tlv]:
        role = _role(self._is_client)
        tlvs: list[Tlv] = [(Type.ROUTER_PROOF, self._digest(self._secret, role))]
        if mesh:
            tlvs.append((Type.MESH_PROOF, self._digest(mesh, role)))
        return tlvs

    def check(self, message: Dso, mesh: bytes | None) -> None:
        """Read the partner's proofs. Only a wrong proof of its own key is an error."""
        role = _role(not self._is_client)
        if not any_matches([self._digest(self._secret, role)], [message.get(Type.ROUTER_PROOF)]):
            raise ProtocolError("it does not prove its own key, so something may relay the connection")
        if mesh:
            self.proved_mesh = any_matches([self._digest(mesh, role)], [message.get(Type.MESH_PROOF)])

    def _digest(self, key: bytes, purpose: bytes) -> bytes:
        return hmac.digest(key, purpose + b"\0" + self._transcript, "sha256")


def _role(is_client: bool) -> bytes:
    return b"client" if is_client else b"server"
