"""The control socket. `control_client` describes the protocol. A command that fails does so alone."""

import asyncio
import contextlib
import json
import logging
import os
import select
import socket
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import TypeVar

from otbr_srpl.reports._paced import dumps
from otbr_srpl.service.control_client import MAX_REQUEST, SOCKET_NAME, socket_path
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.system.accept import accept_forever

Arguments = Mapping[str, object]
Emit = Callable[[object], None]
Executor = Callable[[Arguments, Emit], Awaitable[object]]

_T = TypeVar("_T")
_LARGEST = 1e12
_HANG_UP_POLL = 0.1
_SEE_THE_LOG = "the service goes on, and its log has the traceback"
_MAX_UNREAD = 4 << 20  # Bytes of events that a client may leave unread before it is dropped.

_log = logging.getLogger(__name__)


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
        reader, writer = await asyncio.open_unix_connection(sock=connection, limit=MAX_REQUEST)

        def send_text(kind: str, text: str) -> None:
            if writer.transport.get_write_buffer_size() > _MAX_UNREAD:
                writer.transport.abort()
            elif not writer.is_closing():
                writer.write(f'{{"{kind}": {text}}}\n'.encode())

        def send(kind: str, value: object) -> None:
            send_text(kind, json.dumps(value))

        async def answer(request: Arguments) -> None:
            try:
                result = await self._execute(request, lambda event: send("event", event))
                send_text("result", await dumps(result))
            except ServiceError as error:
                send("error", str(error))
            except Exception as error:
                _log.exception("a command failed, which is a bug; the service goes on")
                send("error", f"the command failed with an unexpected {type(error).__name__}; {_SEE_THE_LOG}")
            writer.close()

        try:
            request = await _read_request(reader)
            async with asyncio.TaskGroup() as group:
                command = group.create_task(answer(request))
                await _until_gone(reader, connection)
                command.cancel()  # As after Ctrl-C.
        except ServiceError as error:
            send("error", str(error))
        finally:
            writer.close()


def argument(request: Arguments, key: str, kind: type[_T]) -> _T:
    """A `float` may come as a whole number. No number is negative."""
    value = request.get(key)
    if isinstance(value, int | float) and kind in (int, float):
        if isinstance(value, bool) or not 0 <= value < _LARGEST:
            raise ServiceError(f"the request needs {key!r} as a number from 0 to {_LARGEST:.0e}")
        value = float(value) if kind is float else value
    if not isinstance(value, kind):
        raise ServiceError(f"the request needs {key!r} as a {kind.__name__}")
    return value


def optional(request: Arguments, key: str, kind: type[_T]) -> _T | None:
    return None if request.get(key) is None else argument(request, key, kind)


async def _read_request(reader: asyncio.StreamReader) -> Arguments:
    try:
        line = await reader.readline()
    except ValueError:
        raise ServiceError(f"a request has at most {MAX_REQUEST} bytes") from None
    except OSError:
        line = b""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(request := json.loads(line), dict):
            return request
    raise ServiceError("a request is one line with a JSON object")


async def _until_gone(reader: asyncio.StreamReader, connection: socket.socket) -> None:
    """A client that has only finished writing, as `socat` does with a file, still waits for its answer."""
    with contextlib.suppress(OSError):
        while await reader.read(MAX_REQUEST):
            pass
    while connection.fileno() >= 0:
        hang_up = select.poll()
        hang_up.register(connection, select.POLLHUP)
        if hang_up.poll(0):
            return
        await asyncio.sleep(_HANG_UP_POLL)
