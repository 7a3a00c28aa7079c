"""What happens, as a stream for `watch`: changes to the registry, refusals, and the log."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

from otbr_srpl.service.views import short_name
from otbr_srpl.srp.model import Change, Host
from otbr_srpl.system.text import printable

Listener = Callable[[dict[str, Any]], None]


class Events(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._listeners: list[Listener] = []

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def host_changed(self, change: Change) -> None:
        if self._listeners:
            self._publish(kind_of(change), short_name(change.name), _detail(change))

    def emit(self, record: logging.LogRecord) -> None:
        if self._listeners:
            kind = "refused" if hasattr(record, "refused_host") else record.levelname.lower()
            self._publish(kind, getattr(record, "refused_host", None), printable(record.getMessage()))

    def _publish(self, kind: str, host: str | None, detail: str) -> None:
        for listener in self._listeners:
            listener({"time": round(time.time(), 3), "kind": kind, "host": host, "detail": detail})


def kind_of(change: Change) -> str:
    old, new = change.old, change.new
    if new and new.active:
        if not (old and old.active):
            return "registered"
        return "renewed" if _records(old) == _records(new) else "changed"
    if change.cause in ("expired", "forgotten"):
        return "released" if change.cause == "expired" and not (old and old.active) else change.cause
    return "removed"


def _records(host: Host) -> object:
    return host.addresses, {service.description for service in host.services}


def _detail(change: Change) -> str:
    host = change.new
    if host is None:
        return "the name is free"
    services = ", ".join(short_name(service.description.name) for service in host.services) or "no services"
    state = f"{', '.join(map(str, host.addresses))}; {services}" if host.active else "the name is still held"
    if change.cause not in ("update", "replicated"):
        return state
    return f"{state}; {'through' if host.replicated else 'from'} {printable(host.source)}"
