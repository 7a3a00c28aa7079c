"""What the running service does for each command."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otbr_srpl.doctor.examine import examine
from otbr_srpl.failover.planned import DrainResult
from otbr_srpl.history import aliases
from otbr_srpl.replication.report import TrustResult
from otbr_srpl.reports import targets
from otbr_srpl.reports._mesh import MeshReport
from otbr_srpl.reports.bug_report import BugReport, bug_report
from otbr_srpl.reports.directory import Device
from otbr_srpl.reports.events import PastEvent
from otbr_srpl.reports.hosts import ListedHost, RefusedStory, Story
from otbr_srpl.reports.lookup import NotFoundError
from otbr_srpl.reports.results import Forgotten, Found, Named, NetworkView, Verdict, network_view
from otbr_srpl.reports.status import Status
from otbr_srpl.service._sharers import follow_sharers
from otbr_srpl.service.control import Arguments, Emit, argument, optional
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.service.parts import Parts
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.report import ThreadStatus

if TYPE_CHECKING:
    from otbr_srpl.thread.otbr._sharing import Invitation

__all__ = ["Arguments", "Commands", "Handler"]

Handler = Callable[[Arguments, Emit], Awaitable[object]]

_ATTACH_WAIT = 15.0

_log = logging.getLogger(__name__)


class Commands:
    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.config_file: Path | None = None
        self._radio = asyncio.Lock()
        self._sharers = follow_sharers(parts.mdns, parts.lan)
        self._handlers: dict[str, Handler] = {
            "status": self._status,
            "doctor": lambda request, emit: self.doctor(),
            "report": self._report,
            "mesh": lambda request, emit: self.parts.map.fresh_report(),
            "list": self._list,
            "show": self._show,
            "history": self._history,
            "watch": self._watch,
            "name": self._name,
            "forget": self._forget,
            "flush": self._flush,
            "join": self._join,
            "share": self._share,
            "scan": self._scan,
            "leave": self._leave,
            "drain": self._drain,
            "trust": self._trust,
        }

    async def execute(self, request: Arguments, emit: Emit = lambda event: None) -> Any:
        """The command's result as JSON data. Raises `ServiceError`."""
        command = argument(request, "command", str)
        if command not in self._handlers:
            raise ServiceError(
                f"the running service has no command {command[:40]!r}; restart it after an upgrade"
            )
        try:
            return await self._handlers[command](request, emit)
        except (LinkError, NotFoundError) as error:
            raise ServiceError(str(error)) from None

    # What only reads.

    def status(self) -> Status:
        return self.parts.status()

    def mesh(self) -> MeshReport:
        return self.parts.map.report()

    async def doctor(self) -> Verdict:
        devices = self.parts.devices
        troubled, missing = await devices.troubled(), await devices.missing()
        return examine(self.parts.status(), self.parts.state_dir, troubled, missing)

    async def hosts(self, everything: bool) -> list[ListedHost]:
        return await self.parts.devices.hosts(everything)

    async def find(self, text: str) -> Found:
        lookup = await self.parts.devices.look_up(text)
        return {"names": [device.name for device in lookup.devices], "exact": lookup.exact}

    async def history(self, text: str | None, since: float | None, last: int | None) -> list[PastEvent]:
        self.parts.chronicle.look_for_conflicts()
        device = None if text is None else await self._device(text)
        return self.parts.devices.events(device, since, last)

    async def _status(self, request: Arguments, emit: Emit) -> Status:
        return self.status()

    async def _report(self, request: Arguments, emit: Emit) -> BugReport:
        parts = self.parts
        verdict, hosts = await self.doctor(), await self.hosts(everything=True)
        secret = parts.replicating.secret and parts.replicating.secret.decode(errors="replace")
        history = parts.devices.events()
        return bug_report(
            parts.config, verdict, self.status(), hosts, history, parts.events.log, secret or None
        )

    async def _list(self, request: Arguments, emit: Emit) -> list[ListedHost]:
        return await self.hosts(everything=bool(request.get("all")))

    async def _show(self, request: Arguments, emit: Emit) -> Story | RefusedStory:
        return self.parts.devices.story(await self._device(argument(request, "host", str)))

    async def _history(self, request: Arguments, emit: Emit) -> list[PastEvent]:
        since, last = optional(request, "since", float), optional(request, "last", int)
        return await self.history(optional(request, "host", str), since, last)

    async def _watch(self, request: Arguments, emit: Emit) -> None:
        for event in self.parts.devices.events(last=optional(request, "last", int) or 0):
            emit(event)
        with self.parts.events.listening(emit):
            await asyncio.Future()

    async def _device(self, text: str) -> Device:
        return (await self.parts.devices.look_up(text)).the_one()

    # What changes a device's entry.

    async def _name(self, request: Arguments, emit: Emit) -> Named:
        devices, host = self.parts.devices, argument(request, "host", str)
        device, text = await targets.to_name(devices, host, optional(request, "alias", str))
        if text is None:
            return {"name": device.name, "alias": device.alias, "previous": device.alias}
        try:
            alias = aliases.tidied(text) or None
            if alias:
                await targets.check_free(devices, alias, device)
            self.parts.aliases.give(device.name, device.nodes, alias)
        except ValueError as error:
            raise ServiceError(str(error)) from None
        if alias != device.alias:
            detail = f"got the alias {alias!r}" if alias else f"lost the alias {device.alias!r}"
            self.parts.history.record("named", detail, device.name)
        await self._stored("the alias is set")
        return {"name": device.name, "alias": alias, "previous": device.alias}

    async def _forget(self, request: Arguments, emit: Emit) -> Forgotten:
        parts = self.parts
        device = await targets.to_forget(parts.devices, argument(request, "host", str))
        held = device.host is not None and parts.registry.forget(device.host.name, time.monotonic())
        if not held:
            parts.history.devices.forget(device.name)
        _log.info("forgot %s on request", device.host.name if device.host else device.name)
        await self._stored("the name is free")
        partners = parts.replicating.synchronised_partners if held else 0
        return {"name": device.name, "alias": device.alias, "partners": partners}

    async def _trust(self, request: Arguments, emit: Emit) -> TrustResult:
        result = self.parts.replicating.trust(argument(request, "name", str), request.get("undo") is True)
        await self._stored("the partner's trust is changed")
        return result

    async def _flush(self, request: Arguments, emit: Emit) -> dict[str, str | None]:
        """Before a backup, which reads the files itself."""
        await self.parts.history.flush()
        await self._stored("the service knows of them")
        return {"config_file": str(self.config_file.absolute()) if self.config_file else None}

    async def _stored(self, done: str) -> None:
        stored: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.parts.store.when_durable(stored.set_result)
        if not await asyncio.shield(stored):
            raise ServiceError(f"{done}, but that could not be stored; see `otbr-srpl doctor`")

    # What uses the radio.

    async def _join(self, request: Arguments, emit: Emit) -> ThreadStatus:
        mesh, timeout = self.parts.mesh, argument(request, "timeout", float)

        def progress(line: str) -> None:
            self.parts.history.record("mesh", f"`join`: {line}")
            emit(line)

        async with self._free_radio():
            if "pskd" in request:
                await mesh.join_pskd(argument(request, "pskd", str), timeout, emit)
                progress("the network's credentials are stored; attaching")
                attached = await self._attached_within(min(timeout, _ATTACH_WAIT))
            else:
                if "code" in request:
                    code, chosen = argument(request, "code", str), optional(request, "from", str)
                    dataset = await mesh.dataset_by_code(code, self._sharers, chosen, timeout, progress)
                    text = dataset.to_wire().hex()
                else:
                    text = argument(request, "dataset", str)
                attached = await mesh.join(text, timeout, progress, force=request.get("force") is True)
        return {**mesh.status(), "attached": attached}

    async def _share(self, request: Arguments, emit: Emit) -> dict[str, bool]:
        mesh, history = self.parts.mesh, self.parts.history

        def show(invitation: "Invitation") -> None:
            history.record("mesh", "`share`: a one-time code for the network's credentials is shown")
            emit(
                {
                    "code": invitation.code,
                    "expires_in": round(invitation.lifetime),
                    "port": invitation.port,
                    "network_name": mesh.status()["network_name"],
                }
            )

        async with self._free_radio():
            await mesh.share(argument(request, "timeout", float), optional(request, "port", int) or 0, show)
        history.record("mesh", "`share`: the code has been used")
        return {"used": True}

    async def _attached_within(self, timeout: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not self.parts.mesh.state.attached:
                    await asyncio.sleep(0.1)
        return self.parts.mesh.state.attached

    async def _scan(self, request: Arguments, emit: Emit) -> list[NetworkView]:
        async with self._free_radio():
            networks = await self.parts.mesh.scan()
        return [network_view(network) for network in sorted(networks, key=lambda network: -network.rssi)]

    async def _leave(self, request: Arguments, emit: Emit) -> ThreadStatus:
        async with self._free_radio():
            await self.parts.mesh.leave()
        self.parts.history.record("mesh", "`leave`: the network's credentials are forgotten")
        self.parts.network.left()
        return self.parts.mesh.status()

    async def _drain(self, request: Arguments, emit: Emit) -> DrainResult:
        return await self.parts.failover.drain(request.get("undo") is True, emit)

    def _free_radio(self) -> asyncio.Lock:
        if self._radio.locked():
            raise ServiceError("another join, share, scan or leave is under way; wait for it to end")
        return self._radio
