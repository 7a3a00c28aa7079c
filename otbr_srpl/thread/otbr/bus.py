"""Reading otbr-agent's properties over D-Bus. Nothing is changed this way, so the policy can forbid it."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

from dbus_next.aio.message_bus import MessageBus
from dbus_next.constants import BusType, MessageType
from dbus_next.errors import AuthError, DBusError, InvalidAddressError
from dbus_next.message import Message

from otbr_srpl.system.text import printable
from otbr_srpl.thread.link import LinkError

TIMEOUT = 10.0

_INTERFACE = "io.openthread.BorderRouter"
_PROPERTIES = "org.freedesktop.DBus.Properties"
_DAEMON = "org.freedesktop.DBus"
_ERRORS = "org.freedesktop.DBus.Error."
_ABSENT = tuple(_ERRORS + name for name in ("ServiceUnknown", "NameHasNoOwner", "NoReply", "UnknownObject"))
_BUS_FAULTS = (OSError, EOFError, AuthError, DBusError, InvalidAddressError)

_T = TypeVar("_T")


class AgentBus:
    """`changed` is called when the agent comes or goes, changes its role or dataset, or the bus is lost."""

    def __init__(self, interface: str, changed: Callable[[], None]) -> None:
        self.owner: str | None = None  # The bus name of the agent that last answered; new at each start.
        self._interface = interface
        self._name = f"{_INTERFACE}.{interface}"
        self._path = f"/io/openthread/BorderRouter/{interface}"
        self._changed = changed
        self._bus: MessageBus | None = None
        self._lost: asyncio.Future[Any] | None = None
        self._connections = 0  # A bus that restarts hands out the same names again.

    async def get(self, name: str, kind: type[_T]) -> _T | None:
        """A property, or None if the agent has none to give. Raises `LinkError` if it cannot be asked."""
        request = Message(self._name, self._path, _PROPERTIES, "Get", signature="ss", body=[_INTERFACE, name])
        reply = await self._call(request)
        if reply.message_type == MessageType.ERROR and not reply.error_name.startswith("io.openthread.Error"):
            raise LinkError(self._explain(reply.error_name))
        self.owner = f"{self._connections}{reply.sender}"
        value = reply.body[0].value if reply.signature == "v" else None
        return value if isinstance(value, kind) else None

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if self._lost:  # The library never ends it for a connection that did not come up.
            self._lost.cancel()
        if bus:
            with contextlib.suppress(OSError):
                bus.disconnect()  # type: ignore[no-untyped-call]

    async def _call(self, message: Message) -> Message:
        try:
            async with asyncio.timeout(TIMEOUT):
                if self._bus is None or not self._bus.connected:
                    await self._connect()
                return await self._exchange(message)
        except TimeoutError:
            self.close()  # The library would keep the unanswered call for ever.
            raise LinkError("otbr-agent does not answer on D-Bus; restart it") from None
        except _BUS_FAULTS as error:
            self.close()
            reason = getattr(error, "strerror", None) or "the connection failed"
            raise LinkError(f"cannot reach otbr-agent over the system D-Bus ({reason}); start dbus") from None

    async def _exchange(self, message: Message) -> Message:
        assert self._bus is not None
        reply = await self._bus.call(message)
        if reply is None:
            raise EOFError
        return reply

    async def _connect(self) -> None:
        self.close()
        self._connections += 1
        self._bus = bus = MessageBus(bus_type=BusType.SYSTEM)
        self._lost = asyncio.ensure_future(bus.wait_for_disconnect())  # type: ignore[no-untyped-call]
        self._lost.add_done_callback(self._disconnected)
        await bus.connect()
        bus.add_message_handler(self._message)
        for rule in (
            f"sender='{_DAEMON}',member='NameOwnerChanged',arg0='{self._name}'",
            f"sender='{self._name}',path='{self._path}',member='PropertiesChanged'",
        ):
            body = [f"type='signal',{rule}"]
            await self._exchange(
                Message(_DAEMON, "/org/freedesktop/DBus", _DAEMON, "AddMatch", signature="s", body=body)
            )

    def _disconnected(self, lost: asyncio.Future[Any]) -> None:
        if not lost.cancelled():
            lost.exception()  # Whatever it was, the next call connects again.
        if lost is self._lost and self._bus:
            self._changed()

    def _message(self, message: Message) -> None:
        if message.message_type == MessageType.SIGNAL and message.member != "NameAcquired":
            self._changed()

    def _explain(self, error: str) -> str:
        if error in _ABSENT:
            return (
                f"otbr-agent is not on the system D-Bus for {self._interface}; start it, and check that it"
                " was built with OTBR_DBUS and that thread.agent_interface names its interface"
            )
        if error == _ERRORS + "AccessDenied":
            return (
                "D-Bus does not let this user read otbr-agent's properties; install the policy that the"
                " Debian package has, or run as root"
            )
        return f"otbr-agent answers on D-Bus with {printable(error)}; restart it"
