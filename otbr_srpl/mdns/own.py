"""The router's own services. They go without TSR, and take another name if theirs is in use."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from otbr_srpl.mdns.records import RecordSet, host_records, service_records
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.system.netlink import Interface, Prefix
from otbr_srpl.wire.name import LOCAL, MAX_LABEL, Name
from otbr_srpl.wire.rdata import Srv, txt_to_wire

KEY = LOCAL  # Of their claim; no device has this name.


@dataclass(slots=True)
class _Service:
    kind: Name
    instance: str
    port: int
    txt: bytes
    number: int = 1

    @property
    def name(self) -> Name:
        suffix = f" ({self.number})" if self.number > 1 else ""
        label = self.instance.encode(errors="replace")[: MAX_LABEL - len(suffix)].decode(errors="ignore")
        return self.kind.child((label + suffix).encode())


def service_type_name(text: str) -> Name:
    """`_srpl-tls._tcp`, with or without `.local.`."""
    name = Name.from_labels(label.encode() for label in text.rstrip(".").split("."))
    return name if name.is_under(LOCAL) else LOCAL.child(*name.labels)


class OwnServices:
    def __init__(self, settings: MdnsSettings) -> None:
        self.host = _random_host()
        self._settings = settings
        self._services: dict[tuple[Name, str], _Service] = {}

    def set(self, service_type: str, instance: str, port: int, txt: Sequence[bytes] | None) -> None:
        kind = service_type_name(service_type)
        old = self._services.pop((kind, instance), None)
        if txt is not None:
            number = old.number if old else 1
            self._services[kind, instance] = _Service(kind, instance, port, txt_to_wire(txt), number)

    def rename(self, name: Name) -> None:
        """RFC 6762 9"""
        if name == self.host:
            self.host = _random_host()
        for service in self._services.values():
            if service.name == name:
                service.number += 1

    def names(self, interfaces: Sequence[Interface]) -> list[RecordSet]:
        """Empty if there is no service, or no address to reach it by."""
        addresses = list(dict.fromkeys(prefix.ip for prefix in _addresses(interfaces)))
        if not (self._services and addresses):
            return []
        return [host_records(self.host, addresses, self._settings)] + [
            service_records(s.name, Srv(0, 0, s.port, self.host), [s.txt], [s.kind], self._settings)
            for s in self._services.values()
        ]


def _random_host() -> Name:
    """Not the machine's name: two Pis are both `raspberrypi`, and cloned ones share their machine ID."""
    return LOCAL.child(f"otbr-srpl-{secrets.token_hex(6)}".encode())


def _addresses(interfaces: Sequence[Interface]) -> Iterable[Prefix]:
    """A link-local address would mislead the other links, so with several it is a last resort."""
    for interface in interfaces:
        routable = [prefix for prefix in interface.addresses if not prefix.ip.is_link_local]
        yield from routable if routable and len(interfaces) > 1 else interface.addresses
