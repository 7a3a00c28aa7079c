"""The UDP listener."""

import asyncio
import functools
import operator
import socket
from collections.abc import Callable
from typing import Any

from otbr_srpl.srp.model import Address
from otbr_srpl.srp.transport import Handler, Request, to_address

_IP_PKTINFO = 8  # Not in Python 3.11's socket module.
_SO_RCVBUFFORCE = 33
_RECEIVE_BUFFER = 2 << 20  # A whole mesh registers at once after a power cut.
_BATCH = 32  # Datagrams read before timers and partners get their turn.

Gather = Callable[[Callable[[], None]], None]  # See `Store.gather`.


class UdpListener:
    """Answers from the address that was written to, whatever the kernel would choose.

    Clients connect their sockets and drop answers from elsewhere. asyncio's datagram transport cannot
    set a source address, so the socket is read directly. Each round of reading is run by `gather`.
    """

    def __init__(self, bound: socket.socket, handler: Handler, gather: Gather = operator.call) -> None:
        self._socket = bound
        self._handler = handler
        self._port: int = bound.getsockname()[1]
        self._ipv6 = bound.family == socket.AF_INET6
        if self._ipv6:
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            bound.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        try:
            bound.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
        except PermissionError:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        asyncio.get_running_loop().add_reader(bound, gather, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                wire, ((level, kind, info), *_), _, peer = self._socket.recvmsg(65535, 64)
            except OSError:
                return
            destination, reply_info = _read_packet_info(info, self._ipv6)
            if destination is None:
                continue
            source_index = peer[3] if self._ipv6 else 0
            respond = functools.partial(self._send, [(level, kind, reply_info)], peer)
            self._handler(
                Request(wire, "udp", to_address(peer[0]), source_index, destination, self._port, respond)
            )

    def _send(self, control: list[tuple[int, int, bytes]], peer: Any, reply: bytes | None) -> None:
        if reply is None:
            return
        try:
            self._socket.sendmsg([reply], control, 0, peer)
        except OSError:
            return  # As good as lost on the way: the client retries.


@functools.lru_cache(maxsize=64)
def _read_packet_info(info: bytes, ipv6: bool) -> tuple[Address | None, bytes]:
    """The address that was written to, None if it is a group's, and the packet info for the answer."""
    any_interface = bytes(4)
    if ipv6:  # in6_pktinfo: address, interface.
        destination = to_address(info[:16])
        reply_info = info[:16] + any_interface
        if destination.is_link_local:
            reply_info = info
    else:  # in_pktinfo: interface, local address, destination in the header.
        destination = to_address(info[8:12])
        reply_info = any_interface + info[4:]
    if destination.is_multicast:
        return None, reply_info
    return destination, reply_info
