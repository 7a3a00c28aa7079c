"""otbr-agent's command line, on its Unix socket.

The agent serves one client, and a new one displaces it, so a session lasts only as long as one job. An
interactive `ot-ctl` that is displaced connects again at once, and so displaces us: a command of which nothing
came back was never read, and is sent again on a new connection.

The agent also runs one command at a time, drops any other meanwhile, and prints to whoever is connected. So
a running `ot-ctl COMMAND` is waited for, and what the service does unasked uses only commands that end at
once and print nothing later.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import printable
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr.processes import runs_ot_ctl_command
from otbr_srpl.thread.otbr.setup import absence, interface_index, socket_path
from otbr_srpl.thread.settings import ThreadSettings

TIMEOUT = 10.0
MAX_LINES = 1024
COURTESY = 0.2  # How long a client that is not known to run a command gets before we displace it.
CONTEST = 3.0  # How long to try to get one command past an interactive `ot-ctl`.

_PAUSE = 0.005
_RELAYS = Path("/run/otbr-srpl")
_UNIX_SOCKETS = Path("/proc/thread-self/net/unix")
_ERROR = re.compile(r"Error \d+: (.*)")
_DISPLACED = Problem(
    "otbr-agent closed its socket: it stopped, or ot-ctl took over", "leave any `ot-ctl` that is open"
)
_BUSY = Problem("otbr-agent is busy with a command of ot-ctl's, such as a ping", "let it end")
_ACCEPTED, _QUEUED = "03", "02"  # States of a connection in /proc/net/unix.

_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_log = logging.getLogger(__name__)


class AgentAbsent(LinkError):
    """Nothing listens on the socket."""


class Interrupted(LinkError):
    """The session ended early: another client displaced it, or the agent stopped."""


class Silence(LinkError):
    """Not a line came back."""


class CommandError(LinkError):
    def __init__(self, command: str, name: str, output: Sequence[str] = ()) -> None:
        super().__init__(Problem(f"otbr-agent answers `{_without_secrets(command)}` with {printable(name)}"))
        self.name = name
        self.output = tuple(output)  # What the command printed before it failed.


class Cli:
    """With `reconnect`, a command that another client came before is sent again."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        reconnect: Callable[[], Awaitable[_Streams]] | None = None,
        interface_index: int | None = None,
    ) -> None:
        self.interface_index = interface_index  # Of the agent's Thread interface.
        self._reader = reader
        self._writer = writer
        self._reconnect = reconnect
        self._heard = False  # Something came back for the current command.

    async def __call__(self, command: str, timeout: float = TIMEOUT) -> list[str]:
        """Run a command and return its output. The agent takes each read as one command, so never two."""
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug("asking otbr-agent: %s", _without_secrets(command))
        clock = asyncio.get_running_loop().time
        deadline = clock() + CONTEST
        while True:
            try:
                return await self._exchange(command, timeout)
            except Interrupted:
                if self._heard or self._reconnect is None or clock() > deadline:
                    raise
            self._writer.close()
            self._reader, self._writer = await self._reconnect()

    async def value(self, command: str) -> str:
        return "".join((await self(command))[-1:])

    async def line(self) -> str:
        """The next line, without the prompt. Some results, such as the joiner's, follow their `Done`."""
        try:
            line = (await self._reader.readuntil(b"\n")).decode(errors="replace")
        except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            raise Interrupted(_DISPLACED) from None
        return re.sub("^(> )+", "", line).rstrip("\r\n")

    def close(self) -> None:
        self._writer.close()

    async def _exchange(self, command: str, timeout: float) -> list[str]:
        self._heard = False
        self._writer.write(command.encode() + b"\n")
        lines: list[str] = []
        try:
            async with asyncio.timeout(timeout):
                while (line := await self.line()) != "Done":
                    self._heard = True
                    if error := _ERROR.fullmatch(line):
                        raise CommandError(command, error[1], lines)
                    if line and len(lines) < MAX_LINES:
                        lines.append(line)
        except TimeoutError:
            if self._heard:  # It ignores commands while one runs, and sends that one's output to us.
                raise Interrupted(_BUSY) from None
            raise Silence(Problem("otbr-agent does not answer on its socket", "restart it")) from None
        return lines


@contextlib.asynccontextmanager
async def session(settings: ThreadSettings, insist: bool = True) -> AsyncIterator[Cli]:
    """Without `insist`, the session gives way to any client that is there, or comes after it."""
    agent = interface_index(settings)
    waited = False

    async def reconnect() -> _Streams:
        nonlocal waited
        await asyncio.sleep(_PAUSE)
        if not waited:
            waited = await _let_guest_finish(settings)
        if interface_index(settings) == agent:  # The rest of a job must not go to the agent's next run.
            with contextlib.suppress(LinkError):
                return await _open(settings)
        raise Interrupted(_DISPLACED)

    waited = await _let_guest_finish(settings)
    if waited and not insist:
        raise Interrupted(_DISPLACED)
    cli = Cli(*await _open(settings), reconnect if insist else None, agent)
    try:
        yield cli
    finally:
        cli.close()


def has_guest(settings: ThreadSettings) -> bool:
    """Whether a client, such as `ot-ctl`, has the socket, here or in a container on this host's network."""
    ending = f"/openthread-{settings.agent_interface}.sock"
    try:
        lines = _UNIX_SOCKETS.read_text(errors="replace").splitlines()
    except OSError:
        return False
    # The agent's end of a connection carries the name that it listens on.
    return any(line.split()[5:6] in ([_ACCEPTED], [_QUEUED]) for line in lines if line.endswith(ending))


async def _let_guest_finish(settings: ThreadSettings) -> bool:
    """True if a client has stayed that may be idle. Raises `Interrupted` if its command takes too long."""
    clock = asyncio.get_running_loop().time
    deadline = clock() + TIMEOUT
    while await _stays(settings, COURTESY):
        if not runs_ot_ctl_command(settings.agent_interface):
            return has_guest(settings)
        if clock() > deadline:
            raise Interrupted(_BUSY)
    return False


async def _stays(settings: ThreadSettings, seconds: float) -> bool:
    """False the moment that the socket is free: connect before the next `await`."""
    clock = asyncio.get_running_loop().time
    deadline = clock() + seconds
    while (stays := has_guest(settings)) and clock() < deadline:
        await asyncio.sleep(2 * _PAUSE)
    return stays


async def _open(settings: ThreadSettings) -> _Streams:
    path = socket_path(settings)
    try:
        async with asyncio.timeout(TIMEOUT):
            return await _connect(settings)
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise AgentAbsent(absence(settings)) from None
    except PermissionError:
        relay = f"otbr-srpl-relay@{settings.agent_interface}.socket"
        remedy = f"run as root or, with the Debian package, `systemctl enable --now {relay}`"
        raise LinkError(Problem(f"this user may not write to otbr-agent's socket {path}", remedy)) from None
    except OSError as error:
        cause = f"cannot reach otbr-agent at {path}: {error.strerror or 'no answer'}"
        raise LinkError(Problem(cause, "restart it")) from None


async def _connect(settings: ThreadSettings) -> _Streams:
    try:
        return await asyncio.open_unix_connection(socket_path(settings))
    except PermissionError:
        # The agent's socket is root's. The package relays it to one that is the service user's.
        relay = _RELAYS / f"agent-{settings.agent_interface}.sock"
        if interface_index(settings) is None:  # Neither a refusal nor the relay tells a stale socket.
            raise ConnectionRefusedError from None
        if not os.path.exists(relay):
            raise
    return await asyncio.open_unix_connection(relay)


def _without_secrets(command: str) -> str:
    """A key is long, and a PSKd or a dataset comes third."""
    return " ".join(word for word in command.split()[:2] if len(word) < 16)
