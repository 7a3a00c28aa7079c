"""The timer that ends leases."""

import asyncio

from otbr_srpl.srp.registry import Registry


class Expiry:
    """One timer for the earliest lease. A renewal only moves leases later, so it leaves the timer alone."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        registry.subscribe(lambda change: self._arm(), renewals=False)
        self._arm()

    def _arm(self) -> None:
        when = self._registry.next_expiry()
        if when is not None and (self._timer is None or when < self._timer.when()):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(when, self._fire)

    def _fire(self) -> None:
        self._registry.expire(self._loop.time())
        self._timer = None
        self._arm()
