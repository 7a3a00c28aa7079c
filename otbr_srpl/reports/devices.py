"""What `list`, `show` and `history` tell of the devices."""

import asyncio
import functools
import shlex
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from otbr_srpl.history.aliases import Aliases
from otbr_srpl.history.history import History
from otbr_srpl.history.journal import host_key
from otbr_srpl.history.model import FATES
from otbr_srpl.history.names import short_name
from otbr_srpl.mdns.status import HostStatus
from otbr_srpl.replication.report import HostReplication
from otbr_srpl.reports._copies import HostElsewhere, Overlay
from otbr_srpl.reports._mesh_reading import NOWHERE, MeshReading
from otbr_srpl.reports._paced import pause
from otbr_srpl.reports.directory import Device, Directory, registry_name
from otbr_srpl.reports.events import PastEvent, latest, past_event
from otbr_srpl.reports.hosts import ListedHost, RefusalView, RefusedStory, Story
from otbr_srpl.reports.lookup import Lookup, NotFoundError, look_up
from otbr_srpl.srp.model import Address, Host
from otbr_srpl.srp.registry import Registry
from otbr_srpl.system.text import duration
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, Name

_PER_TURN = 100
_LAST_LINES = 8
_OURS = ("advertised", "conflict")  # A stale host is on the LAN through another router.


class Refusal(Protocol):
    @property
    def address(self) -> Address | None: ...

    def view(self, now: float) -> RefusalView: ...


@dataclass(frozen=True, slots=True)
class DeviceReports:
    registry: Registry
    history: History
    aliases: Aliases
    refusals: Mapping[Name, Sequence[Refusal]]
    advertising: Callable[[Name], HostStatus]
    replication: Callable[[Name], HostReplication]
    zone: Callable[[], Name]
    mesh: Callable[[], MeshReading | None] = lambda: None
    elsewhere: Mapping[Name, Host] = field(
        default_factory=dict
    )  # Copies, which are later than a registration.

    def all_hosts(self) -> Mapping[Name, Host]:
        return Overlay(self.elsewhere, self.registry.hosts) if self.elsewhere else self.registry.hosts

    def directory(self) -> Directory:
        now = time.monotonic()
        wall_time = self.history.wall_time(now)
        return Directory(self.all_hosts(), self.history.departures, self.aliases, now, wall_time)

    async def hosts(self, everything: bool) -> list[ListedHost]:
        """By name, but those that have fallen silent first."""
        directory = self.directory()
        devices = [device async for device in self._paced(directory.registered(only_active=not everything))]
        if everything:
            devices += [device for device in directory.departed() if device.in_view]
        mesh = self.mesh()
        detached = set(mesh.detached_hosts() if mesh else ())
        devices.sort(key=lambda each: (not (each.is_missing or each.name in detached), each.name.lower()))
        return [self._listed(directory, device, mesh) async for device in self._paced(devices)]

    async def troubled(self) -> list[str]:
        """The devices that are registered but not fully on the LAN."""
        directory, labels = self.directory(), []
        for number, host in enumerate(list(self.registry.hosts.values()), 1):
            if host.active and (lan := self.advertising(host.name))["problem"] and lan["state"] in _OURS:
                labels.append(directory.of(host).label)
            if number % _PER_TURN == 0:
                await asyncio.sleep(0)
        return labels

    def missing_names(self) -> set[Name]:
        """Those that are off the mesh, overdue, or gone without a word."""
        return self.directory().missing() | self._detached()

    async def missing(self) -> list[str]:
        """The devices that have fallen silent, for no cause that the mesh shows."""
        directory = self.directory()
        devices = map(directory.named, map(short_name, directory.missing() - self._detached()))
        return sorted([device.label async for device in self._paced(devices)])

    async def look_up(self, text: str) -> Lookup:
        """Raises `NotFoundError` if the text is too long."""
        directory = self.directory()
        if text.isascii() and text.isalnum() and len(text) < 64 and (device := directory.named(text)).host:
            return Lookup(text, [device], True, None)  # The usual case needs no walk through the table.
        senders = {short_name(name): str(seen[-1].address) for name, seen in self.refusals.items()}
        others = {event.host for event in self.history.events() if event.host} | senders.keys()
        devices = [device async for device in self._paced(directory.registered())]
        devices += directory.departed()
        others -= {device.name for device in devices}
        devices += [device async for device in self._paced(map(directory.named, sorted(others)))]
        return await asyncio.to_thread(look_up, text, devices, senders, str(self.zone()))

    def story(self, device: Device) -> Story | RefusedStory:
        """Raises `NotFoundError` if there is nothing but its history to tell."""
        directory, name = self.directory(), _name_of(device)
        refusals = [refusal.view(directory.now) for refusal in self.refusals.get(name, ())]
        history = self.events(device, last=_LAST_LINES)
        if device.in_view:
            listed = self._listed(directory, device, self.mesh())
            partner = (
                self.history.devices.partner_names.get(listed["source"]) if listed["replicated"] else None
            )
            return {
                **listed,
                "replication": self.replication(name),
                "partner": partner,
                "refusals": refusals,
                "history": history,
            }
        if not refusals and not (history and history[-1]["kind"] == "refused"):
            command = f"otbr-srpl history {shlex.quote(device.name)}"
            raise NotFoundError(f"{self.absence(device)}; `{command}` tells more")
        return {
            "name": device.name,
            "state": "refused",
            "alias": device.alias,
            "fate": device.fate,
            "refusals": refusals,
            "history": history,
        }

    def absence(self, device: Device) -> str:
        """Why a device is not in the registry."""
        if device.departure is None:
            return f"{device.label} is not registered"
        heard = duration(self.directory().wall_time - device.departure.heard)
        why = f"it is now {device.successor}" if device.successor else FATES[device.departure.fate]
        return f"{device.label} is no longer registered: {why}, and it was last heard {heard} ago"

    def events(
        self, device: Device | None = None, since: float | None = None, last: int | None = None
    ) -> list[PastEvent]:
        """The oldest first: of the past `since` seconds, and at most the `last` ones."""
        directory = self.directory()
        events = self.history.events()
        if device:
            names = directory.names_of(device)
            events = [event for event in events if event.host and host_key(event.host) in names]
        events = latest(events, directory.wall_time, since, last)
        alias_of = functools.cache(lambda host: directory.alias_of(host) if host else None)
        return [past_event(event, alias_of(event.host), directory.wall_time) for event in events]

    async def _paced(self, devices: Iterable[Device]) -> AsyncIterator[Device]:
        """With pauses, so that devices are answered while a long table is walked."""
        for number, device in enumerate(devices):
            if number % _PER_TURN == 0:
                await pause(len(self.registry.hosts))
            yield device

    def _detached(self) -> set[Name]:
        mesh = self.mesh()
        return set(filter(None, map(registry_name, mesh.detached_hosts() if mesh else ())))

    def _listed(self, directory: Directory, device: Device, mesh: MeshReading | None) -> ListedHost:
        whereabouts = mesh.whereabouts(device.name) if mesh else NOWHERE
        if isinstance(device.host, HostElsewhere):
            return directory.listed(device, device.host.advertising, whereabouts)
        return directory.listed(device, self.advertising(_name_of(device)), whereabouts)


def _name_of(device: Device) -> Name:
    if device.host:
        return device.host.name
    return registry_name(device.name) or DEFAULT_SERVICE_ARPA
