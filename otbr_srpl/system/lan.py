"""Which interfaces are the LAN, and who is on their links."""

import logging
from collections.abc import Callable, Iterable, Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import TypedDict

from otbr_srpl.system._shortage import patiently
from otbr_srpl.system.lan_choice import choose
from otbr_srpl.system.netlink import Interface, changes, read_interfaces
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import printable

Address = IPv4Address | IPv6Address

_log = logging.getLogger(__name__)


class InterfaceStatus(TypedDict):
    name: str
    addresses: list[str]


class PassedOver(TypedDict):
    name: str
    why: str


class LanStatus(TypedDict):
    interfaces: list[InterfaceStatus]
    missing: list[str]
    passed_over: list[PassedOver]
    warnings: list[Problem]


class Lan:
    """The LAN interfaces that are up, kept current while `run` is running.

    `names` chooses them; without names, `lan_choice` does.
    """

    def __init__(self, names: Sequence[str] = (), read: Callable[[], list[Interface]] = read_interfaces):
        self.names = tuple(names)
        self.all_interfaces: tuple[Interface, ...] = ()
        self.interfaces: tuple[Interface, ...] = ()
        self._read = read
        self._listeners: list[Callable[[], None]] = []
        self.refresh()

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Call `listener` after `interfaces` changed: a link came or went, or an address did."""
        self._listeners.append(listener)

    def refresh(self) -> None:
        self._follow(self._read())

    def _follow(self, interfaces: list[Interface]) -> None:
        self.all_interfaces = tuple(interfaces)
        self._choice = choose(self.all_interfaces, self.names)
        if self._choice.chosen != self.interfaces:
            self.interfaces = self._choice.chosen
            _log.debug(
                "the LAN is on %s; passed over: %s",
                [i.name for i in self.interfaces],
                self._choice.passed_over,
            )
            for listener in self._listeners:
                listener()

    async def run(self) -> None:
        async for _ in changes():
            self._follow(await patiently(self._read, "list the network interfaces"))

    def status(self) -> LanStatus:
        return {
            "interfaces": [
                {"name": i.name, "addresses": [str(prefix) for prefix in i.addresses]}
                for i in self.interfaces
            ],
            "missing": sorted(set(self.names) - {i.name for i in self.interfaces}),
            "passed_over": [
                {"name": printable(name), "why": why} for name, why in self._choice.passed_over.items()
            ],
            "warnings": list(self._choice.warnings),
        }

    def is_on_lan(self, address: Address, index: int = 0) -> bool:
        """Whether `address` is on a LAN interface's own link. A link-local one needs its interface index."""
        return _on_link(self.interfaces, address, index)

    def is_on_link(self, address: Address, index: int = 0) -> bool:
        """Whether `address` is this host's or a direct neighbour's, on any interface."""
        return _on_link(self.all_interfaces, address, index)

    def is_own(self, address: Address) -> bool:
        return any(address.packed == own.packed for i in self.all_interfaces for own in i.addresses)


def _on_link(interfaces: Iterable[Interface], address: Address, index: int) -> bool:
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    if address.is_link_local and index:
        return any(interface.index == index for interface in interfaces)
    return any(
        address in prefix.network
        for interface in interfaces
        for prefix in interface.addresses + interface.on_link
    )
