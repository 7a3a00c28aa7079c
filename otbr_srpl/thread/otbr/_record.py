"""The one record of all that is borrowed from otbr-agent, so that any process can give it back.

A record that is damaged, or that cannot be written and so may be out of date, is in doubt. Then all that the
service could have changed counts as borrowed, and goes back to what a new agent has.
"""

import asyncio
import contextlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from otbr_srpl.system import _shortage
from otbr_srpl.system.clock import boot_id
from otbr_srpl.system.files import write_private
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr._routing_settings import SETTINGS, STOCK
from otbr_srpl.thread.otbr.setup import interface_index, socket_path
from otbr_srpl.thread.settings import ThreadSettings

FILE_NAME = "otbr-agent.json"
ROUTING_FILE_NAME = "otbr-agent-routing.json"  # Where version 0.2 kept `run` and `originals`.
SERVER_MODES = ("auto", "enabled", "disabled")

_FORMAT = 1
_ARGUMENT = re.compile("[a-z0-9]{1,8}")
_DAMAGE = (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError)


@dataclass(frozen=True, slots=True)
class Borrowed:
    srp_server: str | None = None  # How the agent's SRP server was set, while it is off for us.
    thread_stopped: bool = False  # Thread was running, and is stopped for a join.
    dataset: str | None = field(default=None, repr=False)  # The agent's own, in hex, while it is cleared.
    # By command, the argument that undoes ours. The agent forgets these settings when it restarts.
    originals: Mapping[str, str] = field(default_factory=dict)
    outranking: bool = False  # The preferences keep traffic from a dead router, and must outlast a restart.

    @property
    def is_mid_join(self) -> bool:
        return self.thread_stopped or self.dataset is not None


class Unrecorded(LinkError):
    pass


class Record:
    def __init__(self, settings: ThreadSettings, state_dir: Path) -> None:
        self.problem: Problem | None = None  # Why the file is behind.
        self._settings = settings
        self._file = state_dir / FILE_NAME
        self._routing_file = state_dir / ROUTING_FILE_NAME
        self._unwritten: tuple[str, Borrowed] | None = None  # With the agent's run.
        self._boot_id = boot_id()
        self._is_current = False  # The file is known to have missed no change.

    def agent_run(self) -> str:
        """An interface that was made beforehand outlasts the agent, but its socket is always new."""
        settings = self.agent_settings()
        run = f"{self._boot_id} {interface_index(settings)}"
        with contextlib.suppress(OSError):
            run += f" {socket_path(settings).stat().st_mtime_ns}"
        return run

    def agent_settings(self) -> ThreadSettings:
        """Where the agent was found. The configuration may be broken when it must be handed back."""
        with contextlib.suppress(*_DAMAGE):
            fields = json.loads(self._read_file(self._file))
            socket = Path(fields["socket"])
            if socket.is_socket():
                return replace(self._settings, agent_interface=fields["interface"], agent_socket=socket)
        return self._settings

    def read(self) -> Borrowed:
        """Raises `LinkError` if the record is none of this user's business."""
        if self._unwritten:
            run, borrowed = self._unwritten
            return borrowed if self._is_this_run(run) else replace(borrowed, originals={}, outranking=False)
        borrowed = self._load()
        if not self._is_current and self._exists() and not self._is_writable():
            borrowed = replace(borrowed, originals={**STOCK, **borrowed.originals}, outranking=False)
            self._unwritten = self.agent_run(), borrowed
        self._is_current = True
        return borrowed

    async def write(self, borrowed: Borrowed, needed: bool = False) -> None:
        """Without `needed`, a record that the disk refuses is kept in memory, and `flush` tries again.

        With it, that raises `Unrecorded`, and nothing may be changed.
        """
        if borrowed == self.read() and borrowed != Borrowed() and not (needed and self._unwritten):
            return
        await self._store(borrowed, needed)

    async def write_or_doubt(self, borrowed: Borrowed) -> None:
        """For settings that stood as on a new agent: if the disk is full, any file will do, to be doubted."""
        await self.write(borrowed)
        if self.problem and not self._mark():
            raise Unrecorded(self._refusal(self.problem.cause))

    async def flush(self) -> None:
        if self._unwritten:
            await self._store(self.read(), needed=False)

    async def _store(self, borrowed: Borrowed, needed: bool) -> None:
        run = self.agent_run()
        try:
            await self._write_file(None if borrowed == Borrowed() else self._to_stored(borrowed, run))
        except OSError as error:
            cause = f"cannot write {self._file} ({error.strerror})"
            if needed:
                raise Unrecorded(self._refusal(cause)) from None
            self._unwritten = run, borrowed
            self.problem = Problem(cause, "make the state folder writable")
        else:
            self._unwritten = self.problem = None

    @staticmethod
    def _refusal(cause: str) -> Problem:
        return Problem(f"{cause}, so otbr-agent is left as it is", "make the state folder writable")

    # The format

    def _to_stored(self, borrowed: Borrowed, run: str) -> bytes:
        fields: dict[str, object] = {
            "format": _FORMAT,
            "srp_server": borrowed.srp_server,
            "thread_stopped": borrowed.thread_stopped,
            "dataset": borrowed.dataset,
        }
        if borrowed.originals:
            fields |= {"run": run, "originals": dict(borrowed.originals), "outranking": borrowed.outranking}
        settings = self.agent_settings()
        if settings.agent_socket or settings.agent_interface != ThreadSettings().agent_interface:
            fields |= {"interface": settings.agent_interface, "socket": str(socket_path(settings).absolute())}
        return json.dumps(fields).encode()

    def _load(self) -> Borrowed:
        try:
            borrowed = self._parse(self._fields(self._file))
        except _DAMAGE:
            borrowed = Borrowed("auto", originals=STOCK)  # A mesh with a registrar is the safer guess.
        try:
            earlier = self._originals(self._fields(self._routing_file) or {})
        except _DAMAGE:
            earlier = STOCK
        return replace(borrowed, originals={**earlier, **borrowed.originals})

    def _fields(self, file: Path) -> dict[str, Any] | None:
        try:
            return {**json.loads(self._read_file(file))}
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if _shortage.is_shortage(error):
                raise LinkError(Problem(f"cannot read {file} for now ({error.strerror})")) from None
            if not isinstance(error, PermissionError) or self._is_writable():
                raise  # As damage: if the folder is ours, the file can be replaced.
            cause = f"this user may not read {file}"
            raise LinkError(Problem(cause, "use the service's user, or root")) from None

    def _parse(self, fields: dict[str, Any] | None) -> Borrowed:
        if fields is None:
            return Borrowed()
        if fields["srp_server"] not in (None, *SERVER_MODES):
            raise ValueError("an unknown mode")
        dataset = fields.get("dataset")
        originals = self._originals(fields)
        return Borrowed(
            srp_server=fields["srp_server"],
            thread_stopped=fields["thread_stopped"] is True,
            dataset=bytes.fromhex(dataset).hex() if dataset else None,
            originals=originals,
            outranking=bool(originals) and fields.get("outranking") is True,
        )

    def _originals(self, fields: dict[str, Any]) -> dict[str, str]:
        if "run" not in fields or not self._is_this_run(fields["run"]):
            return {}
        stored = fields["originals"]
        originals = {command: stored[command] for command in SETTINGS if command in stored}
        for command, argument in originals.items():
            if argument != STOCK.get(command) and not _ARGUMENT.fullmatch(argument):
                raise ValueError("an argument that we would not have written")
        return originals

    def _is_this_run(self, run: str) -> bool:
        """Version 0.2 did not note the socket."""
        return all(then == now for then, now in zip(run.split(), self.agent_run().split(), strict=False))

    # The disk

    def _read_file(self, file: Path) -> bytes:
        return file.read_bytes()

    def _exists(self) -> bool:
        return os.path.lexists(self._file) or os.path.lexists(self._routing_file)

    async def _write_file(self, data: bytes | None) -> None:
        if data is None:
            self._file.unlink(missing_ok=True)
        else:
            await asyncio.to_thread(self._replace, data)
        self._routing_file.unlink(missing_ok=True)

    def _replace(self, data: bytes) -> None:
        write_private(self._file, data)
        with contextlib.suppress(OSError):  # After `sudo otbr-srpl hand-back`, the service must read it.
            folder = self._file.parent.stat()
            os.chown(self._file, folder.st_uid, folder.st_gid)

    def _mark(self) -> bool:
        """An empty file takes no room."""
        with contextlib.suppress(OSError):
            if not self._exists():
                self._file.touch(0o600)
        return self._exists()

    def _is_writable(self) -> bool:
        trial = self._file.with_suffix(".trial")
        try:
            trial.write_bytes(b"?")
        except OSError:
            return False
        finally:
            with contextlib.suppress(OSError):
                trial.unlink()
        return True
