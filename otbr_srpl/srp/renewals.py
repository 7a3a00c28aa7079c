"""Knowing a renewal by its bytes.

A device renews with the bytes of its last update, but for the message ID and the signature. What was read
and granted then is kept, so that those bytes need no parsing. Each signature is still checked.
"""

from typing import NamedTuple

from otbr_srpl.srp.claim import Terms
from otbr_srpl.srp.keys import PublicKey
from otbr_srpl.srp.model import Update
from otbr_srpl.srp.update import parse_update
from otbr_srpl.system.bounds import remember

_SIGNATURE_SIZE = 64  # Of P-256 and Ed25519.
_BODY = slice(2, -_SIGNATURE_SIZE)


class Accepted(NamedTuple):
    """An update that was accepted under the present settings and zone."""

    update: Update  # Without its wire.
    key: PublicKey
    terms: Terms
    reply: bytes  # Without the message ID.


class Renewals:
    def __init__(self) -> None:
        self._by_body: dict[bytes, Accepted] = {}  # The longest unused first.

    def find(self, wire: bytes) -> Accepted | None:
        """The update that `wire` repeats."""
        body = wire[_BODY]
        accepted = self._by_body.pop(body, None)
        if accepted:
            self._by_body[body] = accepted
        return accepted

    def keep(self, update: Update, key: PublicKey, terms: Terms, reply: bytes, limit: int) -> None:
        """Remember an accepted update, among the `limit` that were used last."""
        if _is_told_by_its_body(update):
            accepted = Accepted(update._replace(wire=b""), key, terms, reply)
            remember(self._by_body, update.wire[_BODY], accepted, limit)


class RenewalReader:
    """The reading alone, for a program that judges updates itself."""

    def __init__(self, max_pointers: int) -> None:
        self._max_pointers = max_pointers
        self._known: dict[bytes, Update] = {}

    def read(self, wire: bytes) -> tuple[Update, bytes]:
        """The update, and the token under which to `keep` it. Raises `UpdateError`."""
        token = wire[_BODY]
        known = self._known.get(token)
        if known is None:
            return parse_update(wire, self._max_pointers), token
        signature = known.signature._replace(value=wire[-_SIGNATURE_SIZE:])
        return known._replace(wire=wire, signature=signature), token

    def keep(self, update: Update, token: bytes, limit: int) -> None:
        """Remember an accepted update, among the `limit` latest."""
        if _is_told_by_its_body(update):
            remember(self._known, token, update, limit)


def _is_told_by_its_body(update: Update) -> bool:
    # A compression pointer to offset 0 or 1 would make the message ID part of a name.
    body = update.wire[_BODY]
    reads_id = b"\xc0\x00" in body or b"\xc0\x01" in body
    return not reads_id and len(update.signature.value) == _SIGNATURE_SIZE
