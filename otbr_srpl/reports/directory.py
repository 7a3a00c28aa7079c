"""Every device that this router knows of, at one moment: in the registry, or only in the history."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from otbr_srpl.history.aliases import Aliases
from otbr_srpl.history.changes import has_removed_itself, overdue_at
from otbr_srpl.history.journal import host_key
from otbr_srpl.history.model import Departure, Fate
from otbr_srpl.history.names import instances_of, short_name
from otbr_srpl.mdns.status import HostStatus
from otbr_srpl.reports._copies import HostElsewhere
from otbr_srpl.reports._mesh_reading import NOWHERE, Whereabouts
from otbr_srpl.reports.hosts import ListedHost, Presence, departure_view, host_view, node_view
from otbr_srpl.srp.model import Host
from otbr_srpl.system.matter import MatterNode, nodes_of
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, ROOT, Name

_IN_VIEW = 30 * 86400  # How long after it was last heard a device is listed whose name is free again.


@dataclass(frozen=True, slots=True)
class Device:
    name: str
    host: Host | None
    departure: Departure | None
    addresses: tuple[str, ...]  # The last that it had.
    instances: tuple[str, ...]
    nodes: list[MatterNode]
    alias: str | None
    presence: Presence
    fate: Fate | None
    successor: str | None
    in_view: bool  # `list --all` has it.

    @property
    def is_missing(self) -> bool:
        """It has fallen silent without a word."""
        silent = self.presence == "overdue" or (self.presence == "gone" and self.fate == "expired")
        return silent and self.in_view

    @property
    def served_by(self) -> str | None:
        """The router that has its registration, if this one has only a copy."""
        return self.host.source if isinstance(self.host, HostElsewhere) else None

    @property
    def label(self) -> str:
        return f"{self.alias} ({self.name})" if self.alias else self.name


class Directory:
    def __init__(
        self,
        hosts: Mapping[Name, Host],
        departures: Mapping[str, Departure],
        aliases: Aliases,
        now: float,
        wall_time: float,
    ) -> None:
        self.now = now
        self.wall_time = wall_time
        self._hosts = hosts
        self._departures = departures
        self._aliases = aliases

    def named(self, name: str) -> Device:
        """By its `short_name`, also if nothing is known of it."""
        return self._device(name, self._host_named(name))

    def alias_of(self, name: str) -> str | None:
        departure = self._departures.get(host_key(name))
        instances = _instances(self._host_named(name), departure)
        return self._aliases.get(name, nodes_of(instances))

    def of(self, host: Host) -> Device:
        return self._device(short_name(host.name), host)

    def registered(self, only_active: bool = False) -> Iterator[Device]:
        return (self.of(host) for host in list(self._hosts.values()) if host.active or not only_active)

    def departed(self) -> Iterator[Device]:
        """Those that the registry no longer has."""
        devices = (self.named(departure.name) for departure in list(self._departures.values()))
        return (device for device in devices if device.host is None)

    def missing(self) -> set[Name]:
        """Those that have fallen silent without a word. Only a host with a departure needs a closer look."""
        names = {name for name, host in self._hosts.items() if self._is_silent(host)}
        for departure in self._departures.values():
            name = registry_name(departure.name)
            if name is None or (departure.fate != "expired" and name not in names):
                continue
            if self.named(departure.name).is_missing:
                names.add(name)
            else:
                names.discard(name)
        return names

    def names_of(self, device: Device) -> set[str]:
        """The `host_key` of each host name that the device's Matter nodes have had."""
        names = {host_key(name) for name in (device.name, device.successor) if name}
        for key, departure in self._departures.items():
            if not set(device.nodes).isdisjoint(nodes_of(departure.instances)):
                names.add(key)
        return names

    def listed(
        self, device: Device, advertising: HostStatus, whereabouts: Whereabouts = NOWHERE
    ) -> ListedHost:
        if device.host:
            view = host_view(device.host, self.now)
        else:
            assert device.departure is not None
            view = departure_view(device.departure, self.wall_time)
        return {
            **view,
            "advertising": advertising,
            "alias": device.alias,
            "matter": [node_view(node) for node in device.nodes],
            "presence": device.presence,
            "fate": device.fate,
            "last_addresses": list(device.addresses),
            "replaced_by": device.successor,
            "attached": whereabouts.attached,
            "cause": whereabouts.cause,
            "parent": whereabouts.parent,
            "served_by": device.served_by,
        }

    def _host_named(self, name: str) -> Host | None:
        if key := registry_name(name):
            return self._hosts.get(key)
        return None

    def _device(self, name: str, host: Host | None) -> Device:
        departure = self._departures.get(host_key(name))
        instances = _instances(host, departure)
        nodes = nodes_of(instances)
        successor = None
        if departure or not (host and host.active):
            successor = self._successor(nodes, host)
        fate = _fate(host, departure)
        in_view = host is not None
        if departure and fate == "expired" and not successor:
            in_view = in_view or self.wall_time - departure.heard < _IN_VIEW
        return Device(
            name=short_name(host.name) if host else name,
            host=host,
            departure=departure,
            addresses=_last_addresses(host, departure),
            instances=instances,
            nodes=nodes,
            alias=self._aliases.get(name, nodes),
            presence=self._presence(host, successor),
            fate=fate,
            successor=successor,
            in_view=in_view,
        )

    def _presence(self, host: Host | None, successor: str | None) -> Presence:
        if successor:
            return "replaced"
        if host is None or not host.active:
            return "gone"
        if self._is_silent(host):
            return "overdue"
        return "present"

    def _is_silent(self, host: Host) -> bool:
        return not has_removed_itself(host) and overdue_at(host) <= self.now

    def _successor(self, nodes: list[MatterNode], host: Host | None) -> str | None:
        for node in nodes:
            holder = self._holders.get(str(node).lower().encode())
            if holder and not (host and holder == host.name):
                return short_name(holder)
        return None

    @functools.cached_property
    def _holders(self) -> dict[bytes, Name]:
        """The host that has or holds each instance, by its label."""
        holders = {}
        for host in self._hosts.values():
            for name in (*(service.description.name for service in host.services), *dict(host.held)):
                holders[name.first.lower()] = host.name
        return holders


@functools.lru_cache(maxsize=1024)
def registry_name(name: str) -> Name | None:
    """The inverse of `short_name`."""
    with contextlib.suppress(WireError):
        return Name.from_text(name).rebase(ROOT, DEFAULT_SERVICE_ARPA)
    return None


def _instances(host: Host | None, departure: Departure | None) -> tuple[str, ...]:
    instances: tuple[str, ...] = ()
    if host:
        instances += instances_of(host)
    if departure:
        instances += departure.instances
    return tuple(dict.fromkeys(instances))


def _last_addresses(host: Host | None, departure: Departure | None) -> tuple[str, ...]:
    if host and host.addresses:
        return tuple(map(str, host.addresses))
    if departure:
        return departure.addresses
    return ()


def _fate(host: Host | None, departure: Departure | None) -> Fate | None:
    if host is None:
        return departure.fate if departure else None
    if host.active:
        return None
    if departure and departure.fate == "moved":
        return "moved"
    return "removed" if has_removed_itself(host) else "expired"
