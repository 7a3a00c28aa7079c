"""The published records, indexed for answering."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from otbr_srpl.mdns import chip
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

    __slots__ = (
        "_sent",
        "announced",
        "for_avahi",
        "is_commissioning",
        "is_matter_service",
        "live",
        "of_device",
        "owner",
        "readable",
        "records",
    )

    def __init__(self, records: tuple[Record, ...], owner: Entry | None, for_avahi: bool = False) -> None:
        self.records = records
        self.owner = owner  # None for a shared record, which has no TSR.
        self.of_device = False  # And so partners have it too.
        self.is_matter_service = chip.takes_a_resolver(records[0])
        self.is_commissioning = chip.is_browsed(records[0])
        self.readable = all(map(has_text_names, records))
        self.for_avahi = for_avahi and self.readable and all(map(suits_avahi, records))  # It can carry it.
        self.live = True
        self.announced = -math.inf
        self._sent: dict[Link, float] | None = None

    @property
    def is_browsed(self) -> bool:
        """Whether it is a pointer that partners have too."""
        return self.of_device and self.owner is None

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
        self._ttls: dict[bytes, Counter[int]] = {}  # Of the instances, by service type.
        self._commissioning: set[Entry] = set()
        self.standing_by = False  # A partner answers browses.
        self.giving_way = False  # Devices may register with a registrar that is no partner.

    def add(self, entry: Entry) -> None:
        data = entry.data
        self._unique[data.name.key] = {
            rtype: _answer(entry, tuple(r for r in data.records if r.rtype == rtype), entry)
            for rtype in dict.fromkeys(record.rtype for record in data.records)
        }
        for pointer in data.pointers:
            self._shared.setdefault(pointer.name.key, {})[data.name.key] = _answer(entry, (pointer,), None)
        if data.pointers:
            self._count_instance(entry, +1)
        entry.published = True
        self._on_change(entry.claim.key)

    def remove(self, entry: Entry) -> None:
        data = entry.data
        for answer in self._unique.pop(data.name.key).values():
            answer.live = False
        for pointer in data.pointers:
            self._remove_shared(pointer.name.key, data.name.key)
        if data.pointers:
            self._count_instance(entry, -1)
        entry.published = False
        self._on_change(entry.claim.key)

    def is_avahis(self, answer: Answer) -> bool:
        """Whether Avahi is to have it. It cannot wait for a partner, let a probe pass, or pack for CHIP."""
        if self.giving_way:
            return False
        if answer.is_browsed and self.standing_by:
            return False
        if answer.is_commissioning and self._is_crowded:
            return False
        return answer.for_avahi

    @property
    def _is_crowded(self) -> bool:
        return len(self._commissioning) > chip.MAX_INSTANCES

    def _count_instance(self, entry: Entry, step: int) -> None:
        pointer, kind = entry.data.pointers[0], entry.data.name.parent
        ttls = self._ttls.setdefault(kind.key, Counter())
        before = max(ttls, default=None)
        ttls += Counter({pointer.ttl: step})
        after = max(ttls, default=None)
        if after != before:  # The service type lasts as long as its longest instance.
            self._remove_shared(SERVICE_TYPES.key, kind.key)
            if after is None:
                del self._ttls[kind.key]
            else:
                answer = Answer((Record(SERVICE_TYPES, TYPE_PTR, CLASS_IN, after, kind.wire),), None, True)
                answer.of_device = entry.claim.checksum is not None
                self._shared.setdefault(SERVICE_TYPES.key, {})[kind.key] = answer
            self._on_change(kind)
        if chip.is_browsed(pointer):
            was_crowded = self._is_crowded
            self._commissioning ^= {entry}
            if self._is_crowded != was_crowded:
                for each in self._commissioning:
                    self._on_change(each.claim.key)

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

    def receipt_for(self, pointer: Answer) -> Answer | None:
        """The record that enumerates a pointer's service type."""
        target = Name(pointer.records[0].rdata)
        return self.service_type(target.parent) or self.service_type(target)

    def additionals(self, answer: Answer) -> list[Answer]:
        """What the querier would ask for next (RFC 6763 12, RFC 6762 6.2)."""
        record = answer.records[0]
        if record.rtype in ADDRESS_TYPES:
            return self._addresses(record.name.key)
        if record.rtype == TYPE_SRV:
            text = self.find(record.name, TYPE_TXT) if answer.is_matter_service else []
            return [*text, *self._addresses(record.rdata[6:].lower())]
        instance = self._unique.get(record.rdata.lower(), {}) if record.rtype == TYPE_PTR else {}
        if TYPE_SRV not in instance:
            return []
        service = instance[TYPE_SRV]
        addresses = self._addresses(service.records[0].rdata[6:].lower())
        if answer.is_commissioning and all(map(is_denial, addresses)):
            return []  # CHIP would wait for an address, and meanwhile miss other instances.
        return [service, instance[TYPE_TXT], *addresses]

    def companions(self, answer: Answer) -> list[Answer]:
        """The additional records without which CHIP can do nothing with a Matter instance."""
        if not answer.records[0].ttl:
            return []
        wanted = self.additionals(answer)
        if not any(each.is_matter_service for each in (answer, *wanted)):
            return []
        return [each for each in wanted if not is_denial(each)]

    def unasked(self, answer: Answer) -> list[Answer]:
        """The additional records of an announcement or a defence, either of which may end CHIP's lookup."""
        return self.companions(answer) if answer.is_matter_service else []

    def _addresses(self, host: bytes) -> list[Answer]:
        answers = self._unique.get(host)
        if not answers:
            return []
        return [answers.get(rtype) or _denial(answers) for rtype in ADDRESS_TYPES]


def is_denial(answer: Answer) -> bool:
    return answer.records[0].rtype == TYPE_NSEC


def _answer(entry: Entry, records: tuple[Record, ...], owner: Entry | None) -> Answer:
    of_device = entry.claim.checksum is not None
    answer = Answer(records, owner, for_avahi=of_device)  # The router's own services never depend on Avahi.
    answer.of_device = of_device
    return answer


def _denial(answers: dict[int, Answer]) -> Answer:
    if TYPE_NSEC not in answers:
        first = next(iter(answers.values()))
        ttl = min(answer.records[0].ttl for answer in answers.values())
        answers[TYPE_NSEC] = Answer((denial(first.records[0].name, answers, ttl),), first.owner)
        answers[TYPE_NSEC].of_device = first.of_device
    return answers[TYPE_NSEC]
