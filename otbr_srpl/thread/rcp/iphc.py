"""IPv6 header compression (RFC 6282)."""

from collections.abc import Mapping
from ipaddress import IPv6Network
from typing import NamedTuple

from otbr_srpl.thread.packet import ip6
from otbr_srpl.thread.packet.packing import Cursor, PacketError
from otbr_srpl.thread.rcp.mac import Addressing

Contexts = Mapping[int, IPv6Network]  # By context ID. Context 0 is the mesh-local prefix.

_DISPATCH = 0b011
_NEXT_COMPRESSED = 0x04
_CONTEXT_IDS = 0x80
_MULTICAST = 0x08
_STATEFUL = 0x04  # In an address's three bits, above its two of mode.
_HOP_LIMITS = (0, 1, 64, 255)
_TRAFFIC_SIZES = (4, 3, 1, 0)
_NHC_UDP = 0xF0
_NHC_HOP_BY_HOP = 0xE0
_NHC_NEXT_COMPRESSED = 0x01
_NO_TRAFFIC_CLASS = 3 << 3
# An address's mode: how much of a unicast one is in line.
_WHOLE, _INTERFACE_ID, _SHORT_ADDRESS, _ELIDED = range(4)


class _Compressed(NamedTuple):
    """An address, as it is sent."""

    context_id: int
    bits: int  # In the header.
    inline: bytes


class _UdpFields(NamedTuple):
    source_port: int
    destination_port: int
    checksum: int


def compress(packet: ip6.Packet, link: Addressing, contexts: Contexts) -> tuple[bytes, int]:
    """The compressed headers, and how many bytes of the packet they stand for."""
    source = _compress_unicast(packet.source.packed, link.source, contexts)
    if packet.destination.is_multicast:
        destination = _compress_multicast(packet.destination.packed)
    else:
        destination = _compress_unicast(packet.destination.packed, link.destination, contexts)
    first = _DISPATCH << 5 | _NO_TRAFFIC_CLASS
    second = source.bits << 4 | destination.bits
    inline = b""
    if source.context_id or destination.context_id:
        second |= _CONTEXT_IDS
        inline += bytes([source.context_id << 4 | destination.context_id])
    if packet.protocol == ip6.UDP:
        first |= _NEXT_COMPRESSED
        udp, covered = _compress_udp(packet.payload), ip6.HEADER.size + ip6.UDP_HEADER.size
    else:
        inline += bytes([packet.protocol])
        udp, covered = b"", ip6.HEADER.size
    if packet.hop_limit in _HOP_LIMITS[1:]:
        first |= _HOP_LIMITS.index(packet.hop_limit)
    else:
        inline += bytes([packet.hop_limit])
    return bytes([first, second]) + inline + source.inline + destination.inline + udp, covered


def _compress_unicast(address: bytes, mac_address: bytes, contexts: Contexts) -> _Compressed:
    prefix, identifier = address[:8], address[8:]
    if identifier == ip6.interface_id(mac_address):
        mode, inline = _ELIDED, b""
    elif identifier == ip6.interface_id(identifier[6:]):
        mode, inline = _SHORT_ADDRESS, identifier[6:]
    else:
        mode, inline = _INTERFACE_ID, identifier
    if prefix == ip6.LINK_LOCAL_PREFIX:
        return _Compressed(context_id=0, bits=mode, inline=inline)
    for context_id, network in contexts.items():
        if network.prefixlen == 64 and network.network_address.packed.startswith(prefix):
            return _Compressed(context_id, _STATEFUL | mode, inline)
    return _Compressed(context_id=0, bits=_WHOLE, inline=address)


def _compress_multicast(address: bytes) -> _Compressed:
    if address.startswith(b"\xff\x02" + bytes(13)):
        return _Compressed(context_id=0, bits=_MULTICAST | 3, inline=address[15:])
    return _Compressed(context_id=0, bits=_MULTICAST, inline=address)


def _compress_udp(udp: bytes) -> bytes:
    checksum = udp[6:8]
    if udp[0] == udp[2] == 0xF0 and udp[1] >> 4 == udp[3] >> 4 == 0xB:
        return bytes([_NHC_UDP | 3, (udp[1] & 0x0F) << 4 | udp[3] & 0x0F]) + checksum
    return bytes([_NHC_UDP]) + udp[:4] + checksum


def decompress(data: bytes, link: Addressing, contexts: Contexts, size: int | None = None) -> bytes:
    """The IPv6 packet in `data`; or its beginning, if `data` is the first fragment of `size` bytes."""
    cursor = Cursor(data)
    first, second = cursor.take(2)
    if first >> 5 != _DISPATCH:
        raise PacketError("not a compressed IPv6 header")
    context_ids = cursor.number() if second & _CONTEXT_IDS else 0
    cursor.take(_TRAFFIC_SIZES[first >> 3 & 3])  # An end point has no use for class and flow label.
    protocol = None if first & _NEXT_COMPRESSED else cursor.number()
    hop_limit = _HOP_LIMITS[first & 3] or cursor.number()
    source = _read_unicast(cursor, second >> 4 & 7, link.source, contexts.get(context_ids >> 4))
    context = contexts.get(context_ids & 0x0F)
    if second & _MULTICAST:
        destination = _read_multicast(cursor, second & 7, context)
    else:
        destination = _read_unicast(cursor, second & 7, link.destination, context)

    options, udp = b"", None
    if protocol is None:
        protocol, options, udp = _read_next_headers(cursor)
    present = len(options) + cursor.remaining
    if udp:
        present += ip6.UDP_HEADER.size
    length = present if size is None else size - ip6.HEADER.size
    if not present <= length <= ip6.MTU - ip6.HEADER.size:
        raise PacketError("the packet's size is wrong")
    headers = ip6.HEADER.pack(6 << 28, length, protocol, hop_limit, source, destination) + options
    if udp:
        headers += ip6.UDP_HEADER.pack(
            udp.source_port, udp.destination_port, length - len(options), udp.checksum
        )
    return headers + cursor.rest()


def _read_unicast(cursor: Cursor, bits: int, mac_address: bytes, context: IPv6Network | None) -> bytes:
    mode = bits & 3
    if mode == _WHOLE:
        return bytes(16) if bits & _STATEFUL else cursor.take(16)
    if mode == _INTERFACE_ID:
        identifier = cursor.take(8)
    elif mode == _SHORT_ADDRESS:
        identifier = ip6.interface_id(cursor.take(2))
    else:
        identifier = ip6.interface_id(mac_address)
    if not bits & _STATEFUL:
        return ip6.LINK_LOCAL_PREFIX + identifier
    if context is None:
        raise PacketError("the compression context is unknown")
    return (int(context.network_address) | int.from_bytes(identifier) & int(context.hostmask)).to_bytes(16)


def _read_multicast(cursor: Cursor, bits: int, context: IPv6Network | None) -> bytes:
    if bits == 0:
        return cursor.take(16)
    if bits == 3:
        return b"\xff\x02" + cursor.take(1).rjust(14, b"\0")
    if bits in (1, 2):
        return b"\xff" + cursor.take(1) + cursor.take(5 if bits == 1 else 3).rjust(14, b"\0")
    if bits != _STATEFUL or context is None:
        raise PacketError("the multicast address cannot be restored")
    prefix = bytes([context.prefixlen]) + context.network_address.packed[:8]  # RFC 3306.
    return b"\xff" + cursor.take(2) + prefix + cursor.take(4)


def _read_next_headers(cursor: Cursor) -> tuple[int, bytes, _UdpFields | None]:
    """The first one's protocol, the hop-by-hop options, and the UDP header if that is compressed too."""
    nhc = cursor.number()
    if nhc == _NHC_HOP_BY_HOP:
        return ip6.HOP_BY_HOP, _read_options(cursor, next_header=cursor.number()), None
    if nhc == _NHC_HOP_BY_HOP | _NHC_NEXT_COMPRESSED:
        options = _read_options(cursor, next_header=ip6.UDP)
        return ip6.HOP_BY_HOP, options, _read_udp(cursor, cursor.number())
    return ip6.UDP, b"", _read_udp(cursor, nhc)


def _read_options(cursor: Cursor, next_header: int) -> bytes:
    options = cursor.take(cursor.number())
    options += bytes(-(len(options) + 2) % 8)  # The sender may leave out the padding (section 4.2).
    return bytes([next_header, len(options) // 8]) + options


def _read_udp(cursor: Cursor, nhc: int) -> _UdpFields:
    """Thread never leaves the checksum out."""
    if nhc & 0xFC != _NHC_UDP:
        raise PacketError("the next header's compression is not supported")
    if nhc & 3 == 3:
        both = cursor.number()
        return _UdpFields(0xF0B0 | both >> 4, 0xF0B0 | both & 0x0F, cursor.number(2))
    source = 0xF000 | cursor.number() if nhc & 2 else cursor.number(2)
    destination = 0xF000 | cursor.number() if nhc & 1 else cursor.number(2)
    return _UdpFields(source, destination, cursor.number(2))
