"""Finding a device by whatever its owner has at hand."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from ipaddress import ip_address

from otbr_srpl.srp.model import Host
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, ROOT, Name

# Matter 4.3.2.1: an operational instance is named <compressed fabric ID>-<node ID>.
_MATTER_INSTANCE = re.compile(rb"\x21[0-9a-f]{16}-([0-9a-f]{16})\x07_matter\x04_tcp")


def registered_name(text: str, zone: Name) -> Name | None:
    """The name in the registry for a name with or without `.local` or a zone."""
    with contextlib.suppress(WireError):
        name = Name.from_text(text.strip())
        suffix = next(s for s in (DEFAULT_SERVICE_ARPA, zone, LOCAL, ROOT) if s == ROOT or _is_below(name, s))
        return name.rebase(suffix, DEFAULT_SERVICE_ARPA)
    return None


def find_by_name(hosts: Mapping[Name, Host], text: str, zone: Name) -> list[Host]:
    """The host of that name, else those with an instance of that name or label."""
    name = registered_name(text, zone)
    if name and name in hosts:
        return [hosts[name]]
    label = text.strip().encode("utf-8", "surrogateescape").lower()
    return _with_instance(
        hosts.values(), lambda instance: instance == name or instance.first.lower() == label
    )


def find(hosts: Mapping[Name, Host], text: str, zone: Name) -> list[Host]:
    """By name, else by address, else by Matter node ID."""
    if found := find_by_name(hosts, text, zone):
        return found
    with contextlib.suppress(ValueError):
        address = ip_address(text.strip().strip("[]").partition("%")[0])
        return [host for host in hosts.values() if address in host.addresses]
    node_id = _node_id(text.strip().lower())
    return _with_instance(
        hosts.values(),
        lambda name: bool((m := _MATTER_INSTANCE.match(name.key)) and int(m[1], 16) == node_id),
    )


def _is_below(name: Name, zone: Name) -> bool:
    return name != zone and name.is_under(zone)


def _with_instance(hosts: Iterable[Host], matches: Callable[[Name], bool]) -> list[Host]:
    return [
        host
        for host in hosts
        if any(matches(s.description.name) for s in host.services) or any(matches(n) for n, _ in host.held)
    ]


def _node_id(text: str) -> int | None:
    """Controllers show node IDs in decimal, with `0x`, or as the 16 hex digits of the instance name."""
    if re.fullmatch(r"\d{1,20}", text, re.ASCII) and len(text) != 16:
        return int(text)
    return int(text, 16) if re.fullmatch(r"(0x)?[0-9a-f]{1,16}", text) else None
