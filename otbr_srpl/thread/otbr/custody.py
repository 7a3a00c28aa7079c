"""Taking SRP over from otbr-agent, and handing it back as it was.

What must be undone goes to a file before it is done, so that another process can undo it after a crash.
Every step first looks at the agent, and can be repeated after an interruption at any point.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from otbr_srpl.system.files import write_private
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import THREAD_ENTERPRISE_NUMBER, LinkError, ServiceEntry
from otbr_srpl.thread.otbr import _publisher
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli, CommandError, Interrupted, session
from otbr_srpl.thread.otbr.setup import socket_path
from otbr_srpl.thread.registrars import ANYCAST, UNICAST, endpoint_of, is_service_locator
from otbr_srpl.thread.settings import ThreadSettings

FILE_NAME = "otbr-agent.json"
_FORMAT = 1
_ATTEMPTS = 5
_RESTORE = {"auto": "srp server auto enable", "enabled": "srp server enable", "disabled": None}
_SERVICE_LINE = re.compile(rf"{THREAD_ENTERPRISE_NUMBER} ((?:[0-9a-f]{{2}})+) (-|(?:[0-9a-f]{{2}})*) .*")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Debt:
    srp_server: str | None = None  # How the agent's SRP server was set, while it is off for us.
    thread_stopped: bool = False  # Thread was running, and is stopped for a join.
    dataset: str | None = field(default=None, repr=False)  # The agent's own, in hex, while it is cleared.


class Custody:
    def __init__(self, settings: ThreadSettings, state_dir: Path) -> None:
        self._settings = settings
        self._file = state_dir / FILE_NAME

    @property
    def thread_stopped(self) -> bool:
        debt = self._read()
        return debt.thread_stopped or debt.dataset is not None

    async def hand_back(self) -> None:
        """Undo everything in a session of its own. If nothing was taken, the agent is not even asked."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            if self._read() == _Debt():
                return
            try:
                async with session(self._as_recorded()) as cli:
                    await self.release(cli)
                    await self.resume_thread(cli)
                return
            except AgentAbsent:
                await self.forget()
            except Interrupted:
                if not attempts_left:
                    raise
                await asyncio.sleep(0.2)

    async def hold(self, cli: Cli, entries: Sequence[ServiceEntry]) -> None:
        """Switch the agent's SRP server off, and make `entries` its only DNS/SRP services."""
        await self._take(cli, await _server_mode(cli), await _local_entries(cli))
        await _set_entries(cli, entries)

    async def release(self, cli: Cli) -> None:
        """Remove our entries, and set the agent's SRP server as it was."""
        mode, entries = await _server_mode(cli), await _local_entries(cli)
        if _any_of_ours(entries):
            with contextlib.suppress(_Unrecorded):  # A full disk must not keep a dead entry on the mesh.
                await self._take(cli, mode, entries)
            await _switch_off(cli, mode)
        elif mode != "disabled" or self._read().srp_server is None:  # A new agent, or nothing was taken.
            await self._write(replace(self._read(), srp_server=None))
            return
        debt = self._read()
        await _set_entries(cli, ())
        if command := _RESTORE[mode if mode != "disabled" else debt.srp_server or "auto"]:
            await cli(command)
        await self._write(replace(debt, srp_server=None))
        _log.info("handed SRP back to otbr-agent")

    async def vacate(self, cli: Cli) -> None:
        """Remove our entries, but keep the agent's SRP server off until `release`."""
        if await _server_mode(cli) == "disabled" and self._read().srp_server is not None:
            await _set_entries(cli, ())
        else:
            await self.release(cli)

    async def stop_thread(self, cli: Cli) -> None:
        """Stop Thread until `resume_thread`."""
        if await cli.value("state") != "disabled":
            await self._write(replace(self._read(), thread_stopped=True), needed=True)
            await cli("thread stop")

    async def clear_network(self, cli: Cli) -> None:
        """The joiner looks only in the agent's own PAN, and clearing that erases the agent's dataset."""
        if dataset := await active_dataset(cli):
            await self._write(replace(self._read(), dataset=dataset), needed=True)
        await cli("panid 0xffff")

    async def resume_thread(self, cli: Cli) -> None:
        """Start Thread if we stopped it: on the network that the agent has joined, or else on its old one."""
        if self.thread_stopped:
            debt = self._read()
            with contextlib.suppress(CommandError):  # A build without a joiner.
                await cli("joiner stop")
            if debt.dataset and not await active_dataset(cli):
                await cli(f"dataset set active {debt.dataset}")
            if debt.thread_stopped:
                await cli("ifconfig up")
                await cli("thread start")
            await self._write(replace(debt, thread_stopped=False, dataset=None))

    async def forget(self) -> None:
        """The agent is gone, or has left its network. Only the loss of its dataset would outlast that."""
        debt = self._read()
        await self._write(replace(debt, srp_server=None) if debt.dataset else _Debt())

    async def _take(self, cli: Cli, mode: str, entries: list[ServiceEntry]) -> None:
        debt = self._read()
        if mode != "disabled" or debt.srp_server is None:
            # Entries of ours without a record mean that the state folder was lost. Stock agents use auto.
            was = "auto" if mode == "disabled" and _any_of_ours(entries) else mode
            await self._write(replace(debt, srp_server=was), needed=True)
            _log.info("taking SRP over from otbr-agent")
        await _switch_off(cli, mode)

    def _whereabouts(self) -> dict[str, str]:
        """An agent in an unusual place goes on record: the configuration may be broken when it is needed."""
        interface, socket = self._settings.agent_interface, self._settings.agent_socket
        if socket is None and interface == ThreadSettings().agent_interface:
            return {}
        return {"interface": interface, "socket": str(socket_path(self._settings).absolute())}

    def _as_recorded(self) -> ThreadSettings:
        try:
            fields = json.loads(self._file.read_bytes())
            socket = Path(fields["socket"])
            if socket.is_socket():
                return replace(self._settings, agent_interface=fields["interface"], agent_socket=socket)
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            pass
        return self._settings

    def _read(self) -> _Debt:
        try:
            fields = json.loads(self._file.read_bytes())
            if fields["srp_server"] in (None, *_RESTORE):
                dataset = fields.get("dataset") and bytes.fromhex(fields["dataset"]).hex()
                return _Debt(fields["srp_server"], fields["thread_stopped"] is True, dataset or None)
        except (FileNotFoundError, NotADirectoryError):
            return _Debt()
        except PermissionError:
            raise LinkError(
                Problem(f"this user may not read {self._file}", "use the service's user, or root")
            ) from None
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            pass
        return _Debt("auto")  # Something was taken, and a mesh with a registrar is the safer guess.

    async def _write(self, debt: _Debt, needed: bool = False) -> None:
        if debt == self._read() and debt != _Debt():
            return
        try:
            if debt == _Debt():
                self._file.unlink(missing_ok=True)
            else:
                data = json.dumps({"format": _FORMAT, **asdict(debt), **self._whereabouts()}).encode()
                await asyncio.to_thread(write_private, self._file, data)
        except OSError as error:
            if needed:
                cause = f"cannot write {self._file} ({error.strerror}), so otbr-agent is left as it is"
                raise _Unrecorded(Problem(cause, "make the state folder writable")) from None


class _Unrecorded(LinkError):
    pass


def _any_of_ours(entries: list[ServiceEntry]) -> bool:
    """No other program names an anycast locator in a preferred entry."""
    return any(named and is_service_locator(named[0]) for named in map(endpoint_of, entries))


async def active_dataset(cli: Cli) -> str | None:
    try:
        return await cli.value("dataset active -x")
    except CommandError as error:
        if error.name != "NotFound":
            raise
        return None


async def _server_mode(cli: Cli) -> str:
    for command, off, mode in (
        ("srp server auto", "Disabled", "auto"),
        ("srp server state", "disabled", "enabled"),
    ):
        try:
            if await cli.value(command) != off:
                return mode
        except CommandError as error:
            if error.name != "InvalidCommand":  # A build without border routing, or without the server.
                raise
    return "disabled"


async def _switch_off(cli: Cli, mode: str) -> None:
    if mode != "disabled":
        await cli("srp server disable")  # This also ends the automatic mode.


async def _local_entries(cli: Cli) -> list[ServiceEntry]:
    matches = filter(None, map(_SERVICE_LINE.fullmatch, await cli("service")))
    entries = (ServiceEntry(bytes.fromhex(match[1]), bytes.fromhex(match[2].strip("-"))) for match in matches)
    return [entry for entry in entries if entry.service_data.startswith((ANYCAST, UNICAST))]


async def _set_entries(cli: Cli, entries: Sequence[ServiceEntry]) -> None:
    # The agent has locators for only its first one or two services: the anycast entry is first in, last out.
    await _publisher.unpublish(cli, entries)
    present = await _local_entries(cli)
    for entry in reversed(present):
        if entry not in entries:
            await cli(f"service remove {THREAD_ENTERPRISE_NUMBER} {entry.service_data.hex()}")
    for entry in entries:
        if entry not in present and not await _publisher.publish(cli, entry):
            data = f"{entry.service_data.hex()} {entry.server_data.hex()}".strip()
            await cli(f"service add {THREAD_ENTERPRISE_NUMBER} {data}")
    await cli("netdata register")  # Also for a retry: by itself the agent tries again after five minutes.
