"""What the rest of the service sees of a device that another router advertises."""

from __future__ import annotations

from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Literal

from otbr_srpl.system.lan import Address
from otbr_srpl.wire.name import Name

# Why a copy appeared, changed or went. "registered" says that the device has registered with us.
CopyCause = Literal["heard", "silent", "removed", "expired", "registered"]


@dataclass(frozen=True, slots=True)
class CopiedService:
    name: Name
    priority: int
    weight: int
    port: int
    txt: tuple[bytes, ...]  # The data of each TXT record.
    pointers: tuple[Name, ...]  # Its service type, and the subtypes that have been heard.


@dataclass(frozen=True, slots=True)
class CopiedHost:
    """Names lie under `.local.`, and times are the monotonic clock's. Nothing here is signed."""

    name: Name
    addresses: tuple[IPv6Address, ...]
    services: tuple[CopiedService, ...]
    key: bytes | None  # The KEY record's data.
    router: str  # The instance name of its `_meshcop._udp` service, or else its address.
    router_address: Address
    heard: float  # When a router last answered for it.
    expires: float
    answering: bool  # Its router is silent, so this one answers.
