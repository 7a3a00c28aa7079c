"""What failover keeps through restarts and power cuts, and how the store has it."""

import json
import logging
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from typing import Any

from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LENGTHS, Preference

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class KnownRouter:
    """Another border router whose route LAN hosts may hold."""

    name: str
    preference: Preference
    specific: int | None = None  # The length of its specific routes.
    rloc16: int | None = None
    addresses: frozenset[IPv4Address | IPv6Address] = frozenset()
    label: str | None = None  # Only for a router that does not run the service.
    answers_probes: bool = False
    # When it was last known to advertise, on this boot's monotonic clock. None while it lives, and after a
    # reboot: a Pi cannot tell how long it was off, so the route counts as fresh.
    advertised_at: float | None = None
    gone: bool = False


@dataclass(frozen=True, slots=True)
class Memory:
    """What outlasts the service."""

    network: bytes | None = None
    prefix: IPv6Network | None = None
    draining: bool = False  # Until the next boot.
    routers: tuple[KnownRouter, ...] = ()


def to_stored(memory: Memory, boot_id: str | None) -> bytes:
    fields = {
        "network": memory.network and memory.network.hex(),
        "prefix": memory.prefix and str(memory.prefix),
        "drained_in_boot": (boot_id or "") if memory.draining else None,
        "boot": boot_id,
        "routers": [_router_to_stored(router) for router in memory.routers],
    }
    return json.dumps(fields).encode()


def from_stored(stored: bytes | None, boot_id: str | None) -> Memory:
    """A reboot ends a drain. If the boot cannot be told, so does a restart of the service."""
    if stored is None:
        return Memory()
    try:
        return _parse(stored, boot_id)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        _log.warning("what failover had stored is damaged; the mesh's prefix is adopted anew")
        return Memory()


def _parse(stored: bytes, boot_id: str | None) -> Memory:
    fields = json.loads(stored)
    routers = [_router_from_stored(router) for router in fields.get("routers", ())]
    if boot_id is None or fields.get("boot") != boot_id:
        routers = [replace(router, advertised_at=None) for router in routers]
    return Memory(
        network=bytes.fromhex(fields["network"]) if fields["network"] else None,
        prefix=IPv6Network(fields["prefix"]) if fields["prefix"] else None,
        draining=boot_id is not None and fields["drained_in_boot"] == boot_id,
        routers=tuple(routers),
    )


def _router_to_stored(router: KnownRouter) -> dict[str, object]:
    return {
        "name": router.name,
        "preference": router.preference.value,
        "specific": router.specific,
        "rloc16": router.rloc16,
        "addresses": sorted(map(str, router.addresses)),
        "label": router.label,
        "answers_probes": router.answers_probes,
        "advertised_at": router.advertised_at,
        "gone": router.gone,
    }


def _router_from_stored(fields: dict[str, Any]) -> KnownRouter:
    return KnownRouter(
        name=str(fields["name"]),
        preference=Preference(fields["preference"]),
        specific=fields["specific"] if fields["specific"] in SPECIFIC_LENGTHS else None,
        rloc16=None if fields["rloc16"] is None else int(fields["rloc16"]),
        addresses=frozenset(map(ip_address, fields["addresses"])),
        label=None if fields["label"] is None else str(fields["label"]),
        answers_probes=bool(fields["answers_probes"]),
        advertised_at=None if fields["advertised_at"] is None else float(fields["advertised_at"]),
        gone=bool(fields["gone"]),
    )
