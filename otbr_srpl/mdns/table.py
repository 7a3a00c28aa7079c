"""The published records, indexed for answering."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from otbr_srpl.mdns.entry import Entry
from otbr_srpl.mdns.packet import Link
from otbr_srpl.mdns.records import (
    ADDRESS_TYPES,
    SERVICE_TYPES,
    denial,
    has_text_names,
    identity,
    suits_avahi,
)
from otbr_srpl.wire.codes import CLASS_IN, TYPE_ANY, TYPE_NSEC, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import Name


class Answer:
    """What is sent as a whole: a unique RRset (RFC 6762 10.2), or one shared record."""

    __slots__ = ("_sent", "announced", "for_avahi", "live", "owner", "readable", "records")

    def __init__(self, records: tuple[Record, ...], owner: Entry | None, for_avahi: bool = False) -> None:
        self.records = records
        self.owner = owner  # None for a shared record, which has no TSR.
        self.readable = all(map(has_text_names, records))
        self.for_avahi = for_avahi and self.readable and all(map(suits_avahi, records))
        self.live = True
        self.announced = -math.inf
        self._sent: dict[Link, float] | None = None

    def last_multicast(self, link: Link) -> float:
        return max(self.announced, self._sent.get(link, -math.inf)) if self._sent else self.announced

    def note_multicast(self, link: Link, now: float) -> None:
        if self._sent is None:
            self._sent = {}
        self._sent[link] = now


class Table:
    """`on_change` gets the key of a claim, or a service type, whose records have changed."""

    def __init__(self, on_change: Callable[[Name], None]) -> None:
        self._on_change = on_change
        self._unique: dict[bytes, dict[int, Answer]] = {}  # By name and type.
        self._shared: dict[bytes, dict[bytes, Answer]] = {}  # By name and target.
        self._instances: Counter[bytes] = Counter()  # By service type.

    def add(self, entry: Entry) -> None:
        data = entry.data
        for_avahi = entry.claim.checksum is not None  # The router's own services never depend on Avahi.
        self._unique[data.name.key] = {
            rtype: Answer(tuple(r for r in data.records if r.rtype == rtype), entry, for_avahi)
            for rtype in dict.fromkeys(record.rtype for record in data.records)
        }
        for pointer in data.pointers:
            self._shared.setdefault(pointer.name.key, {})[data.name.key] = Answer((pointer,), None, for_avahi)
        if data.pointers:
            kind = data.name.parent
            self._instances[kind.key] += 1
            if self._instances[kind.key] == 1:
                record = Record(SERVICE_TYPES, TYPE_PTR, CLASS_IN, data.pointers[0].ttl, kind.wire)
                self._shared.setdefault(SERVICE_TYPES.key, {})[kind.key] = Answer((record,), None, True)
                self._on_change(kind)
        entry.published = True
        self._on_change(entry.claim.key)

    def remove(self, entry: Entry) -> None:
        data = entry.data
        for answer in self._unique.pop(data.name.key).values():
            answer.live = False
        for pointer in data.pointers:
            self._remove_shared(pointer.name.key, data.name.key)
        if data.pointers:
            kind = data.name.parent
            self._instances[kind.key] -= 1
            if not self._instances[kind.key]:
                del self._instances[kind.key]
                self._remove_shared(SERVICE_TYPES.key, kind.key)
                self._on_change(kind)
        entry.published = False
        self._on_change(entry.claim.key)

    def _remove_shared(self, name: bytes, target: bytes) -> None:
        answers = self._shared.get(name, {})
        if answer := answers.pop(target, None):
            answer.live = False
            if not answers:
                del self._shared[name]

    def find(self, name: Name, rtype: int) -> list[Answer]:
        """The answers to a question. For a type that one of our names lacks, that is an NSEC record."""
        found: list[Answer] = []
        if rtype in (TYPE_PTR, TYPE_ANY) and (shared := self._shared.get(name.key)):
            found += shared.values()
        if unique := self._unique.get(name.key):
            if rtype == TYPE_ANY:
                found += [answer for kind, answer in unique.items() if kind != TYPE_NSEC]
            elif not found:
                found.append(unique.get(rtype) or _denial(unique))
        return found

    def holding(self, record: Record) -> Answer | None:
        """The answer that has this very record."""
        if record.rtype == TYPE_PTR:
            return self._shared.get(record.name.key, {}).get(record.rdata.lower())
        answer = self._unique.get(record.name.key, {}).get(record.rtype)
        return answer if answer and identity(record) in map(identity, answer.records) else None

    def answers_of(self, entry: Entry) -> Iterator[Answer]:
        """Everything of a published entry. Pointers come last, so that a browser can resolve at once."""
        name = entry.data.name
        yield from self.find(name, TYPE_ANY)
        for pointer in entry.data.pointers:
            yield self._shared[pointer.name.key][name.key]

    def service_type(self, kind: Name) -> Answer | None:
        """The record that enumerates a service type (RFC 6763 9)."""
        return self._shared.get(SERVICE_TYPES.key, {}).get(kind.key)

    def service_types(self) -> Iterable[Name]:
        return [Name(answer.records[0].rdata) for answer in self.find(SERVICE_TYPES, TYPE_PTR)]

    def additionals(self, answer: Answer) -> list[Answer]:
        """What the querier would ask for next (RFC 6763 12, RFC 6762 6.2)."""
        record = answer.records[0]
        found: list[Answer] = []
        if record.rtype == TYPE_PTR:
            instance = self._unique.get(record.rdata.lower(), {})
            if TYPE_SRV not in instance:
                return found
            found += instance[TYPE_SRV], instance[TYPE_TXT]
            record = found[0].records[0]
        if record.rtype == TYPE_SRV:
            host = self._unique.get(record.rdata[6:].lower())
        else:
            host = self._unique.get(record.name.key) if record.rtype in ADDRESS_TYPES else None
        if host:
            found += [host.get(rtype) or _denial(host) for rtype in ADDRESS_TYPES]
        return found


def _denial(answers: dict[int, Answer]) -> Answer:
    if TYPE_NSEC not in answers:
        first = next(iter(answers.values()))
        ttl = min(answer.records[0].ttl for answer in answers.values())
        answers[TYPE_NSEC] = Answer((denial(first.records[0].name, answers, ttl),), first.owner)
    return answers[TYPE_NSEC]
