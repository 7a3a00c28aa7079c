"""The read-only HTTP endpoint on loopback: metrics, a health check, and the status page."""

import asyncio
import contextlib
import json
import logging
import socket
from http import HTTPStatus
from importlib import resources
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from otbr_srpl.service.commands import Commands
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.service.metrics import render_metrics
from otbr_srpl.service.settings import HttpSettings
from otbr_srpl.srp.transport import bind
from otbr_srpl.system.accept import accept_forever
from otbr_srpl.system.text import endpoint, parse_endpoint

_MAX_HEAD = 16384
_MAX_CLIENTS = 32
_TIMEOUT = 10.0

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
_COMMANDS = {"/api/status": "status", "/api/hosts": "list", "/api/doctor": "doctor"}
_HEADERS = (
    "Cache-Control: no-store",
    "Connection: close",
    "Allow: GET, HEAD",
    "X-Content-Type-Options: nosniff",
    "Content-Security-Policy: default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
)

_log = logging.getLogger(__name__)


class _Response(NamedTuple):
    status: HTTPStatus
    body: str
    content_type: str = "text/plain"


class HttpServer:
    """One GET a connection. A framework would cost more memory than the registry."""

    def __init__(self, settings: HttpSettings, commands: Commands) -> None:
        self._commands = commands
        self._clients = 0
        try:
            self._socket = bind(*parse_endpoint(settings.listen), socket.SOCK_STREAM)
        except OSError as error:
            raise ServiceError(f"cannot serve HTTP on {settings.listen}: {error.strerror}") from None

    async def run(self) -> None:
        _log.info("the status page is at http://%s/", endpoint(*self._socket.getsockname()[:2]))
        await accept_forever(self._socket, lambda connection, peer: self._serve(connection))

    async def _serve(self, connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        self._clients += 1
        try:
            with connection, contextlib.suppress(OSError):  # Includes the time-out.
                async with asyncio.timeout(_TIMEOUT if self._clients <= _MAX_CLIENTS else 0):
                    head = b""
                    while b"\r\n\r\n" not in head and len(head) < _MAX_HEAD:
                        if not (data := await loop.sock_recv(connection, _MAX_HEAD)):
                            return
                        head += data
                    response = await self._answer(head.decode("latin-1").partition("\r\n\r\n")[0])
                    await loop.sock_sendall(connection, _to_wire(response, not head.startswith(b"HEAD ")))
        finally:
            self._clients -= 1

    async def _answer(self, head: str) -> _Response:
        try:
            request, *lines = head.split("\r\n")
            method, target, _ = request.split(" ")
            path = urlsplit(target).path
            hosts = [
                urlsplit("//" + line[5:].strip()).hostname for line in lines if line[:5].lower() == "host:"
            ]
        except ValueError:
            return _Response(HTTPStatus.BAD_REQUEST, "not an HTTP request\n")
        if not all(map(_is_loopback, hosts)):  # A web page that points its own name at 127.0.0.1.
            return _Response(HTTPStatus.FORBIDDEN, "ask for localhost or a loopback address\n")
        if method not in ("GET", "HEAD"):
            return _Response(HTTPStatus.METHOD_NOT_ALLOWED, "read-only\n")
        return await self._get(path)

    async def _get(self, path: str) -> _Response:
        execute = self._commands.execute
        if path in _FILES:
            name, content_type = _FILES[path]
            text = resources.files("otbr_srpl.service").joinpath("page").joinpath(name).read_text("utf-8")
            return _Response(HTTPStatus.OK, text, content_type)
        if path in _COMMANDS:
            result = await execute({"command": _COMMANDS[path]})
            return _Response(HTTPStatus.OK, json.dumps(result), "application/json")
        if path == "/metrics":
            text = render_metrics(await execute({"command": "status"}), await execute({"command": "doctor"}))
            return _Response(HTTPStatus.OK, text, "text/plain; version=0.0.4")
        if path == "/healthz":
            findings = (await execute({"command": "doctor"}))["findings"]
            failures = "".join(f"{f['check']}: {f['detail']}\n" for f in findings if f["level"] == "fail")
            return _Response(
                HTTPStatus.SERVICE_UNAVAILABLE if failures else HTTPStatus.OK, failures or "ok\n"
            )
        return _Response(HTTPStatus.NOT_FOUND, "not found\n")


def _is_loopback(host: str | None) -> bool:
    with contextlib.suppress(ValueError):
        return host == "localhost" or ip_address(host or "").is_loopback
    return False


def _to_wire(response: _Response, with_body: bool) -> bytes:
    body = response.body.encode("utf-8", "backslashreplace")
    lines = (
        f"HTTP/1.1 {response.status.value} {response.status.phrase}",
        f"Content-Type: {response.content_type}; charset=utf-8",
        f"Content-Length: {len(body)}",
        *_HEADERS,
    )
    return "\r\n".join((*lines, "", "")).encode() + (body if with_body else b"")
