"""Devices as a registrar's table has them and as the LAN shows them, in one shape so that they compare.

Names are escaped as in a zone file and have no zone: `lamp`, `Lamp v1\\.2._http._tcp`.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.name import Name

Address = IPv4Address | IPv6Address


@dataclass(frozen=True, slots=True)
class Service:
    name: str
    type: str
    port: int
    txt: tuple[str, ...] = ()
    subtypes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Registered:
    """A host in the table."""

    name: str
    addresses: tuple[Address, ...] = ()  # Those that belong on the LAN.
    services: tuple[Service, ...] = ()
    withheld: tuple[Address, ...] = ()  # The others, such as a mesh-local one.
    alias: str | None = None
    active: bool = True  # False once it is removed or expired, and only holds its name.
    missed: bool = False  # It expired, and so did not leave on purpose.
    problem: Problem | None = None  # What the service itself says of its advertising.


@dataclass(frozen=True, slots=True)
class Instance:
    """A service instance on the LAN. Responders may disagree, so each part can have several values."""

    name: str
    type: str
    browsed: bool  # Whether a browse of its type gave it.
    subtypes: frozenset[str] = frozenset()  # In lower case.
    targets: tuple[tuple[str, int], ...] = ()  # Host and port.
    txts: tuple[tuple[bytes, ...], ...] = ()
    sources: frozenset[Address] = frozenset()

    @property
    def resolved(self) -> bool:
        return bool(self.targets and self.txts)

    def value(self, key: str) -> bytes | None:
        """Of a TXT key: the first counts, and case does not (RFC 6763 6.4)."""
        for string in self.txts[0] if self.txts else ():
            name, _, value = string.partition(b"=")
            if name.lower() == key.lower().encode():
                return value
        return None


@dataclass(frozen=True, slots=True)
class Seen:
    """A host on the LAN. A link-local address carries the interface that it was heard on."""

    name: str
    addresses: dict[Address, frozenset[Address]]  # With the responders that gave each.
    instances: tuple[Instance, ...] = ()

    @property
    def responders(self) -> set[Address]:
        """All that gave one of its addresses or SRV records."""
        return set().union(*self.addresses.values(), *(each.sources for each in self.instances))

    @property
    def lacks_ipv6_answer(self) -> bool:
        """It has an IPv6 address, and yet was heard of over IPv4 alone."""
        has_ipv6 = any(address.version == 6 and not address.is_link_local for address in self.addresses)
        return has_ipv6 and all(source.version == 4 for source in self.responders)


def key_of(name: str) -> str:
    """A name as python-zeroconf spells it, in lower case: with `.local.`, and with no escapes."""
    labels = [label.decode(errors="replace") for label in Name.from_text(name).labels]
    return ".".join([*labels, "local."]).lower()


def is_unicast(address: Address) -> bool:
    """Whether it can be another host's own address."""
    return not (address.is_multicast or address.is_unspecified or address.is_loopback)
