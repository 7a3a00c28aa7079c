"""HDLC-lite framing. pyspinel encodes; its decoder blocks, so this one takes bytes as they come."""

from spinel.hdlc import HDLC_ESCAPE, HDLC_FCS_GOOD, HDLC_FCS_INIT, HDLC_FLAG, Hdlc

# OpenThread's largest frame holds an IPv6 packet of 1,280 bytes and its metadata; each byte may be escaped.
MAX_ESCAPED_SIZE = 4096

_FLAG = bytes([HDLC_FLAG])
_ESCAPE = bytes([HDLC_ESCAPE])
_HDLC = Hdlc(None)


def encode(frame: bytes) -> bytes:
    return bytes(_HDLC.encode(frame))


class Decoder:
    """Finds the frames in a stream. Noise costs at most the frame that it touches."""

    def __init__(self) -> None:
        self.errors = 0
        self._partial = b""

    def feed(self, data: bytes) -> list[bytes]:
        *pieces, rest = (self._partial + data).split(_FLAG)
        # One byte more than a frame may have is enough to reject it when its end arrives.
        self._partial = rest[: MAX_ESCAPED_SIZE + 1]
        frames = []
        for piece in filter(None, pieces):
            if frame := _unwrap(piece):
                frames.append(frame)
            else:
                self.errors += 1
        return frames


def _unwrap(piece: bytes) -> bytes | None:
    if len(piece) > MAX_ESCAPED_SIZE:
        return None
    first, *escaped = piece.split(_ESCAPE)
    if not all(escaped):
        return None
    body = first + b"".join(bytes([part[0] ^ 0x20]) + part[1:] for part in escaped)
    fcs, table = HDLC_FCS_INIT, _HDLC.fcstab
    for byte in body:
        fcs = (fcs >> 8) ^ table[(fcs ^ byte) & 0xFF]
    return body[:-2] if fcs == HDLC_FCS_GOOD else None
