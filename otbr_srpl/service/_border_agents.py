"""What the border routers of any vendor say of themselves on the LAN, in `_meshcop._udp`."""

from collections.abc import Iterator
from typing import NamedTuple

from otbr_srpl.mdns.found import FoundService
from otbr_srpl.wire.name import bytes_text

SERVICE_TYPE = "_meshcop._udp"


class AgentAdvert(NamedTuple):
    name: str
    ext_address: bytes
    extended_pan_id: bytes
    partition: int | None  # None, as is the next, while it is detached.
    active_timestamp: int | None


def adverts(found: list[FoundService]) -> Iterator[AgentAdvert]:
    for service in found:
        ext_address, network = _sized(service, "xa", 8), _sized(service, "xp", 8)
        partition, timestamp = _sized(service, "pt", 4), _sized(service, "at", 8)
        if ext_address and network:
            yield AgentAdvert(
                name=bytes_text(service.instance),
                ext_address=ext_address,
                extended_pan_id=network,
                partition=int.from_bytes(partition) if partition else None,
                active_timestamp=int.from_bytes(timestamp) if timestamp else None,
            )


def _sized(service: FoundService, key: str, size: int) -> bytes | None:
    value = service.txt.get(key)
    return value if value and len(value) == size else None
