"""Filling packets, with one TSR option for each owner name in them (draft-tllq-tsr-05 3.5)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from otbr_srpl.mdns.entry import Entry
from otbr_srpl.mdns.packet import MAX_PAYLOAD
from otbr_srpl.mdns.records import has_text_names
from otbr_srpl.mdns.table import Answer
from otbr_srpl.mdns.tsr import OPTION_SIZE, age_of, options_for
from otbr_srpl.wire.codes import CLASS_IN, FLAG_AA, FLAG_QR, FLAG_TC, HEADER_SIZE, TYPE_ANY
from otbr_srpl.wire.message import QUESTION_FIELDS, RECORD_FIELDS, Message, Question, Record
from otbr_srpl.wire.rdata import opt_record
from otbr_srpl.wire.writer import Section, Writer

_RESPONSE = FLAG_QR | FLAG_AA
_OPT_SIZE = 11
_LEGACY_TTL = 10  # RFC 6762 6.7
_LEGACY_PAYLOAD = 512

Additionals = Callable[[Answer], Iterable[Answer]]


class Packed(NamedTuple):
    data: bytes
    answers: list[Answer]  # Of both sections.


class _Builder:
    """A `Writer` that keeps room for the OPT record."""

    def __init__(self, writer: Writer, draft_code: int | None) -> None:
        self.writer = writer
        self._payload = writer.limit
        self._draft_code = draft_code
        self._option_size = OPTION_SIZE if draft_code is None else 2 * OPTION_SIZE
        self._stamped: dict[Entry, int] = {}
        self._count = 0

    def add(self, section: Section, records: Sequence[Record], owner: Entry | None) -> bool:
        new = owner is not None and owner.claim.checksum is not None and owner not in self._stamped
        options = len(self._stamped) + new
        self.writer.limit = self._payload - (options and _OPT_SIZE + options * self._option_size)
        if not self.writer.add_all(section, records):
            return False
        if new and owner:
            self._stamped[owner] = self._count
        self._count += len(records)
        return True

    def finish(self, now: float) -> bytes:
        if self._stamped:
            options = []
            for entry, index in self._stamped.items():
                age = age_of(entry.received, now)
                options += options_for(index, entry.claim.checksum or 0, age, self._draft_code)
            self.writer.limit = self._payload
            self.writer.add(Section.ADDITIONAL, opt_record(MAX_PAYLOAD, options))
        return self.writer.to_wire()


class Packer:
    """A name that Avahi cannot read, or a record that needs fragments (RFC 6762 17), travels alone."""

    def __init__(self, draft_code: int | None) -> None:
        self._draft_code = draft_code

    def _builder(self, flags: int, payload: int, message_id: int = 0) -> _Builder:
        return _Builder(Writer(message_id, flags, payload, compress_srv=True), self._draft_code)

    def responses(
        self,
        answers: Sequence[Answer],
        payload: int,
        now: float,
        additionals: Additionals = lambda _: (),
        message_id: int = 0,
    ) -> Iterator[Packed]:
        """Packets for all of `answers`, in order, each with the additional records of its own answers."""
        position = 0
        while position < len(answers):
            builder = self._builder(_RESPONSE, payload, message_id)
            first = answers[position]
            taken: dict[Answer, None] = {}
            extra: dict[Answer, None] = {}
            reserved = 0
            while position < len(answers):
                answer = answers[position]
                if taken and not (answer.readable and first.readable):
                    break
                wanted = [
                    a
                    for a in dict.fromkeys(additionals(answer))
                    if a not in extra and (a.readable or not answer.readable)
                ]
                reserved += _room_for(wanted)
                if taken and wanted and builder.writer.size + _room_for([answer]) + reserved > payload:
                    break
                if not builder.add(Section.ANSWER, answer.records, answer.owner):
                    break
                taken[answer] = None
                extra.update(dict.fromkeys(wanted))
                position += 1
            if taken:
                added = [
                    a for a in extra if a not in taken and builder.add(Section.ADDITIONAL, a.records, a.owner)
                ]
                yield Packed(builder.finish(now), [*taken, *added])
                continue
            position += 1
            for record in first.records:
                builder = self._builder(_RESPONSE, MAX_PAYLOAD, message_id)
                if builder.add(Section.ANSWER, (record,), first.owner):
                    yield Packed(builder.finish(now), [first])

    def legacy_response(
        self, query: Message, answers: Sequence[Answer], payload: int, now: float, additionals: Additionals
    ) -> bytes:
        """An ordinary DNS answer, for a querier that does not use port 5353 (RFC 6762 6.7)."""
        offered = query.opt.rclass if query.opt else 0
        writer = Writer(query.id, _RESPONSE, min(max(offered, _LEGACY_PAYLOAD), payload))
        builder = _Builder(writer, self._draft_code)

        def add(section: Section, answer: Answer) -> bool:
            plain = [r._replace(rclass=CLASS_IN, ttl=min(r.ttl, _LEGACY_TTL)) for r in answer.records]
            return builder.add(section, plain, answer.owner)

        answers = sorted(answers, key=lambda answer: not answer.readable)
        if all(map(writer.add_question, query.questions)) and all(add(Section.ANSWER, a) for a in answers):
            for extra in dict.fromkeys(a for answer in answers for a in additionals(answer)):
                if extra not in answers:
                    add(Section.ADDITIONAL, extra)
        else:
            writer.flags |= FLAG_TC
        return builder.finish(now)

    def probes(self, entries: Iterable[Entry], payload: int, now: float) -> Iterator[bytes]:
        """They ask for multicast replies: a socket that is bound to the group hears no others."""
        batch: list[Entry] = []
        size = HEADER_SIZE + _OPT_SIZE
        for entry in entries:
            records = entry.data.records
            needed = len(entry.data.name.wire) + QUESTION_FIELDS.size + 2 * OPTION_SIZE
            needed += sum(2 + RECORD_FIELDS.size + len(record.rdata) for record in records)
            if HEADER_SIZE + _OPT_SIZE + needed > payload or not all(map(has_text_names, records)):
                yield self._probe([entry], payload, now)
                continue
            if size + needed > payload:
                yield self._probe(batch, payload, now)
                batch, size = [], HEADER_SIZE + _OPT_SIZE
            batch.append(entry)
            size += needed
        if batch:
            yield self._probe(batch, payload, now)

    def _probe(self, entries: list[Entry], payload: int, now: float) -> bytes:
        builder = self._builder(0, payload)
        for entry in entries:
            builder.writer.add_question(Question(entry.data.name, TYPE_ANY))
        for entry in entries:
            for name, rtype, _, ttl, rdata in entry.data.records:  # One that is too large is left out.
                builder.add(Section.AUTHORITY, (Record(name, rtype, CLASS_IN, ttl, rdata),), entry)
        return builder.finish(now)


def queries(questions: Sequence[tuple[Question, list[Record]]], payload: int) -> Iterator[bytes]:
    """Questions with their known answers, which run on into further packets (RFC 6762 7.2)."""
    position = 0
    while position < len(questions):
        writer = Writer(0, 0, payload, compress_srv=True)
        known: list[Record] = []
        while position < len(questions) and writer.add_question(questions[position][0]):
            known += questions[position][1]
            position += 1
        for record in known:
            if not writer.add(Section.ANSWER, record):
                following = Writer(0, 0, payload, compress_srv=True)
                if following.add(Section.ANSWER, record):
                    writer.flags |= FLAG_TC
                    yield writer.to_wire()
                    writer = following
        yield writer.to_wire()


def _room_for(answers: Iterable[Answer]) -> int:
    """About what they take once their owner names are compressed, with their TSR options."""
    size, owner = 0, None
    for answer in answers:
        for record in answer.records:
            size += 2 + RECORD_FIELDS.size + len(record.rdata)
        if answer.owner is not owner:
            owner = answer.owner
            size += OPTION_SIZE
    return size
