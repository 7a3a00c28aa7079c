"""The node's TLS connections and its timer."""

import asyncio
import contextlib
import hashlib
import os
import ssl
from collections.abc import Callable

from otbr_srpl.replication.channel import Ending
from otbr_srpl.replication.node import Close, Node, Send
from otbr_srpl.replication.partner import Dial
from otbr_srpl.replication.session import Session
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.stream import DnsStream

_CONNECT_TIMEOUT = 5.0
_CLOSE_TIMEOUT = 1.0


def channel_binding(certificate: bytes) -> bytes:
    """RFC 5929's `tls-server-end-point`, which unlike `tls-unique` is defined for TLS 1.3 too."""
    return hashlib.sha256(certificate).digest()


class Connections:
    """`polled` is called whenever the node may have changed."""

    def __init__(self, node: Node, polled: Callable[[], None]) -> None:
        self._node = node
        self._polled = polled
        self._loop = asyncio.get_running_loop()
        self._streams: dict[Session, DnsStream] = {}
        self._dials: asyncio.Queue[Dial] = asyncio.Queue()
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._idle = asyncio.Event()
        self._idle.set()
        # TLS is opportunistic here (RFC 9665 7). Devices' signatures and the secret do the authenticating.
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._context.check_hostname = False
        self._context.verify_mode = ssl.CERT_NONE
        self._context.minimum_version = ssl.TLSVersion.TLSv1_2

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                self.poll()
                while True:
                    tasks.create_task(self._dial(await self._dials.get()))
        finally:
            self._node.stop()
            for handle in (self._soon, self._timer):
                if handle:
                    handle.cancel()

    async def closed(self) -> None:
        """Wait a moment for the connections of a stopped node to close."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await self._idle.wait()

    async def accept(self, stream: DnsStream, address: Address, binding: bytes, first: bytes) -> None:
        if session := self._node.accepted(address, binding, self._loop.time()):
            await self._converse(session, stream, first)

    def poll_soon(self) -> None:
        self._soon = self._soon or self._loop.call_soon(self.poll)

    def poll(self) -> None:
        if self._soon:
            self._soon.cancel()
            self._soon = None
        for action in self._node.poll(self._loop.time()):
            if isinstance(action, Send):
                for message in action.messages:
                    self._streams[action.session].write(message)
            elif isinstance(action, Close):
                self._close(self._streams[action.session], action.graceful)
            else:
                self._dials.put_nowait(action)
        deadline = self._node.deadline
        if deadline is not None and (self._timer is None or deadline < self._timer.when()):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(deadline, self._time_is_up)
        self._polled()

    def _time_is_up(self) -> None:
        self._timer = None
        self.poll()

    def _close(self, stream: DnsStream, graceful: bool) -> None:
        if graceful:
            stream.close()
            self._loop.call_later(_CLOSE_TIMEOUT, stream.abort)
        else:
            stream.abort()

    async def _dial(self, dial: Dial) -> None:
        address, port, interface = dial.endpoint
        host = f"{address}%{interface}" if address.version == 6 and address.is_link_local else str(address)
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                reader, writer = await asyncio.open_connection(
                    host, port, ssl=self._context, server_hostname=""
                )
        except OSError as error:
            self._node.dial_failed(dial, _reason(error), self._loop.time())
            self.poll()
            return
        stream, tls = DnsStream(reader, writer), writer.get_extra_info("ssl_object")
        certificate = tls.getpeercert(binary_form=True) if tls else None
        if not certificate:
            self._node.dial_failed(dial, "it closed the connection", self._loop.time())
        session = certificate and self._node.connected(dial, channel_binding(certificate), self._loop.time())
        if session:
            await self._converse(session, stream, None)
        else:
            stream.abort()
            self.poll()

    async def _converse(self, session: Session, stream: DnsStream, message: bytes | None) -> None:
        self._streams[session] = stream
        self._idle.clear()
        try:
            while True:
                if message is not None:
                    session.receive(message, self._loop.time())
                self.poll()
                # A partner that does not read our answers is not read either, until its time is up.
                with contextlib.suppress(OSError):
                    await stream.writer.drain()
                await asyncio.sleep(0)
                if (message := await stream.read()) is None:
                    break
        finally:
            session.end(Ending("the connection was closed"))
            self.poll()
            stream.abort()
            del self._streams[session]
            if not self._streams:
                self._idle.set()


def _reason(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    return os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "the connection failed"
