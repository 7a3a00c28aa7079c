"""Text for people."""


def printable(text: str) -> str:
    """`text` with control and invisible characters escaped, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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
