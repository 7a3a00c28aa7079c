"""Proof that a router holds the shared secret."""

import hashlib
import hmac

NONCE_SIZE = 16

_SALT = b"otbr-srpl replication secret 1"
_ROUNDS = 100_000  # Anyone on the LAN can see a proof and guess at the secret; this slows the guessing.


class Secret:
    def __init__(self, text: bytes) -> None:
        self._key = hashlib.pbkdf2_hmac("sha256", text, _SALT, _ROUNDS)

    def prove(self, purpose: bytes, *parts: bytes) -> bytes:
        message = b"".join(len(part).to_bytes(2) + part for part in (purpose, *parts))
        return hmac.digest(self._key, message, "sha256")
