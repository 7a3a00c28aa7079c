"""The tables of the configuration that belong to the service as a whole."""

from dataclasses import dataclass
from ipaddress import ip_address
from typing import Literal

from otbr_srpl.system.text import parse_endpoint


@dataclass(frozen=True, slots=True)
class LanSettings:
    interfaces: tuple[str, ...] = ()  # Empty: those that look like a LAN.


@dataclass(frozen=True, slots=True)
class HttpSettings:
    enabled: bool = False
    listen: str = "127.0.0.1:9853"

    def __post_init__(self) -> None:
        try:
            address, _ = parse_endpoint(self.listen)
        except ValueError as error:
            raise ValueError(f"listen: {error}") from None
        if not ip_address(address).is_loopback:
            raise ValueError(
                "listen: must be a loopback address; from elsewhere, use an SSH tunnel or a proxy"
            )


@dataclass(frozen=True, slots=True)
class LogSettings:
    level: Literal["debug", "info", "warning", "error"] = "info"
