"""Refused updates: one line in the log for each, and a short memory for `show`."""

import logging
from collections import Counter, deque
from typing import Any, NamedTuple

from otbr_srpl.service.views import short_name
from otbr_srpl.system.bounds import TokenBucket, remember
from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.name import Name

_REMEMBERED_HOSTS = 256
_PER_HOST = 5

_log = logging.getLogger(__name__)


class Refusal(NamedTuple):
    time: float
    source: str
    rcode: Rcode
    rule: str

    def view(self, now: float) -> dict[str, Any]:
        age = round(now - self.time)
        return {"age": age, "source": self.source, "rcode": self.rcode.name, "rule": self.rule}


class Refusals:
    def __init__(self, lines_per_minute: int, now: float) -> None:
        self.counts: Counter[str] = Counter()  # By RCODE.
        self.by_host: dict[Name, deque[Refusal]] = {}  # The host that was refused last comes last.
        self._lines = TokenBucket(lines_per_minute / 60, lines_per_minute, now)
        self._unlogged = 0

    def update_refused(self, host: Name | None, refusal: Refusal) -> None:
        now, source, rcode, rule = refusal
        self.counts[rcode.name] += 1
        if host:
            history = self.by_host.get(host) or deque(maxlen=_PER_HOST)
            history.append(refusal)
            remember(self.by_host, host, history, _REMEMBERED_HOSTS)
        self.warn(f"{rcode.name} to {source} for {host or 'an unknown host'}: {rule}", now, host)

    def find(self, name: Name | None, address: str) -> Name | None:
        """A refused host by its name, or the latest one that wrote from `address`."""
        if name in self.by_host:
            return name
        prefix = address.strip().lower() + " "
        return next(
            (h for h, seen in reversed(self.by_host.items()) if seen[-1].source.startswith(prefix)), None
        )

    def warn(self, line: str, now: float, host: Name | None = None) -> None:
        """Log a line that a stranger caused, unless there have been too many."""
        if not self._lines.take(now):
            self._unlogged += 1
            return
        if self._unlogged:
            line += f" ({self._unlogged} more refusals were not logged; see [srp] max_log_lines)"
            self._unlogged = 0
        _log.warning("%s", line, extra={"refused_host": short_name(host) if host else None})
