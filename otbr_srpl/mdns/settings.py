"""The `[mdns]` table of the configuration."""

from dataclasses import dataclass, fields
from typing import Literal

DEPLOYED_TSR_CODE = 65002


@dataclass(frozen=True, slots=True)
class MdnsSettings:
    backend: Literal["auto", "avahi", "builtin", "off"] = "auto"
    tsr_draft_code: int | None = None  # Also send and read TSR in the draft's field order, under this code.
    host_ttl: int = 120  # Of addresses and SRV records (RFC 6762 10).
    service_ttl: int = 4500  # Of the others.
    max_retry_interval: float = 15.0

    max_cached_records: int = 8192
    max_pending_queries: int = 256
    max_unicast_rate: int = 500
    max_lookups: int = 256
    max_found_services: int = 256
    max_queued_packets: int = 4096

    def __post_init__(self) -> None:
        for field in fields(self):
            bounded = field.name.startswith("max_") or field.name.endswith("_ttl")
            if bounded and not 1 <= getattr(self, field.name) < 1 << 31:
                raise ValueError(f"{field.name}: must be from 1 to {(1 << 31) - 1}")
        if self.tsr_draft_code is not None and not 0 < self.tsr_draft_code < 65535:
            raise ValueError("tsr_draft_code: must be from 1 to 65534")
        if self.tsr_draft_code == DEPLOYED_TSR_CODE:
            raise ValueError(
                f"tsr_draft_code: deployed routers use {DEPLOYED_TSR_CODE} with another field order;"
                " choose another code"
            )
