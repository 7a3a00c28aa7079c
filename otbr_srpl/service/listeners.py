"""The sockets on which updates and queries arrive, and partners connect."""

import asyncio
import contextlib
import errno
import logging
import socket
import ssl
import time
from pathlib import Path

from otbr_srpl.reports.status import Ports
from otbr_srpl.service.dispatch import Dispatcher
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.settings import DEFAULT_PORT, FALLBACK_TLS_PORT, SrpSettings
from otbr_srpl.srp.tcp import SessionHandler, StreamListeners
from otbr_srpl.srp.transport import bind
from otbr_srpl.srp.udp import UdpListener
from otbr_srpl.system.certificate import server_context
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import endpoint, parse_endpoint

_RETRY = 5.0

_log = logging.getLogger(__name__)


class Listeners:
    """Binds at once, so that a port in use stops the start, and serves in `run`.

    `partners_connect` opens the TLS port on every address; otherwise it is open where the others are.
    """

    def __init__(self, settings: SrpSettings, state_dir: Path, partners_connect: bool) -> None:
        self._settings = settings
        self._streams: StreamListeners | None = None
        self._plain: list[tuple[socket.socket, socket.socket]] = []
        try:
            self._context: ssl.SSLContext = server_context(state_dir)
        except OSError as error:
            raise ServiceError(f"cannot keep a TLS certificate in {state_dir}: {error.strerror}") from None
        wanted = (
            [("::", DEFAULT_PORT)] if settings.listen is None else list(map(parse_endpoint, settings.listen))
        )
        self._awaited: tuple[str, int] | None = None
        for host, port in dict.fromkeys(wanted):
            try:
                self._plain.append(_bind_pair(host, port))
            except OSError as error:
                # otbr-agent's own SRP server may hold the default port until we have switched it off.
                if settings.listen is not None or error.errno != errno.EADDRINUSE:
                    raise ServiceError(f"cannot listen on {endpoint(host, port)}: {error.strerror}") from None
                self._awaited = host, port
        hosts = {host for host, _ in wanted}
        if partners_connect or "::" in hosts:
            hosts = {"::"}
        elif "0.0.0.0" in hosts:
            hosts = {host for host in hosts if ":" in host or host == "0.0.0.0"}
        self._tls = _bind_tls(sorted(hosts), settings.tls_port)
        self.tls_port: int = self._tls[0].getsockname()[1] if self._tls else 0
        self._names = [_name(udp) for udp, _ in self._plain]
        self._tls_names = list(map(_name, self._tls))

    def reconfigure(self, settings: SrpSettings) -> None:
        """Follow new limits. The ports stay."""
        self._settings = settings
        if self._streams:
            self._streams.reconfigure(settings)

    def close(self) -> None:
        """Let go of the ports, in place of `run`."""
        for bound in (*self._tls, *(each for pair in self._plain for each in pair)):
            bound.close()

    def status(self) -> Ports:
        problem = None
        if self._awaited:
            problem = Problem(f"another program holds {endpoint(*self._awaited)}", "see --listen")
        return {"listen": self._names, "tls": self._tls_names, "problem": problem}

    async def run(self, dispatcher: Dispatcher, on_session: SessionHandler) -> None:
        def refused(source: Address, reason: str) -> None:
            dispatcher.refusals.warn(f"refused a connection from {source}: {reason}", time.monotonic())

        def serve(udp: socket.socket, tcp: socket.socket) -> None:
            dispatcher.tcp_port = dispatcher.tcp_port or tcp.getsockname()[1]
            listeners.callback(UdpListener(udp, dispatcher.handle, dispatcher.gather).close)
            tasks.create_task(streams.serve(tcp))

        dispatcher.tls_port = self.tls_port
        streams = self._streams = StreamListeners(self._settings, dispatcher.handle, on_session, refused)
        with contextlib.ExitStack() as listeners:
            async with asyncio.TaskGroup() as tasks:
                for pair in self._plain:
                    serve(*pair)
                for tls in self._tls:
                    tasks.create_task(streams.serve(tls, self._context))
                if self._awaited:
                    _log.warning("%s is in use; waiting for it", endpoint(*self._awaited))
                while self._awaited:
                    await asyncio.sleep(_RETRY)
                    with contextlib.suppress(OSError):
                        pair = _bind_pair(*self._awaited)
                        self._awaited = None
                        self._names.append(_name(pair[0]))
                        serve(*pair)
                await asyncio.Future()


def _name(bound: socket.socket) -> str:
    return endpoint(*bound.getsockname()[:2])


def _bind_pair(host: str, port: int, attempts: int = 20) -> tuple[socket.socket, socket.socket]:
    """UDP and TCP on one port. Port 0 takes one that is free for both."""
    tcp = bind(host, port, socket.SOCK_STREAM)
    try:
        return bind(host, tcp.getsockname()[1], socket.SOCK_DGRAM), tcp
    except OSError:
        tcp.close()
        if port or not attempts:
            raise
        return _bind_pair(host, port, attempts - 1)


def _bind_tls(hosts: list[str], wanted: int) -> list[socket.socket]:
    """The first port that all `hosts` can have. Partners and clients learn it from DNS-SD."""
    failure = None
    for port in (wanted, FALLBACK_TLS_PORT, 0, 0, 0) if wanted else (0, 0, 0):
        bound: list[socket.socket] = []
        try:
            for host in hosts:
                bound.append(bind(host, bound[0].getsockname()[1] if bound else port, socket.SOCK_STREAM))
        except OSError as error:
            failure = failure or error.strerror
            for each in bound:
                each.close()
        else:
            if failure and wanted:
                _log.info("TLS port %d: %s; using %d instead", wanted, failure, bound[0].getsockname()[1])
            return bound
    raise ServiceError(f"cannot listen for TLS: {failure}")
