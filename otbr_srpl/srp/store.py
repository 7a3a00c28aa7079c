"""The registry on disk. Changes are committed in groups, on a thread of their own."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import sqlite3
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

from otbr_srpl.srp._contents import Contents
from otbr_srpl.srp.claim import Claim
from otbr_srpl.srp.claim_format import claim_from_wire, claim_to_wire
from otbr_srpl.srp.database import FORMAT, Batch, DamagedError, Database, Row, StoreError
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Cause, Key
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.resume import Checkpoint, Moment, in_doubt, resume
from otbr_srpl.srp.timeline import Stamp
from otbr_srpl.srp.writer import Writer
from otbr_srpl.system import clock
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import Name, bytes_text

__all__ = ["STORE_FILE", "Store", "StoreError", "StoreStatus", "check"]

STORE_FILE = "registry.sqlite3"

CHECKPOINT_KEY = "clock"

_NAMED = 10  # Lost hosts in one sentence.
_CHECKPOINT_INTERVAL = 600.0  # A power cut makes leases longer by at most this, and the time spent off.
_RETRY_INTERVAL = 2.0
_UNHURRIED = 0.05  # How long changes that nobody waits for may gather.

_log = logging.getLogger(__name__)


class StoreStatus(TypedDict):
    path: str
    format: int
    healthy: bool
    set_aside: str | None
    problem: Problem | None
    lost_hosts: NotRequired[list[str]]  # To damage, and not back yet.
    lost_unnamed: NotRequired[bool]  # The damage may have taken more, whose names are gone too.


@dataclass(slots=True)
class _Commit:
    """What is on its way to the disk."""

    claims: dict[int, Claim | None]
    settings: dict[str, bytes | None]
    waiting: list[Callable[[bool], None]]  # To be told how it ends.
    whole: bool = False  # It replaces all that the file holds.


class Store:
    """Made with `open`. Nothing is written unless `run` is running, or until `close`."""

    def __init__(self, state_dir: Path, registry: Registry) -> None:
        self._database = Database(state_dir / STORE_FILE)
        self._registry = registry
        self._boot_id = clock.boot_id()
        self._checkpoint: Checkpoint
        self._checkpoint_is_stored = False
        self._checkpoint_jumps = 0  # The timeline's, when the checkpoint was made.
        self._settings: dict[str, bytes] = {}
        self._row_ids: dict[bytes, int] = {}  # By name and key.
        self._last_row_id = 0
        self._dirty: dict[int, Claim | None] = {}
        self._dirty_settings: dict[str, bytes | None] = {}
        self._damaged = False  # The file must be set aside, and everything written anew.
        self._aside: Path | None = None
        self._lost_hosts: list[str] = []
        self._lost_unnamed = False
        self._failure: str | None = None
        self._waiting: list[Callable[[bool], None]] = []  # For the next commit.
        self._under_way: _Commit | None = None
        self._listeners: list[Callable[[], None]] = []
        self._writer: Writer | None = None
        self._loop: asyncio.AbstractEventLoop | None = None  # While `run` is running.
        self._urgent = False  # The next commit is to begin as soon as it can.
        self._gathering = False  # `gather` will begin it.
        self._timer: asyncio.TimerHandle | None = None
        self._idle = asyncio.Event()
        self._idle.set()

    @classmethod
    def open(cls, state_dir: Path, registry: Registry) -> Store:
        """Restore the empty `registry` and follow it from now on. Raises `StoreError`."""
        store = cls(state_dir, registry)
        try:
            store._load()
        except BaseException:
            store._database.close()
            raise
        return store

    @property
    def healthy(self) -> bool:
        return self._failure is None

    @property
    def has_lost_hosts(self) -> bool:
        """Damage has taken registrations, or may have."""
        return self._lost_unnamed or bool(self._lost_hosts)

    def subscribe(self, listener: Callable[[], None]) -> None:
        """Call `listener` when `healthy` changes."""
        self._listeners.append(listener)

    def get(self, key: str) -> bytes | None:
        return self._settings.get(key)

    def set(self, key: str, value: bytes | None) -> None:
        if value == self._settings.get(key):
            return
        if value is None:
            del self._settings[key]
        else:
            self._settings[key] = value
        self._dirty_settings[key] = value
        self._commit_soon()

    def when_durable(self, callback: Callable[[bool], None]) -> None:
        """Call back with True once all changes so far are on the disk, or with False if that failed."""
        if self._dirty or self._dirty_settings:
            self._waiting.append(callback)
            self._commit_soon()
        elif self._under_way:
            self._under_way.waiting.append(callback)
        else:
            callback(self.healthy)

    def gather(self, work: Callable[[], None]) -> None:
        """Run `work`, and then begin one commit for all its updates. That saves a turn of the loop."""
        self._gathering = True
        try:
            work()
        finally:
            self._gathering = False
            self._commit_if_urgent()

    def status(self) -> StoreStatus:
        problem = None
        if self._failure:
            cause = f"cannot write {self._database.path}: {self._failure}"
            problem = Problem(cause, "updates get SERVFAIL until the disk has room and is writable")
        return {
            "path": str(self._database.path),
            "format": FORMAT,
            "healthy": self.healthy,
            "set_aside": str(self._aside) if self._aside else None,
            "problem": problem,
            "lost_hosts": self._still_lost(),
            "lost_unnamed": self._lost_unnamed,
        }

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            self._commit()
            await asyncio.Future()
        finally:
            self._loop = None
            if self._timer:
                self._timer.cancel()
                self._timer = None

    async def close(self) -> None:
        self._loop = None
        await self._idle.wait()
        self._checkpoint_is_stored = False
        self._commit()
        await self._idle.wait()
        await asyncio.to_thread(self._database.close)
        if self._writer:
            self._writer.close()
            self._writer = None

    def _moment(self) -> Moment:
        return Moment(self._boot_id, time.monotonic(), time.time() if clock.synchronised() else None)

    def _still_lost(self) -> list[str]:
        if self._lost_hosts:
            held = {bytes_text(host.name.first).lower() for host in self._registry.hosts.values()}
            self._lost_hosts = [name for name in self._lost_hosts if name.lower() not in held]
        return list(self._lost_hosts)

    def _load(self) -> None:
        moment = self._moment()
        try:
            contents = self._database.load() or Contents()
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot read {self._database.path}: {_reason(error)}") from None
        stored = self._resume(contents, moment)
        self._restore(stored, moment)
        if contents.damage:
            self._recover(contents)

    def _resume(self, contents: Contents, moment: Moment) -> list[tuple[int, Claim]]:
        """Set the clocks going from where the file left them. Returns its claims, with their rows' IDs."""
        first = resume(last_moment(contents), moment, self._registry.timeline)
        stored = []
        for row in contents.rows:
            written = min(row.written - first.base, moment.monotonic)
            try:
                claim = claim_from_wire(row.claim, written)
            except (WireError, UpdateError) as error:
                contents.damage = contents.damage or f"row {row.id} cannot be read: {error}"
                contents.note_lost(row.claim)
                continue
            if row.boot != first.boot:
                claim = in_doubt(claim)
            stored.append((row.id, claim))
        self._settings = {key: value for key, value in contents.settings.items() if key != CHECKPOINT_KEY}
        self._checkpoint = first
        return stored

    def _recover(self, contents: Contents) -> None:
        """Say what was lost, and write what is sound to a new file."""
        self._lost_hosts, self._lost_unnamed = contents.lost_hosts, contents.lost_unnamed
        self._note_damage(DamagedError(contents.damage))
        losses = describe_losses(self._lost_hosts, self._lost_unnamed)
        _log.warning("%s kept; %s", counted(len(self._registry.hosts), "host"), losses)
        with contextlib.suppress(OSError, sqlite3.Error, DamagedError):  # The first commit tries again.
            self._write(self._batch(self._everything()))
            self._damaged = False

    def _restore(self, stored: list[tuple[int, Claim]], moment: Moment) -> None:
        registry = self._registry
        for _, claim in stored:
            registry.merge(claim, moment.monotonic, "restored")
        for row_id, claim in stored:
            if registry.claim(claim.name, claim.key):
                self._row_ids[claim.name.key + claim.key.identity] = row_id
            else:
                self._dirty[row_id] = None
            self._last_row_id = max(self._last_row_id, row_id)
        registry.subscribe_claims(self._changed)

    def _changed(self, name: Name, key: Key, claim: Claim | None, cause: Cause) -> None:
        identity = name.key + key.identity
        row_id = self._row_ids.get(identity)
        if row_id is None:
            row_id = self._row_ids[identity] = self._last_row_id = self._last_row_id + 1
        if claim is None:
            del self._row_ids[identity]
        if cause in ("update", "forgotten"):
            self._commit_soon()
        elif not self._dirty and not self._under_way:
            self._commit_in(_UNHURRIED)
        self._dirty[row_id] = claim

    def _commit_soon(self) -> None:
        """After this turn of the loop, so that updates which arrive together share a sync."""
        if self._loop and not (self._gathering or self._urgent or self._under_way):
            self._loop.call_soon(self._commit_if_urgent)
        self._urgent = True

    def _commit_in(self, delay: float) -> None:
        if self._loop is None:
            return
        when = self._loop.time() + delay
        if self._timer is None or when < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(when, self._time_is_up)

    def _time_is_up(self) -> None:
        self._timer = None
        self._commit_soon()

    def _commit_if_urgent(self) -> None:
        if self._loop and self._urgent:
            self._commit()

    def _commit(self) -> None:
        if self._under_way:
            return
        commit = _Commit(self._dirty, self._dirty_settings, self._waiting)
        if self._damaged:
            commit = self._everything()
        job = functools.partial(self._write, self._batch(commit))
        self._dirty, self._dirty_settings, self._waiting = {}, {}, []
        self._urgent = False
        self._under_way = commit
        self._idle.clear()
        self._writer = self._writer or Writer()
        self._writer.start(job, self._committed)

    def _everything(self) -> _Commit:
        claims = {self._row_ids[c.name.key + c.key.identity]: c for c in self._registry.claims()}
        return _Commit(dict(claims), dict(self._settings), self._waiting, whole=True)

    def _committed(self, error: Exception | None) -> None:
        commit, self._under_way = self._under_way, None
        assert commit is not None
        self._idle.set()
        if error is None:
            self._succeeded(commit)
        else:
            self._failed(commit, error)
        self._plan_next_commit()

    def _succeeded(self, commit: _Commit) -> None:
        self._damaged = False
        if self._failure is not None:
            self._report(None)
        for callback in commit.waiting:
            callback(True)

    def _failed(self, commit: _Commit, error: Exception) -> None:
        self._take_back(commit, error)
        if isinstance(error, DamagedError) and not commit.whole:
            self._waiting = commit.waiting + self._waiting  # They are served by the new file.
            self._urgent = True
            return
        self._report(_reason(error))
        for callback in commit.waiting:
            callback(False)

    def _take_back(self, commit: _Commit, error: Exception) -> None:
        self._dirty = commit.claims | self._dirty
        self._dirty_settings = commit.settings | self._dirty_settings
        self._checkpoint_is_stored = False
        if isinstance(error, DamagedError):
            self._note_damage(error)
        elif not isinstance(error, OSError | sqlite3.Error | StoreError):
            raise error  # No disk explains it.

    def _plan_next_commit(self) -> None:
        if self._urgent:
            self._commit_if_urgent()
        elif not self.healthy:
            self._commit_in(_RETRY_INTERVAL)
        elif self._dirty:
            self._commit_in(_UNHURRIED)
        elif self._row_ids and self._timer is None:
            self._commit_in(_CHECKPOINT_INTERVAL)

    def _batch(self, commit: _Commit) -> Batch:
        now, point = time.monotonic(), self._checkpoint
        rows, deleted, settings = [], [], commit.settings
        for row_id, claim in commit.claims.items():
            if claim:
                rows.append(Row(row_id, point.boot, now + point.base, claim_to_wire(claim, now)))
            else:
                deleted.append(row_id)
        # A row tells when it was written. So rows alone need no checkpoint, which would double the pages.
        if commit.whole or deleted or not rows or self._checkpoint_is_due(now):
            self._checkpoint = point.at(self._moment(), self._registry.timeline)
            self._checkpoint_is_stored = True
            self._checkpoint_jumps = self._registry.timeline.jumps
            settings = {**settings, CHECKPOINT_KEY: self._checkpoint.to_wire()}
        return Batch(rows, deleted, settings, commit.whole)

    def _checkpoint_is_due(self, now: float) -> bool:
        return (
            not self._checkpoint_is_stored
            or self._checkpoint_jumps != self._registry.timeline.jumps
            or now > self._checkpoint.monotonic + _CHECKPOINT_INTERVAL
        )

    def _write(self, batch: Batch) -> None:
        if batch.whole and self._aside is None:
            self._aside = self._database.replace(batch)
            _log.warning("the damaged store is kept as %s, and a new one is written", self._aside)
        else:
            self._database.write(batch)

    def _note_damage(self, error: DamagedError) -> None:
        if not self._damaged:
            _log.error("%s is damaged: %s", self._database.path, error)
            self._damaged, self._aside = True, None

    def _report(self, failure: str | None) -> None:
        before, self._failure = self._failure, failure
        if (before is None) == (failure is None):
            return
        if failure:
            _log.error("%s", self.status()["problem"])
        else:
            _log.info("%s can be written again", self._database.path)
        for listener in self._listeners:
            listener()


def last_moment(contents: Contents) -> Checkpoint | None:
    """When the service is last known to have run. A clock that cannot be read is noted as damage."""
    rows = contents.rows
    try:
        point = Checkpoint.from_wire(contents.settings.get(CHECKPOINT_KEY, b""))
    except WireError as error:
        if rows or CHECKPOINT_KEY in contents.settings:
            contents.damage = contents.damage or f"its clock cannot be read: {error}"
        return _moment_of_last_row(rows) if rows else None
    return point.advanced_to(max((row.written for row in rows if row.boot == point.boot), default=0.0))


def _moment_of_last_row(rows: list[Row]) -> Checkpoint:
    """In place of a lost checkpoint. It is of no known boot, so every age is in doubt."""
    reading = 0
    for row in rows:
        with contextlib.suppress(WireError, UpdateError):
            reading = max([reading, *(entry.rank for entry in claim_from_wire(row.claim, 0.0).entries)])
    boot, written = max(row.boot for row in rows), max(row.written for row in rows)
    return Checkpoint(
        bytes(8), boot % (1 << 32), base=written, monotonic=0.0, wall=0.0, reading=Stamp(0, reading)
    )


def describe_losses(hosts: list[str], unnamed: bool) -> str:
    if not hosts:
        return "some hosts may be lost" if unnamed else "no host is missing"
    more = f" and {len(hosts) - _NAMED} more" if len(hosts) > _NAMED else ""
    return f"lost: {', '.join(hosts[:_NAMED])}{more}{', and perhaps others' if unnamed else ''}"


def check(state_dir: Path) -> None:
    """Raise `StoreError` if the store is unreadable or too new for `Store.open`. It changes nothing."""
    database = Database(state_dir / STORE_FILE)
    try:
        with contextlib.suppress(DamagedError):  # That stops no start.
            database.check_header()
    except OSError as error:
        raise StoreError(f"cannot read {database.path}: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error)
