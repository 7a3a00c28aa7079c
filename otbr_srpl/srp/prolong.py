"""What a plain renewal makes of a claim and its host: the times move, and nothing else does.

This is the short way. It must end where `Registry` would by appending the update to the claim, pruning that
and reading the host from it, and tests/srp/test_renewals.py holds it to that.
"""

from otbr_srpl.srp.claim import Claim, Entry
from otbr_srpl.srp.model import Host, Service


def prolonged_claim(claim: Claim, entry: Entry) -> Claim:
    """`claim` with `entry` in the place of its last one, which said the same."""
    return Claim(claim.name, claim.key, (*claim.entries[:-1], entry), claim.seniority, claim.since)


def prolonged_host(host: Host, entry: Entry) -> Host:
    """`host`, which holds no names beside those of its services, with the times of its only `entry`."""
    received, expires, key_expires = entry.received, entry.expires, entry.key_expires
    services = [Service(each.description, received, expires, key_expires) for each in host.services]
    return Host(
        name=host.name,
        key=host.key,
        active=True,
        addresses=host.addresses,
        ttl=host.ttl,
        services=tuple(services),
        held=(),
        received=received,
        expires=expires,
        key_expires=key_expires,
        source=entry.source,
        replicated=False,
    )
