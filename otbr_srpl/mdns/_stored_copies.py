"""The copies as one value in the store. Each is a DNS response, with its router and its age beside it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from ipaddress import ip_address

from otbr_srpl.mdns._copies import LIFETIME, Copies, Copy
from otbr_srpl.mdns.packet import MAX_PAYLOAD, Link, Origin, Packet
from otbr_srpl.mdns.tsr import age_of, options_for
from otbr_srpl.wire.codes import FLAG_QR
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.rdata import opt_record
from otbr_srpl.wire.writer import Section, Writer

_NO_LINK = Link(0, 6)


def copies_to_stored(copies: Iterable[Copy], now: float, wall_time: float) -> bytes | None:
    """None if there is none. A copy that lasts only for a moment is left out."""
    hosts = [
        {"router": str(copy.router), "age": math.ceil(now - copy.heard), "response": _response(copy).hex()}
        for copy in copies
        if copy.expires >= copy.heard + LIFETIME
    ]
    return json.dumps({"written": wall_time, "hosts": hosts}).encode() if hosts else None


def restore_copies(stored: bytes, copies: Copies, now: float, wall_time: float) -> None:
    """Raises `ValueError`. The time spent off counts as far as the wall clock shows it."""
    try:
        fields = json.loads(stored)
        downtime = max(0.0, wall_time - fields["written"])
        for host in fields["hosts"]:
            age = max(0.0, host["age"]) + downtime
            if age < LIFETIME:
                origin = Origin(_NO_LINK, ip_address(host["router"]), now - age)
                copies.restore(Packet.from_wire(bytes.fromhex(host["response"]), origin))
    except (LookupError, TypeError, OverflowError, RecursionError, WireError):
        raise ValueError("a field is missing or damaged") from None


def _response(copy: Copy) -> bytes:
    writer = Writer(0, FLAG_QR)
    options: list[tuple[int, bytes]] = []
    count = 0
    for owner in copy.owners:
        data = owner.record_set()
        if not writer.add_all(Section.ANSWER, data.records + data.pointers):
            break
        if owner.registered:
            checksum, received = owner.registered
            options += options_for(count, checksum, age_of(received, copy.heard), None)
        count += len(data.records) + len(data.pointers)
    if options:
        writer.add(Section.ADDITIONAL, opt_record(MAX_PAYLOAD, options))
    return writer.to_wire()
