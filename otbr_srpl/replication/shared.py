"""Small values that our own routers hold in common, such as aliases and each mesh's prefix.

Each key has one record, and the higher version wins. A version is a reading of the timeline, and at least one
more than the version that it replaces. A deletion is a record too, so that a partner that was away does not
bring the value back. Unlike a device's update, a value carries no signature.

Versions from two epochs of the timeline say nothing of which came later, so a record has a date as well:

    A router that takes over a later epoch moves the versions from its own along, by the same step.
    Of an epoch that a reboot has ended, that is not possible. There the time of day decides: the later
    record's version is raised above the other's. That order has no cycles, so routers never take turns.
"""

from __future__ import annotations

import contextlib
import logging
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from otbr_srpl.replication.naming import Memory
from otbr_srpl.srp.timeline import Stamp
from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.reader import Reader

MAX_KEY_SIZE = 300
MAX_VALUE_SIZE = 300
MAX_VALUES = 4096
MAX_DELETIONS = 1024

_MEMORY_KEY = "shared"
_DATES_KEY = "shared_dates"
_DATE = struct.Struct("!QQ?")
_HEADER = struct.Struct("!Q?HH")  # Version, whether it is a deletion, lengths of the key and of the value.
_LAST_VERSION = (1 << 64) - 1

_log = logging.getLogger(__name__)


class Record(NamedTuple):
    key: str
    version: int
    value: bytes | None  # None for a deletion.

    @property
    def order(self) -> tuple[int, bool, bytes]:
        """The same on every router, also where versions are equal."""
        return self.version, self.value is not None, self.value or b""

    def to_wire(self) -> bytes:
        key, value = self.key.encode(), self.value or b""
        return _HEADER.pack(self.version, self.value is None, len(key), len(value)) + key + value

    @classmethod
    def read(cls, reader: Reader) -> Record:
        """Raises `WireError`."""
        version, deleted, key_size, value_size = reader.unpack(_HEADER)
        if key_size > MAX_KEY_SIZE or value_size > MAX_VALUE_SIZE:
            raise WireError("a shared value or its key is too long")
        try:
            key = reader.take(key_size).decode()
        except UnicodeDecodeError:
            raise WireError("a shared value's key is not UTF-8") from None
        value = reader.take(value_size)
        return cls(key, version, None if deleted else value)


class Date(NamedTuple):
    """When a record was made. It follows the record on the wire, where a released version passes it over."""

    epoch: int  # In which its version counts.
    time_of_day: int  # In microseconds.
    synchronised: bool  # A clock that was right is not compared with one that may have been anything.

    def to_wire(self) -> bytes:
        return _DATE.pack(*self)

    @classmethod
    def read(cls, reader: Reader) -> Date:
        """Raises `WireError`."""
        return cls(*reader.unpack(_DATE))

    def overrules(self, other: Date) -> bool:
        is_comparable = self.epoch != other.epoch and self.synchronised == other.synchronised
        return is_comparable and self.time_of_day > other.time_of_day

    def after(self, other: Date | None) -> Date:
        """What replaces a record is later than that, whatever the clocks say."""
        if other is None or other.synchronised != self.synchronised:
            return self
        return self._replace(time_of_day=min(max(self.time_of_day, other.time_of_day + 1), _LAST_VERSION))


class SharedValues:
    """`clock` reads the timeline, in microseconds, and `calendar` gives the present date."""

    def __init__(
        self, memory: Memory, clock: Callable[[], int], calendar: Callable[[], Date] | None = None
    ) -> None:
        self._calendar = calendar
        self._memory = memory
        self._clock = clock
        self._listeners: list[Callable[[str], None]] = []
        self.records = {record.key: record for record in _stored(memory)}
        self.dates = {
            mark.key: date
            for mark, date in _stored_dates(memory)
            if mark.key in self.records and self.records[mark.key].version == mark.version
        }

    def subscribe(self, listener: Callable[[str], None]) -> None:
        """Call `listener` with each key that this router or a partner has changed."""
        self._listeners.append(listener)

    def get(self, key: str) -> bytes | None:
        record = self.records.get(key)
        return record.value if record else None

    def items(self, prefix: str = "") -> dict[str, bytes]:
        return {
            key: record.value
            for key, record in self.records.items()
            if key.startswith(prefix) and record.value is not None
        }

    def set(self, key: str, value: bytes | None) -> None:
        """None deletes. Raises `ValueError` past a limit."""
        if value == self.get(key):
            return
        if len(key.encode()) > MAX_KEY_SIZE:
            raise ValueError(Problem(f"the name is longer than {MAX_KEY_SIZE} bytes", "shorten it"))
        if len(value or b"") > MAX_VALUE_SIZE:
            raise ValueError(Problem(f"the text is longer than {MAX_VALUE_SIZE} bytes", "shorten it"))
        if self.get(key) is None and len(self.items()) >= MAX_VALUES:
            raise ValueError(Problem(f"the routers already share {MAX_VALUES} values", "remove some aliases"))
        version = max(self._clock(), 0)
        if old := self.records.get(key):
            version = min(max(version, old.version + 1), _LAST_VERSION)
        dates = {key: self._calendar().after(self.dates.get(key))} if self._calendar else {}
        self.merge([Record(key, version, value)], dates)

    def follow_timeline(self, before: Stamp, after: Stamp) -> None:
        """The timeline has been set, from one reading of this moment to another."""
        if before.epoch == after.epoch:
            return
        dates = {key: date for key, date in self.dates.items() if date.epoch == before.epoch}
        moved = [_raised(self.records[key], by=after.time - before.time) for key in dates]
        self.merge(moved, {key: date._replace(epoch=after.epoch) for key, date in dates.items()})

    def merge(self, records: Iterable[Record], dates: Mapping[str, Date] | None = None) -> None:
        """Take those of `records` that are later than ours. `dates` are theirs, as far as known."""
        before = dict(self.records)
        for record in records:
            known = self.records.get(record.key)
            if known is None or record.order > known.order:
                self._replace(known, record, dates.get(record.key) if dates else None)
        self._drop_oldest(deletions=True, limit=MAX_DELETIONS)
        self._drop_oldest(deletions=False, limit=MAX_VALUES)  # Both sides of a partition may have filled up.
        changed = [key for key in before | self.records if before.get(key) != self.records.get(key)]
        if changed:
            self._memory.set(_MEMORY_KEY, b"".join(record.to_wire() for record in self.records.values()))
            self._save_dates()
        for key in changed:
            for listener in self._listeners:
                listener(key)

    def _replace(self, known: Record | None, record: Record, date: Date | None) -> None:
        """`record` has the higher version, and stands unless the dates overrule that."""
        key, known_date = record.key, self.dates.get(record.key)
        is_rival = known is not None and known.value != record.value and record.version < _LAST_VERSION
        if known and is_rival and date and known_date and known_date.overrules(date):
            self.records[key] = known._replace(version=record.version + 1)
            return
        self.records[key] = record
        if date:
            self.dates[key] = date
        else:
            self.dates.pop(key, None)

    def _save_dates(self) -> None:
        """Each after its record's key and version: a released version may replace the record alone."""
        self.dates = {key: date for key, date in self.dates.items() if key in self.records}
        marks = ((self.records[key]._replace(value=None), date) for key, date in self.dates.items())
        self._memory.set(
            _DATES_KEY, b"".join(mark.to_wire() + date.to_wire() for mark, date in marks) or None
        )

    def _drop_oldest(self, deletions: bool, limit: int) -> None:
        kind = [record for record in self.records.values() if (record.value is None) == deletions]
        kind.sort(key=lambda record: (record.version, record.key), reverse=True)
        for record in kind[limit:]:
            del self.records[record.key]


def _raised(record: Record, by: int) -> Record:
    return record._replace(version=min(record.version + by, _LAST_VERSION))


def _stored_dates(memory: Memory) -> Iterator[tuple[Record, Date]]:
    reader = Reader(memory.get(_DATES_KEY) or b"")
    with contextlib.suppress(WireError):  # The versions decide alone.
        while reader.remaining:
            yield Record.read(reader), Date.read(reader)


def _stored(memory: Memory) -> Iterator[Record]:
    reader = Reader(memory.get(_MEMORY_KEY) or b"")
    try:
        while reader.remaining:
            yield Record.read(reader)
    except WireError as error:
        _log.warning("some stored aliases and other shared values cannot be read: %s", error)
