"""What every listener hands on: one DNS message, where it came from, and the way back."""

import functools
import socket
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address
from typing import Literal, NamedTuple

from otbr_srpl.srp.model import Address

Transport = Literal["udp", "tcp", "tls", "mesh"]


class Request(NamedTuple):
    wire: bytes
    transport: Transport
    source: Address
    source_index: int  # The interface of a link-local source, else 0.
    destination: Address
    destination_port: int
    respond: Callable[[bytes | None], None]  # To be called once. None sends nothing.


Handler = Callable[[Request], None]


@functools.lru_cache(maxsize=1024)
def to_address(value: str | bytes) -> Address:
    """A socket's address without its scope, and IPv4 as IPv4 even from a dual-stack socket."""
    address = ip_address(value.partition("%")[0] if isinstance(value, str) else value)
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def bind(host: str, port: int, kind: socket.SocketKind) -> socket.socket:
    """A non-blocking socket. `::` takes IPv4 as well, or IPv4 alone where the kernel has no IPv6."""
    if host == "::" and not _has_ipv6():
        host = "0.0.0.0"
    family, _, _, _, address = socket.getaddrinfo(host, port, type=kind, flags=socket.AI_NUMERICHOST)[0]
    bound = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    try:
        if family == socket.AF_INET6:
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
        if kind == socket.SOCK_STREAM:
            bound.listen(
                128
            )  # Without TCP_FASTOPEN, so no data is taken before the handshake (RFC 9665 6.1).
    except OSError:
        bound.close()
        raise
    return bound


def _has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True
