"""The copies joined to the clock, the store and those who follow them."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from ipaddress import IPv6Network

from otbr_srpl.mdns._copied import CopiedHost, CopyCause
from otbr_srpl.mdns._copies import SURVEY_INTERVAL, Copy
from otbr_srpl.mdns._others import Others, Witness
from otbr_srpl.mdns._stored_copies import copies_to_stored, restore_copies
from otbr_srpl.mdns.engine import Engine
from otbr_srpl.mdns.found import FoundService
from otbr_srpl.mdns.own import service_type_name
from otbr_srpl.mdns.status import CopyCounts
from otbr_srpl.system.bounds import remember
from otbr_srpl.system.lan import Address, Lan
from otbr_srpl.wire.name import Name, bytes_text

CopyListener = Callable[[CopiedHost | None, CopiedHost | None, CopyCause], None]

_BORDER_AGENT = service_type_name("_meshcop._udp")
_GATHER = 0.05  # A device's records come in several packets, and over both versions of IP.
_STORE_DELAY = 2.0
_MAX_ROUTER_NAMES = 256

_log = logging.getLogger(__name__)


class Copying:
    """`wake` has the engine polled."""

    def __init__(self, engine: Engine, lan: Lan, wake: Callable[[], None]) -> None:
        self._engine = engine
        self._cover = engine.cover
        self._copies = engine.cover.copies
        self._lan = lan
        self._wake = wake
        self._loop = asyncio.get_running_loop()
        self._witness = Witness(self._cover, self._loop.time())
        self._extended_pan_id: bytes | None = None
        self._border_agents: list[FoundService] | None = None  # None until they are browsed for.
        self._router_names: dict[Address, str] = {}
        self._listeners: list[CopyListener] = []
        self._told: dict[Name, CopiedHost] = {}
        self._changes: dict[Name, CopyCause] = {}
        self._store: Callable[[bytes | None], None] = lambda stored: None
        self._store_timer: asyncio.TimerHandle | None = None
        self._cover.on_change = self._changed

    def keep(self, stored: bytes | None, store: Callable[[bytes | None], None]) -> None:
        """Have the copies outlast a restart. `stored` is what `store` was last given."""
        self._store = store
        if stored is None:
            return
        try:
            restore_copies(stored, self._copies, self._loop.time(), time.time())
        except ValueError as error:
            _log.warning("the stored copies of other routers' devices cannot be read (%s)", error)
        self._told = {host.name: host for host in self.hosts()}
        self._store_in(_STORE_DELAY)

    def close(self) -> None:
        self._write()
        if self._store_timer:
            self._store_timer.cancel()

    def set_mesh(self, extended_pan_id: bytes | None, prefixes: Collection[IPv6Network]) -> None:
        """`prefixes` are those from which the mesh's devices have their routable addresses."""
        self._extended_pan_id = extended_pan_id
        if not set(prefixes) <= set(self._copies.prefixes):
            self._cover.look_again(self._loop.time())
        self._copies.prefixes = prefixes
        self._wake()

    def follow_displacement(self, is_displaced: Callable[[bool], bool]) -> None:
        """A displaced registrar says goodbye for all. `is_displaced` is told whether it runs here."""
        self._cover.is_displaced = lambda router: is_displaced(self._lan.is_own(router))

    def note_traffic(self, now: float) -> None:
        self._witness.note_traffic(now)

    def others(self) -> Others:
        """Whether another border router of the mesh advertises on this LAN. The first call starts to look."""
        now = self._loop.time()
        if self._border_agents is None:
            self._border_agents = []
            self._witness = Witness(self._cover, now)
            self._engine.querier.browse(_BORDER_AGENT, self._browsed, now)
            self._wake()
        agents = filter(self._is_another_of_the_mesh, self._border_agents)
        heard_on = {interface for agent in agents for _, interface in agent.addresses}
        return self._witness.verdict({link.interface for link in self._engine.claims.links}, heard_on, now)

    def look_for_routers(self) -> None:
        """The mesh has a new border router, whose announcement may have been missed."""
        self._engine.querier.search_again(_BORDER_AGENT, self._loop.time())
        self._wake()

    def drop(self, name: Name, cause: CopyCause) -> None:
        self._copies.release(name, cause)

    def clear(self) -> None:
        for copy in self._copies:
            self.drop(copy.host.name, "expired")

    def hosts(self) -> list[CopiedHost]:
        return [self._view(copy) for copy in self._copies]

    def host(self, name: Name) -> CopiedHost | None:
        copy = self._copies.by_host.get(name.key)
        return self._view(copy) if copy else None

    def counts(self) -> CopyCounts:
        answering = sum(copy.silent_since is not None for copy in self._copies)
        return {"hosts": len(self._copies.by_host), "answering": answering}

    def subscribe(self, listener: CopyListener) -> None:
        self._listeners.append(listener)

    def _view(self, copy: Copy) -> CopiedHost:
        return copy.view(self._router_names.get(copy.router) or str(copy.router))

    def _browsed(self, found: list[FoundService]) -> None:
        self._border_agents = found
        for agent in found:
            for address, _ in agent.addresses:
                remember(self._router_names, address, bytes_text(agent.instance), _MAX_ROUTER_NAMES)

    def _is_another_of_the_mesh(self, agent: FoundService) -> bool:
        is_own = any(self._lan.is_own(address) for address, _ in agent.addresses)
        return not is_own and agent.txt.get("xp", b"") == self._extended_pan_id

    def _changed(self, copy: Copy, cause: CopyCause) -> None:
        if not self._changes:
            self._loop.call_later(_GATHER, self._tell)
        self._changes[copy.host.name] = cause

    def _tell(self) -> None:
        changes, self._changes = self._changes, {}
        silent: dict[str, int] = {}
        for name, cause in changes.items():
            old, new = self._told.pop(name, None), self.host(name)
            if new:
                self._told[name] = new
            if _timeless(old) == _timeless(new):
                continue
            if new and new.answering and old and not old.answering:
                silent[new.router] = silent.get(new.router, 0) + 1
            self._store_in(_STORE_DELAY)
            for listener in self._listeners:
                listener(old, new, cause)
        for router, count in silent.items():
            _log.info("%s is silent, so this router answers for its devices: %d", router, count)

    def _store_in(self, delay: float) -> None:
        when = self._loop.time() + delay
        if self._store_timer is None or when < self._store_timer.when():
            if self._store_timer:
                self._store_timer.cancel()
            self._store_timer = self._loop.call_at(when, self._write)

    def _write(self) -> None:
        if self._store_timer:
            self._store_timer.cancel()
        self._store_timer = None
        self._store(copies_to_stored(self._copies, self._loop.time(), time.time()))
        if self._copies.by_host:
            self._store_in(SURVEY_INTERVAL)  # For their ages.


def _timeless(host: CopiedHost | None) -> CopiedHost | None:
    return host and replace(host, heard=0.0, expires=0.0)
