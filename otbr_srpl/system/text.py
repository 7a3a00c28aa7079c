"""Text for and from people."""

import codecs
from ipaddress import ip_address


def printable(text: str) -> str:
    """`text` with control and invisible characters escaped, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def decode_text(data: bytes) -> str:
    """Text as editors save it: UTF-8, or UTF-16 from Windows, with any kind of line end."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:  # UTF-16 without its mark.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def duration(seconds: float) -> str:
    """A length of time in its two largest units, such as `1h 59m`."""
    rest = max(0, round(seconds))
    for size, unit, smaller, small_unit in ((86400, "d", 3600, "h"), (3600, "h", 60, "m"), (60, "m", 1, "s")):
        if rest >= size:
            minor = rest % size // smaller
            return f"{rest // size}{unit}" + (f" {minor}{small_unit}" if minor else "")
    return f"{rest}s"


def endpoint(address: object, port: int) -> str:
    """An address and port as users write them."""
    return f"[{address}]:{port}" if ":" in str(address) else f"{address}:{port}"


def parse_endpoint(text: str) -> tuple[str, int]:
    """The address and port of `127.0.0.1:5300`, `[::]:53535` or `[fe80::1%eth0]:53`."""
    address, _, port = text.strip().rpartition(":")
    bracketed = address.startswith("[") and address.endswith("]")
    address = address[1:-1] if bracketed else address
    try:
        if (ip_address(address).version == 6) == bracketed and port.isdecimal() and int(port) <= 65535:
            return address, int(port)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not ADDRESS:PORT, such as 127.0.0.1:5300 or [::]:53535")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
