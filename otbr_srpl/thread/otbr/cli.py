"""otbr-agent's command line, on its Unix socket.

The agent serves one client, and a new one displaces it, so a session lasts only as long as one job.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
from collections.abc import AsyncIterator
from pathlib import Path

from otbr_srpl.system.text import printable
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr.setup import is_running, socket_path
from otbr_srpl.thread.settings import ThreadSettings

TIMEOUT = 10.0
MAX_LINES = 1024

_RELAYS = Path("/run/otbr-srpl")
_ERROR = re.compile(r"Error \d+: (.*)")


class AgentAbsent(LinkError):
    """Nothing listens on the socket."""


class Interrupted(LinkError):
    """The session ended early: another client displaced it, or the agent stopped."""


class CommandError(LinkError):
    def __init__(self, command: str, name: str) -> None:
        words = " ".join(word for word in command.split()[:2] if len(word) < 16)  # Not a key or a PSKd.
        super().__init__(f"otbr-agent answers `{words}` with {printable(name)}")
        self.name = name


class Cli:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    async def __call__(self, command: str, timeout: float = TIMEOUT) -> list[str]:
        """Run a command and return its output. The agent takes each read as one command, so never two."""
        self._writer.write(command.encode() + b"\n")
        lines: list[str] = []
        try:
            async with asyncio.timeout(timeout):
                while (line := await self.line()) != "Done":
                    if error := _ERROR.fullmatch(line):
                        raise CommandError(command, error[1])
                    if line and len(lines) < MAX_LINES:
                        lines.append(line)
        except TimeoutError:
            raise LinkError("otbr-agent does not answer on its socket; restart it") from None
        return lines

    async def value(self, command: str) -> str:
        return "".join((await self(command))[-1:])

    async def line(self) -> str:
        """The next line, without the prompt. Some results, such as the joiner's, follow their `Done`."""
        try:
            line = (await self._reader.readuntil(b"\n")).decode(errors="replace")
        except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            raise Interrupted("otbr-agent closed its socket; it stopped, or ot-ctl took over") from None
        return re.sub("^(> )+", "", line).rstrip("\r\n")


@contextlib.asynccontextmanager
async def session(settings: ThreadSettings) -> AsyncIterator[Cli]:
    path = socket_path(settings)
    try:
        async with asyncio.timeout(TIMEOUT):
            reader, writer = await _connect(settings)
    except (FileNotFoundError, ConnectionRefusedError):
        raise AgentAbsent(
            f"otbr-agent does not listen on {path}; start it, or set thread.agent_interface or agent_socket"
        ) from None
    except PermissionError:
        raise LinkError(
            f"this user may not write to otbr-agent's socket {path}; run as root or, with the Debian package,"
            f" `systemctl enable --now otbr-srpl-relay@{settings.agent_interface}.socket`"
        ) from None
    except OSError as error:
        raise LinkError(f"cannot reach otbr-agent at {path}: {error.strerror or 'no answer'}") from None
    try:
        yield Cli(reader, writer)
    finally:
        writer.close()


async def _connect(settings: ThreadSettings) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    try:
        return await asyncio.open_unix_connection(socket_path(settings))
    except PermissionError:
        # The agent's socket is root's. The package relays it to one that is the service user's.
        relay = _RELAYS / f"agent-{settings.agent_interface}.sock"
        if not is_running(settings):  # Neither a refusal nor the relay tells a stale socket from a live one.
            raise ConnectionRefusedError from None
        if settings.agent_socket or not os.path.exists(relay):
            raise
    return await asyncio.open_unix_connection(relay)
