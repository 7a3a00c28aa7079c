"""Bounds on what strangers can make the service do or remember."""

from typing import TypeVar

_K = TypeVar("_K")
_V = TypeVar("_V")


class TokenBucket:
    """Allows `burst` events at once, and `rate` a second after that."""

    __slots__ = ("_burst", "_rate", "_tokens", "_updated")

    def __init__(self, rate: float, burst: float, now: float) -> None:
        self._rate = rate
        self._burst = burst
        self._tokens = burst
        self._updated = now

    def take(self, now: float) -> bool:
        self._tokens = min(self._burst, self._tokens + (now - self._updated) * self._rate)
        self._updated = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


def remember(table: dict[_K, _V], key: _K, value: _V, limit: int) -> None:
    """Put `key` last in `table`, and drop the longest untouched entry if there are more than `limit`."""
    table.pop(key, None)
    table[key] = value
    if len(table) > limit:
        del table[next(iter(table))]
