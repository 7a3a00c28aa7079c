"""Devices that another router serves, in the shape of registered ones, so that every report has them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from otbr_srpl.mdns._copied import CopiedHost, CopiedService
from otbr_srpl.mdns.status import HostStatus
from otbr_srpl.srp.model import Description, Host, Key, Service
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, Name


@dataclass(frozen=True, slots=True)
class HostElsewhere(Host):
    """`source` names the router that serves it. Its key is empty if that router does not publish one."""

    answering: bool = False  # That router is silent, and this one answers in its place.

    @property
    def advertising(self) -> HostStatus:
        """A stale host is one that is on the LAN through another router."""
        addresses = [str(address) for address in self.addresses] if self.answering else []
        state: HostStatus = {"state": "stale", "addresses": addresses, "conflict_with": None, "problem": None}
        return {**state, "state": "advertised"} if self.answering else state


class CopyKeeper(Protocol):
    def copies(self) -> list[CopiedHost]: ...

    def copy_of(self, name: Name) -> CopiedHost | None: ...


class HostsElsewhere(Mapping[Name, Host]):
    def __init__(self, keeper: CopyKeeper) -> None:
        self._keeper = keeper

    def __getitem__(self, name: Name) -> Host:
        if host := as_host(self._keeper.copy_of(name)):
            return host
        raise KeyError(name)

    def __iter__(self) -> Iterator[Name]:
        return (host.name for host in map(as_host, self._keeper.copies()) if host)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(True for _ in self)


class Overlay(Mapping[Name, Host]):
    """Two tables as one, in which the first counts."""

    def __init__(self, first: Mapping[Name, Host], second: Mapping[Name, Host]) -> None:
        self._first = first
        self._second = second

    def __getitem__(self, name: Name) -> Host:
        return self._first.get(name) or self._second[name]

    def __iter__(self) -> Iterator[Name]:
        return iter(dict.fromkeys([*self._first, *self._second]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def as_host(copy: CopiedHost | None) -> HostElsewhere | None:
    """None also if a name is too long for the registration domain, and so never was a device's."""
    if copy is None:
        return None
    try:
        return HostElsewhere(
            name=_registered(copy.name),
            key=Key(copy.key or b""),
            active=True,
            addresses=copy.addresses,
            ttl=0,
            services=tuple(_service(service, copy) for service in copy.services),
            held=(),
            received=copy.heard,
            expires=copy.expires,
            key_expires=copy.expires,
            source=copy.router,
            replicated=False,
            answering=copy.answering,
        )
    except WireError:
        return None


def _service(service: CopiedService, copy: CopiedHost) -> Service:
    description = Description(
        name=_registered(service.name),
        priority=service.priority,
        weight=service.weight,
        port=service.port,
        txt=service.txt,
        pointers=tuple(map(_registered, service.pointers)),
        ttl=0,
    )
    return Service(description, copy.heard, copy.expires, copy.expires)


def _registered(name: Name) -> Name:
    return name.rebase(LOCAL, DEFAULT_SERVICE_ARPA)
