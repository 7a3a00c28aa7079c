"""A DNS-SD service as it is registered, and as it is found."""

from dataclasses import dataclass, field
from ipaddress import ip_address


@dataclass(frozen=True)
class Service:
    instance: str
    type: str = "_matter._tcp"
    port: int = 5540
    txt: dict[str, str] = field(default_factory=dict)
    subtypes: tuple[str, ...] = ()
    priority: int = 0
    weight: int = 0

    @property
    def txt_strings(self):
        return [f"{key}={value}" for key, value in self.txt.items()]

    def at(self, host, addresses):
        """What a look-up must find once `host` has registered this service."""
        return Found(host, self.port, self.txt, frozenset(addresses))


@dataclass(frozen=True)
class Found:
    host: str  # The first label alone: the domain differs between the mesh and the LAN.
    port: int
    txt: dict[str, str]
    addresses: frozenset[str]


def parse_txt(strings):
    return {key: value for key, _, value in (string.partition("=") for string in strings if string)}


def canonical(address):
    """OpenThread does not shorten runs of zeros."""
    return str(ip_address(address))
