"""Putting otbr-agent into sharing mode for one code, and leaving it as it was.

What must be undone goes to a file first, so that the next start or `hand-back` can undo it after a crash. The
code does not. The agent's count of activations tells our code from one that somebody starts after it.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from otbr_srpl.system.clock import boot_id
from otbr_srpl.system.files import write_private
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import duration
from otbr_srpl.thread import _code
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr._reconciler import OpenSession
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli, CommandError, Interrupted, has_guest, session
from otbr_srpl.thread.otbr.setup import interface_index
from otbr_srpl.thread.settings import ThreadSettings

FILE_NAME = "otbr-agent-sharing.json"
MAX_LIFETIME = 600.0  # The agent cuts a longer one short.
POLL = 1.0

_FORMAT = 1
_KEY = "ba ephemeralkey"
_DISABLED, _STOPPED = "Disabled", "Stopped"
_COUNTER = re.compile(r"(\w+): ([0-9]{1,10})")
_AGAIN = "run `share` again"

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Invitation:
    code: str
    lifetime: float
    port: int

    def __repr__(self) -> str:
        return f"<Invitation on port {self.port}>"


@dataclass(frozen=True, slots=True)
class Counters:
    """Of the agent's present run."""

    activations: int
    sessions: int
    expiries: int
    lockouts: int

    @classmethod
    def from_lines(cls, lines: list[str]) -> Counters:
        found = {match[1]: int(match[2]) for match in filter(None, map(_COUNTER.fullmatch, lines))}
        try:
            return cls(
                activations=found["epskcActivation"],
                sessions=found["epskcSecureSessionSuccess"],
                expiries=found["epskcTimeoutDeactivation"],
                lockouts=found["epskcMaxAttemptDeactivation"],
            )
        except KeyError:
            raise LinkError(Problem("otbr-agent does not count its codes", "upgrade it")) from None


@dataclass(frozen=True, slots=True)
class _Record:
    run: str
    activation: int  # The agent's count, while its code is ours.
    was_disabled: bool


class Sharing:
    def __init__(
        self, settings: ThreadSettings, state_dir: Path, open_session: OpenSession | None = None
    ) -> None:
        self._settings = settings
        self._file = state_dir / FILE_NAME
        self._open_session = open_session or (lambda: session(settings))

    async def share(self, lifetime: float, port: int, show: Callable[[Invitation], None]) -> None:
        """Return once the code has been used, or raise `LinkError`. With port 0 the agent picks one."""
        if not 1 <= lifetime <= MAX_LIFETIME:
            raise LinkError(f"a code can last from 1 to {MAX_LIFETIME:.0f} seconds")
        if port > 0xFFFF:
            raise LinkError("a port is at most 65535")
        await self.hand_back()
        try:
            run, code = self._run(), _code.generate()
            async with self._open_session() as cli:
                before = await self._prepare(cli, run)
                port = await _start(cli, code, lifetime, port)
            show(Invitation(code, lifetime, port))
            after = await self._until_over(run, before, lifetime)
        finally:
            try:
                await self.hand_back()
            except LinkError as error:
                _log.warning("otbr-agent may share until its code expires: %s", error)
        if after.sessions == before.sessions:
            raise LinkError(_why_unused(before, after, lifetime))

    async def hand_back(self) -> None:
        """If nothing is owed, the agent is not even asked. Raises `LinkError`."""
        record = self._read()
        if record and record.run == self._run():
            with contextlib.suppress(AgentAbsent):
                async with self._open_session() as cli:
                    await _undo(cli, record)
        with contextlib.suppress(OSError):
            self._file.unlink(missing_ok=True)

    async def _prepare(self, cli: Cli, run: str) -> Counters:
        try:
            state = await cli.value(_KEY)
        except CommandError:
            cause = "this otbr-agent was built without Thread 1.4's one-time codes"
            raise LinkError(Problem(cause, "upgrade it, or copy `ot-ctl dataset active -x`")) from None
        if state not in (_DISABLED, _STOPPED):
            remedy = f"let its code end, or run `ot-ctl {_KEY} stop`"
            raise LinkError(Problem("otbr-agent is in sharing mode already, for another program", remedy))
        counters = await _counters(cli)
        await self._write(_Record(run, counters.activations + 1, was_disabled=state == _DISABLED))
        if state == _DISABLED:
            await cli(f"{_KEY} enable")
        return counters

    async def _until_over(self, run: str, before: Counters, lifetime: float) -> Counters:
        clock = asyncio.get_running_loop().time
        deadline = clock() + lifetime
        while True:
            await asyncio.sleep(POLL)
            if self._run() != run:
                raise LinkError(Problem("otbr-agent has stopped or restarted, which ends the code", _AGAIN))
            is_overdue = clock() > deadline
            if has_guest(self._settings) and not is_overdue:
                continue
            try:
                async with self._open_session() as cli:
                    state, counters = await cli.value(_KEY), await _counters(cli)
            except Interrupted:
                if is_overdue:
                    raise
                continue
            if is_overdue or state in (_DISABLED, _STOPPED) or counters.activations > before.activations + 1:
                return counters

    def _run(self) -> str:
        """The agent makes its interface anew at each start, and forgets its code."""
        return f"{boot_id()} {interface_index(self._settings)}"

    def _read(self) -> _Record | None:
        try:
            fields = json.loads(self._file.read_bytes())
            return _Record(str(fields["run"]), int(fields["activation"]), fields["was_disabled"] is True)
        except (OSError, ValueError, TypeError, KeyError, OverflowError, RecursionError):
            return None  # A code ends by itself.

    async def _write(self, record: _Record) -> None:
        data = json.dumps({"format": _FORMAT, **asdict(record)}).encode()
        try:
            await asyncio.to_thread(write_private, self._file, data)
        except OSError as error:
            cause = f"cannot write {self._file} ({error.strerror}), so otbr-agent is left as it is"
            raise LinkError(Problem(cause, "make the state folder writable")) from None


async def _start(cli: Cli, code: str, lifetime: float, port: int) -> int:
    """The port on which the agent listens."""
    try:
        await cli(f"{_KEY} start {code} {round(lifetime * 1000)} {port}")
    except CommandError as error:
        remedy = "try another --port" if port else "see its log"
        raise LinkError(Problem(Problem.of(error).cause, remedy)) from None
    answer = await cli.value(f"{_KEY} port")
    return int(answer) if re.fullmatch("[0-9]{1,5}", answer) else port


async def _undo(cli: Cli, record: _Record) -> None:
    state = await cli.value(_KEY)
    if state not in (_DISABLED, _STOPPED):
        if (await _counters(cli)).activations != record.activation:
            return  # Somebody else is sharing by now.
        await cli(f"{_KEY} stop")
    if record.was_disabled:
        await cli(f"{_KEY} disable")


async def _counters(cli: Cli) -> Counters:
    return Counters.from_lines(await cli("ba counters"))


def _why_unused(before: Counters, after: Counters, lifetime: float) -> Problem:
    if after.lockouts > before.lockouts:
        return Problem("the code has ended after ten wrong attempts", f"if those were yours, {_AGAIN}")
    if after.expiries > before.expiries:
        return Problem(f"the code has expired unused after {duration(lifetime)}", _AGAIN)
    return Problem("another program has ended the sharing before the code was used", _AGAIN)
