"""The tables of the configuration that belong to the service as a whole."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Literal

from otbr_srpl.system.text import endpoint, parse_endpoint

HTTP_PORT = 9853


@dataclass(frozen=True, slots=True)
class LanSettings:
    interfaces: tuple[str, ...] = ()  # Empty: those that look like a LAN.


@dataclass(frozen=True, slots=True)
class HttpSettings:
    enabled: bool = False
    listen: str = f"127.0.0.1:{HTTP_PORT}"
    lan: bool = False  # Answer hosts on the LAN's own links too.
    host_names: tuple[str, ...] = ()  # More names that a request's Host header may hold.

    def __post_init__(self) -> None:
        try:
            address, _ = parse_endpoint(self.listen)
        except ValueError as error:
            raise ValueError(f"listen: {error}") from None
        if not self.lan and not ip_address(address).is_loopback:
            raise ValueError("listen: must be a loopback address, unless lan = true opens it to the LAN")
        for name in self.host_names:
            if not re.fullmatch(r"[A-Za-z0-9_.-]{1,254}", name):
                raise ValueError(f"host_names: {name!r} is not a host name alone, such as router.home.arpa")

    @property
    def endpoint(self) -> str:
        """Where to listen. With `lan`, a loopback address stands for every address."""
        address, port = parse_endpoint(self.listen)
        if self.lan and ip_address(address).is_loopback:
            address = "::"
        return endpoint(address, port)


@dataclass(frozen=True, slots=True)
class MeshSettings:
    survey: bool = True  # Ask the routers for their links and children.


@dataclass(frozen=True, slots=True)
class LogSettings:
    level: Literal["debug", "info", "warning", "error"] = "info"
