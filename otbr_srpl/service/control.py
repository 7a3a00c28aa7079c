"""The control socket. `control_client` describes the protocol."""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from otbr_srpl.service.control_client import SOCKET_NAME, socket_path
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.system.accept import accept_forever

Emit = Callable[[Any], None]
Executor = Callable[[dict[str, Any], Emit], Awaitable[Any]]

_MAX_UNREAD = 1 << 20  # Bytes of events that a client may leave unread before it is dropped.


class ControlServer:
    """Whoever may enter the state folder, its owner and its group, may give commands."""

    def __init__(self, state_dir: Path, execute: Executor) -> None:
        self._path = state_dir / SOCKET_NAME
        self._execute = execute
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            self._path.unlink(missing_ok=True)
            with socket_path(state_dir) as path:
                self._socket.bind(path)
            os.chmod(self._path, 0o660)
            self._socket.listen()
        except OSError as error:
            self._socket.close()
            raise ServiceError(f"cannot make the control socket in {state_dir}: {error.strerror}") from None

    async def run(self) -> None:
        try:
            await accept_forever(self._socket, lambda connection, peer: self._serve(connection))
        finally:
            with contextlib.suppress(OSError):
                self._path.unlink()

    async def _serve(self, connection: socket.socket) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=connection)

        def send(kind: str, value: Any) -> None:
            if writer.transport.get_write_buffer_size() > _MAX_UNREAD:
                writer.transport.abort()
            elif not writer.is_closing():
                writer.write(json.dumps({kind: value}).encode() + b"\n")

        async def answer(request: dict[str, Any]) -> None:
            try:
                send("result", await self._execute(request, lambda event: send("event", event)))
            except ServiceError as error:
                send("error", str(error))
            writer.close()

        try:
            request = None
            with contextlib.suppress(OSError, ValueError, RecursionError):
                request = json.loads(await reader.readline())
            if not isinstance(request, dict):
                send("error", "a request is one line with a JSON object")
                return
            async with asyncio.TaskGroup() as group:
                command = group.create_task(answer(request))
                with contextlib.suppress(OSError):
                    await reader.read(1)
                command.cancel()  # The client has gone, as after Ctrl-C.
        finally:
            writer.close()
