"""A connection to the system's D-Bus. Importing it loads dbus-next, which is slow."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from dbus_next.aio.message_bus import MessageBus
from dbus_next.constants import BusType, MessageType
from dbus_next.errors import AuthError, DBusError, InvalidAddressError
from dbus_next.message import Message

from otbr_srpl.mdns.errors import BusLost, CallRefused

_TIMEOUT = 30.0
_NO_ANSWER = tuple(
    f"org.freedesktop.DBus.Error.{name}" for name in ("NoReply", "ServiceUnknown", "Disconnected", "Timeout")
)


class _Bus(MessageBus):
    def send(self, msg: Message) -> Any:
        # dbus-next drops this future, and asyncio would report a failed write as an unhandled exception.
        future = super().send(msg)
        future.add_done_callback(lambda done: done.cancelled() or done.exception())
        return future


class Connection:
    """`on_signal` gets each signal's path, name and arguments; `on_loss` is called when the bus goes."""

    def __init__(self, on_signal: Callable[[str, str, list[Any]], None], on_loss: Callable[[], None]) -> None:
        self._on_signal = on_signal
        self._on_loss = on_loss
        self._bus: Any = None

    async def open(self) -> None:
        try:
            self._bus = _Bus(bus_type=BusType.SYSTEM)
            self._bus._disconnect_future.add_done_callback(self._disconnected)
            async with asyncio.timeout(_TIMEOUT):
                await self._bus.connect()
        except (OSError, EOFError, AuthError, DBusError, InvalidAddressError) as error:
            raise BusLost(f"cannot reach D-Bus ({error or 'no answer'})") from None
        self._bus.add_message_handler(self._message)

    async def call(self, to: str, path: str, method: str, signature: str = "", *body: Any) -> list[Any]:
        """`method` is the interface and the member."""
        if self._bus is None or not self._bus.connected:
            raise BusLost("D-Bus has closed the connection")
        interface, _, member = method.rpartition(".")
        request = Message(to, path, interface, member, signature=signature, body=list(body))
        try:
            async with asyncio.timeout(_TIMEOUT):
                reply = await self._bus.call(request)
        except (OSError, EOFError):
            reply = None
        if reply is None or reply.error_name in _NO_ANSWER:
            raise BusLost(f"{member} got no answer")
        if reply.message_type is MessageType.ERROR:
            raise CallRefused(reply.error_name.rpartition(".")[2])
        return list(reply.body)

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus is not None:  # `disconnect` would leave the socket open, and log if the bus has gone.
            bus._finalize(None)
            with contextlib.suppress(OSError):
                bus._stream.close()
            bus._sock.close()

    def _message(self, message: Message) -> None:
        if message.message_type is MessageType.SIGNAL:  # Through the loop: dbus-next swallows exceptions.
            asyncio.get_running_loop().call_soon(self._on_signal, message.path, message.member, message.body)

    def _disconnected(self, future: asyncio.Future[None]) -> None:
        if not future.cancelled():
            future.exception()
        if self._bus is not None:
            self._on_loss()
