"""Serial number arithmetic (RFC 1982)."""


def serial_greater(a: int, b: int, bits: int) -> bool:
    """Whether `a` comes after `b`. Of two numbers exactly half the range apart, neither does."""
    return 0 < (a - b) % (1 << bits) < 1 << (bits - 1)
