"""The registrar's core: the bytes of an update in, the bytes of its answer out.

The order of the checks is RFC 9665's: the message (3.3.1), the names (3.3.3), the signature. Nothing
changes until all have passed. A plain renewal has passed the first two before.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from otbr_srpl.srp import sig0
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Update
from otbr_srpl.srp.policy import Policy
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.renewals import Accepted, Renewals
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.update import OPTION_UPDATE_LEASE, parse_update
from otbr_srpl.wire.codes import CLASS_IN, FLAG_QR, OPCODE_UPDATE, TYPE_SOA, Rcode
from otbr_srpl.wire.message import HEADER, QUESTION_FIELDS, RECORD_FIELDS
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, Name
from otbr_srpl.wire.rdata import UDP_PAYLOAD_SIZE, opt_record
from otbr_srpl.wire.writer import error_reply

_SPARE = 64  # Updates kept beside one for each host, since those that were replaced linger.


class Outcome(NamedTuple):
    """`reply` may be sent at once if `error` is set, and otherwise once the registry is on disk."""

    reply: bytes
    host: Name | None
    error: UpdateError | None


class Registrar:
    """`wall_clock` gives the time of day, or None while it cannot be trusted."""

    def __init__(
        self, registry: Registry, settings: SrpSettings, wall_clock: Callable[[], float | None] = lambda: None
    ) -> None:
        self.policy = Policy(settings)
        self._zone: Name | None = None
        self._registry = registry
        self._settings = settings
        self._wall_clock = wall_clock
        self._renewals = Renewals()

    @property
    def zone(self) -> Name | None:
        """Taken as well as `default.service.arpa.`."""
        return self._zone

    @zone.setter
    def zone(self, zone: Name | None) -> None:
        if zone != self._zone:
            self._renewals = Renewals()
        self._zone = zone

    def reconfigure(self, settings: SrpSettings) -> None:
        """Judge updates by `settings` from now on. What was granted stands."""
        self._settings = self._registry.settings = settings
        self.policy.reconfigure(settings)
        self._renewals = Renewals()

    def handle(self, wire: bytes, source: str, now: float) -> Outcome:
        """Process an UPDATE request that has at least a header."""
        host = None
        try:
            if len(wire) > self._settings.max_message_size:
                raise UpdateError(Rcode.REFUSED, f"its {len(wire)} bytes exceed [srp] max_message_size")
            accepted = self._renewals.find(wire)
            if accepted and self._registry.may_renew(accepted.terms, now):
                host = accepted.update.host
                reply = self._renew(accepted, wire, source, now)
            else:
                update = parse_update(wire, self._settings.max_compression_depth)
                host = update.host
                reply = self._register(update, source, now)
        except UpdateError as error:
            return Outcome(error_reply(wire, error.rcode), host or error.host, error)
        return Outcome(wire[:2] + reply, host, None)

    def _register(self, update: Update, source: str, now: float) -> bytes:
        if update.zone not in (DEFAULT_SERVICE_ARPA, self._zone):
            raise UpdateError(Rcode.NOTAUTH, f"the zone {update.zone} is not served here")
        key = self._registry.check(update, now)
        self.policy.admit(update, key)
        self._check_time(update)
        loaded = sig0.verify(update, key)
        lease, key_lease = self.policy.grant(update)
        terms = self._registry.accept(update, lease, key_lease, now, source)
        reply = _success(update.zone.wire, lease, None if update.short_lease_option else key_lease)
        self._renewals.keep(update, loaded, terms, reply, limit=len(self._registry.hosts) + _SPARE)
        return reply

    def _renew(self, accepted: Accepted, wire: bytes, source: str, now: float) -> bytes:
        """`_register`, less the steps whose results cannot have changed."""
        self._check_time(accepted.update)
        sig0.verify_renewal(accepted.update, wire, accepted.key)
        self._registry.renew(accepted.terms, wire, now, source)
        return accepted.reply

    def _check_time(self, update: Update) -> None:
        timed = update.signature.inception or update.signature.expiration
        if timed and self._settings.check_signature_time and (wall_time := self._wall_clock()) is not None:
            sig0.check_time(update, wall_time)


@functools.lru_cache(maxsize=16)  # Nearly all devices ask for the same leases.
def _success(zone: bytes, lease: int, key_lease: int | None) -> bytes:
    """NOERROR with the granted leases (RFC 9664 4.3), without the message ID."""
    leases = lease.to_bytes(4) + (b"" if key_lease is None else key_lease.to_bytes(4))
    name, rtype, rclass, ttl, rdata = opt_record(UDP_PAYLOAD_SIZE, [(OPTION_UPDATE_LEASE, leases)])
    return b"".join(
        (
            HEADER.pack(0, FLAG_QR | OPCODE_UPDATE << 11, 1, 0, 0, 1)[2:],
            zone + QUESTION_FIELDS.pack(TYPE_SOA, CLASS_IN),
            name.wire + RECORD_FIELDS.pack(rtype, rclass, ttl, len(rdata)) + rdata,
        )
    )
