"""The DNS/SRP entries of Network Data, and which of them a client picks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network
from typing import Literal

from otbr_srpl.thread.link import THREAD_ENTERPRISE_NUMBER, ServiceEntry
from otbr_srpl.thread.netdata import SERVICE_ALOC16, NetworkData, locator

ANYCAST = b"\x5c"
UNICAST = b"\x5d"
DNS_PORT = 53

Kind = Literal["preferred", "anycast", "unicast"]  # In the order in which clients take them.

_ENDPOINT_SIZE = 18


@dataclass(frozen=True, slots=True)
class Registrar:
    """One server of one entry."""

    kind: Kind
    rloc16: int
    address: IPv6Address
    port: int
    entry: ServiceEntry
    sequence: int | None = None  # Anycast only.
    version: int = 0


def anycast_entry(sequence: int) -> ServiceEntry:
    return ServiceEntry(ANYCAST + bytes([sequence]))


def preferred_entry(address: IPv6Address, port: int, version: int = 0) -> ServiceEntry:
    return ServiceEntry(UNICAST + address.packed + port.to_bytes(2) + (bytes([version]) if version else b""))


def unicast_entry(address: IPv6Address, port: int) -> ServiceEntry:
    return ServiceEntry(UNICAST, address.packed + port.to_bytes(2))


def endpoint_of(entry: ServiceEntry) -> tuple[IPv6Address, int] | None:
    """The address and port that a unicast entry of either kind spells out."""
    if entry.service_data.startswith(UNICAST):
        for data in (entry.service_data[1:], entry.server_data):
            if len(data) >= _ENDPOINT_SIZE:
                return IPv6Address(data[:16]), int.from_bytes(data[16:18])
    return None


def is_service_locator(address: IPv6Address) -> bool:
    return int(address) & 0xFFFF_FFFF_FFFF_FFF0 == 0xFF_FE00_0000 | SERVICE_ALOC16


def find_registrars(data: NetworkData, mesh_local_prefix: IPv6Network) -> list[Registrar]:
    found = []
    for service in data.services:
        if service.enterprise != THREAD_ENTERPRISE_NUMBER:
            continue
        for server in service.servers:
            entry = ServiceEntry(service.data, server.data)
            if service.data.startswith(ANYCAST) and len(service.data) >= 2:
                address = locator(mesh_local_prefix, service.aloc16)
                found.append(Registrar("anycast", server.rloc16, address, DNS_PORT, entry, service.data[1]))
            elif endpoint := endpoint_of(entry):
                preferred = len(service.data) > _ENDPOINT_SIZE
                version = (service.data[1:] if preferred else server.data)[_ENDPOINT_SIZE:][:1]
                kind: Kind = "preferred" if preferred else "unicast"
                found.append(Registrar(kind, server.rloc16, *endpoint, entry, None, int.from_bytes(version)))
            elif service.data.startswith(UNICAST) and len(server.data) == 2:  # An old form: only a port.
                address = locator(mesh_local_prefix, server.rloc16)
                found.append(Registrar("unicast", server.rloc16, address, int.from_bytes(server.data), entry))
    return found


def pick(registrars: Sequence[Registrar]) -> Registrar | None:
    """The entry that a new OpenThread client takes. One that has a unicast entry keeps it among equals."""
    for kind in ("preferred", "anycast", "unicast"):
        candidates = [registrar for registrar in registrars if registrar.kind == kind]
        if candidates and kind == "anycast":
            best = _highest({registrar.sequence or 0 for registrar in candidates})
            return next(registrar for registrar in candidates if registrar.sequence == best)
        if candidates:
            return min(candidates, key=lambda registrar: (-registrar.version, registrar.address))
    return None


def reached(chosen: Registrar, registrars: Sequence[Registrar]) -> set[int]:
    """The RLOC16s at which updates sent to `chosen` can arrive. A locator leads to its nearest server."""
    behind_locator = {r.rloc16 for r in registrars if r.kind == "anycast" and r.address == chosen.address}
    return behind_locator or {r.rloc16 for r in registrars if r.entry == chosen.entry}


def _highest(numbers: set[int]) -> int:
    """The number that is ahead of all others in serial arithmetic or, if none is, the largest."""
    return next((n for n in numbers if all((n - other) % 256 < 128 for other in numbers)), max(numbers))
