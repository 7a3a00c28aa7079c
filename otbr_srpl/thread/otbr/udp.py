"""UDP on the agent's Thread interface."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import socket
import struct
from collections.abc import Callable
from ipaddress import IPv6Address

from otbr_srpl.system import _shortage
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import Datagram, LinkError

_PKTINFO = struct.Struct("=16sI")
_BATCH = 32  # Datagrams read in one turn of the event loop.
_RECEIVE_BUFFER = 1 << 20  # After a power cut every device writes at once.


class MeshSocket:
    """One port. It is not bound to the interface, which the agent makes anew at each start."""

    def __init__(self, interface: str, port: int, received: Callable[[Datagram], None]) -> None:
        self.port = port
        self._interface = interface
        self._received = received
        self._loop = asyncio.get_running_loop()
        with contextlib.ExitStack() as stack:
            try:
                self._socket = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
                self._socket.setblocking(False)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
                self._socket.bind(("::", port))
            except OSError as error:
                cause = f"cannot listen on UDP port {port} ({error.strerror})"
                raise LinkError(Problem(cause, "set thread.port to a free one")) from None
            stack.pop_all()
        self._loop.add_reader(self._socket, self._read)

    def send(self, datagram: Datagram) -> None:
        # Mesh-local addresses are deprecated on the interface, so the kernel would pick another source.
        with contextlib.suppress(OSError):  # The client asks again.
            index = _shortage.if_nametoindex(self._interface)
            source = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _PKTINFO.pack(datagram.source.packed, index))
            destination = (_to_text(datagram.destination), datagram.destination_port, 0, index)
            self._socket.sendmsg([datagram.payload], [source], 0, destination)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                payload, controls, _, sender = self._socket.recvmsg(65535, socket.CMSG_SPACE(_PKTINFO.size))
                destination, index = _PKTINFO.unpack(controls[0][2])
                from_mesh = _shortage.if_indextoname(index) == self._interface
            except OSError:
                return
            if from_mesh:
                source = _from_text(sender[0])
                self._received(Datagram(source, sender[1], IPv6Address(destination), self.port, payload))


def _to_text(address: IPv6Address) -> str:
    """The C library converts addresses in a fraction of the time that `ipaddress` takes."""
    return socket.inet_ntop(socket.AF_INET6, address.packed)


def _from_text(text: str) -> IPv6Address:
    without_scope = text.partition("%")[0]
    return IPv6Address(socket.inet_pton(socket.AF_INET6, without_scope))


def is_local(address: IPv6Address) -> bool:
    """Whether this host takes packets for `address`."""
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind((str(address), 0))
    except OSError as error:
        return error.errno != errno.EADDRNOTAVAIL
    return True
