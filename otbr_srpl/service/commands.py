"""What the running service does for each command."""

import asyncio
import difflib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

from otbr_srpl.service import search
from otbr_srpl.service.control import Emit
from otbr_srpl.service.doctor import examine
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.service.parts import Parts
from otbr_srpl.service.views import host_view, short_name
from otbr_srpl.srp.model import Host
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.link import LinkError
from otbr_srpl.wire.name import bytes_text

Arguments = dict[str, Any]

_T = TypeVar("_T")
_HOSTS_PER_TURN = 100
_OURS = ("advertised", "conflict")  # A stale host is on the LAN through another router.
_MAX_NAMED = 10
_ATTACH_WAIT = 15.0

_log = logging.getLogger(__name__)


class Commands:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._radio = asyncio.Lock()
        self._handlers: dict[str, Callable[[Arguments, Emit], Awaitable[Any]]] = {
            "status": self._status,
            "doctor": self._doctor,
            "list": self._list,
            "show": self._show,
            "forget": self._forget,
            "watch": self._watch,
            "join": self._join,
            "scan": self._scan,
            "leave": self._leave,
        }

    async def execute(self, request: Arguments, emit: Emit = lambda event: None) -> Any:
        """The command's result as JSON data. Raises `ServiceError`."""
        command = _argument(request, "command", str)
        if command not in self._handlers:
            raise ServiceError(f"the running service has no command {command!r}; restart it after an upgrade")
        try:
            return await self._handlers[command](request, emit)
        except LinkError as error:
            raise ServiceError(str(error)) from None

    async def _status(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        return self._parts.status()

    async def _doctor(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        parts = self._parts
        troubled = [
            short_name(host.name)
            async for host in self._hosts(only_active=True)
            if (lan := parts.advertising.host_status(host.name))["problem"] and lan["state"] in _OURS
        ]
        return examine(parts.status(), parts.state_dir, troubled)

    async def _list(self, request: Arguments, emit: Emit) -> list[dict[str, Any]]:
        status = self._parts.advertising.host_status
        views = [
            {**host_view(host, time.monotonic()), "advertising": status(host.name)}
            async for host in self._hosts(only_active=not request.get("all"))
        ]
        return sorted(views, key=lambda view: view["name"].lower())

    async def _hosts(self, only_active: bool) -> AsyncIterator[Host]:
        """With pauses, so that devices are answered while a long table is walked."""
        for number, host in enumerate(list(self._parts.registry.hosts.values()), 1):
            if host.active or not only_active:
                yield host
            if number % _HOSTS_PER_TURN == 0:
                await asyncio.sleep(0)

    async def _show(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        parts, now = self._parts, time.monotonic()
        text, zone = _argument(request, "host", str), parts.replicating.zone
        refusals = parts.dispatcher.refusals
        view: dict[str, Any]
        found = search.find(parts.registry.hosts, text, zone)
        if not found and (name := refusals.find(search.registered_name(text, zone), text)):
            view = {"name": short_name(name), "state": "refused"}
        else:
            host = self._the_one(found, text)
            name, view = host.name, host_view(host, now)
            view["advertising"] = parts.advertising.host_status(name)
            view["replication"] = parts.replicating.host_status(name)
            partners = parts.replicating.status()["partners"] if host.replicated else ()
            view["partner"] = next((p["name"] for p in partners if p["address"] == host.source), None)
        return {**view, "refusals": [refusal.view(now) for refusal in refusals.by_host.get(name, ())]}

    async def _forget(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        parts, text = self._parts, _argument(request, "host", str)
        host = self._the_one(search.find_by_name(parts.registry.hosts, text, parts.replicating.zone), text)
        parts.registry.forget(host.name, time.monotonic())
        _log.info("forgot %s on request", host.name)
        stored: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        parts.store.when_durable(stored.set_result)
        if not await asyncio.shield(stored):
            raise ServiceError("the name is free, but that could not be stored; see `otbr-srpl doctor`")
        return {"name": short_name(host.name), "partners": parts.replicating.synchronised_partners}

    def _the_one(self, found: list[Host], text: str) -> Host:
        if len(found) == 1:
            return found[0]
        if found:
            names = ", ".join(sorted(short_name(host.name) for host in found)[:_MAX_NAMED])
            raise ServiceError(f"{text!r} fits {len(found)} hosts; name one of them: {names}")
        known = {short_name(name).lower(): short_name(name) for name in self._parts.registry.hosts}
        near = difflib.get_close_matches(text.lower(), known, 1, 0.75)
        hint = f"the nearest is {known[near[0]]}" if near else "see `otbr-srpl list` and `otbr-srpl doctor`"
        raise ServiceError(f"no host matches {text!r}; {hint}")

    async def _watch(self, request: Arguments, emit: Emit) -> None:
        with self._parts.events.listening(emit):
            await asyncio.Future()

    async def _join(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        mesh, timeout = self._parts.mesh, _argument(request, "timeout", float)
        wanted = None
        async with self._free_radio():
            if "pskd" in request:
                await mesh.join_pskd(_argument(request, "pskd", str), timeout, emit)
            else:
                await mesh.join_dataset(dataset := _argument(request, "dataset", str))
                wanted = Dataset.from_text(dataset).extended_pan_id
        emit("the network's credentials are stored; attaching")
        deadline = time.monotonic() + min(timeout, _ATTACH_WAIT)
        while not (attached := mesh.state.attached and wanted in (None, mesh.state.extended_pan_id)):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0.1)
        return {**mesh.status(), "attached": attached}

    async def _scan(self, request: Arguments, emit: Emit) -> list[dict[str, Any]]:
        async with self._free_radio():
            networks = await self._parts.mesh.scan()
        return [
            {
                "network_name": bytes_text(network.network_name),
                "extended_pan_id": network.extended_pan_id.hex(),
                "pan_id": f"0x{network.pan_id:04x}",
                "channel": network.channel,
                "rssi": network.rssi,
                "joinable": network.joinable,
            }
            for network in sorted(networks, key=lambda network: -network.rssi)
        ]

    async def _leave(self, request: Arguments, emit: Emit) -> dict[str, Any]:
        async with self._free_radio():
            await self._parts.mesh.leave()
        self._parts.network.left()
        return self._parts.mesh.status()

    def _free_radio(self) -> asyncio.Lock:
        if self._radio.locked():
            raise ServiceError("another join, scan or leave is under way; wait for it to end")
        return self._radio


def _argument(request: Arguments, key: str, kind: type[_T]) -> _T:
    value = request.get(key)
    if not isinstance(value, kind):
        raise ServiceError(f"the request needs {key!r} as a {kind.__name__}")
    return value
