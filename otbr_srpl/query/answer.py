"""Reading a query and writing its answer: EDNS, additional records, and what to do when it does not fit."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from otbr_srpl.wire.codes import (
    CLASS_ANY,
    CLASS_IN,
    FLAG_AA,
    FLAG_QR,
    FLAG_RD,
    FLAG_TC,
    TYPE_A,
    TYPE_AAAA,
    TYPE_ANY,
    TYPE_IXFR,
    TYPE_PTR,
    TYPE_SOA,
    TYPE_SRV,
    TYPE_TXT,
    Rcode,
)
from otbr_srpl.wire.edns import OPT_SIZE, read_edns, reply_opt
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Message, Question, Record
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import UDP_PAYLOAD_SIZE, Srv
from otbr_srpl.wire.writer import MAX_MESSAGE, MAX_QUESTIONS, Section, Writer, error_reply

Lookup = Callable[[Name], list[Record]]

_CLASSIC_UDP = 512


class QueryError(Exception):
    def __init__(self, rcode: Rcode) -> None:
        super().__init__(rcode.name)
        self.rcode = rcode


class Query(NamedTuple):
    id: int
    flags: int
    questions: list[Question]
    edns: bool
    limit: int  # Of the answer's size.
    may_truncate: bool
    edns_flags: int = 0


def read_query(wire: bytes, transport: str, from_mesh: bool) -> Query:
    """Raises `QueryError` with the RCODE to answer with."""
    try:
        message = Message.from_wire(wire)
        edns = read_edns(message)
    except WireError:
        raise QueryError(Rcode.FORMERR) from None
    if edns and edns.version:
        raise QueryError(Rcode.BADVERS)
    if not 0 < len(message.questions) <= MAX_QUESTIONS:
        raise QueryError(Rcode.FORMERR)
    for _, rtype, rclass in message.questions:
        if rclass not in (CLASS_IN, CLASS_ANY) or TYPE_IXFR <= rtype < TYPE_ANY:
            raise QueryError(Rcode.REFUSED)
    # OpenThread's client sends no EDNS, takes whatever fits in a packet, and drops an answer with TC set.
    lenient = from_mesh and not edns
    if transport in ("tcp", "tls"):
        limit = MAX_MESSAGE
    elif edns:
        limit = min(max(edns.payload_size, _CLASSIC_UDP), UDP_PAYLOAD_SIZE)
    else:
        limit = UDP_PAYLOAD_SIZE if lenient else _CLASSIC_UDP
    return Query(
        message.id,
        message.flags,
        message.questions,
        edns=edns is not None,
        limit=limit,
        may_truncate=not lenient,
        edns_flags=edns.flags if edns else 0,
    )


def matching(records: Iterable[Record], *rtypes: int) -> list[Record]:
    return [record for record in records if record.rtype in rtypes or TYPE_ANY in rtypes]


def write_answer(query: Query, lookup: Lookup, soa: Record, name_exists: bool, zone: Name) -> bytes:
    """The answer from `lookup`, whose names lie under the SOA's owner, as it reads under `zone`."""
    apex = soa.name
    names = [question.name.rebase(zone, apex) for question in query.questions]
    answers = list(
        dict.fromkeys(
            record._replace(name=name)
            for name, question in zip(names, query.questions, strict=True)
            for record in matching(lookup(name), question.rtype)
        )
    )
    rcode = Rcode.NOERROR if answers or name_exists else Rcode.NXDOMAIN
    flags = FLAG_QR | FLAG_AA | query.flags & FLAG_RD | rcode
    writer = Writer(query.id, flags, query.limit - OPT_SIZE * query.edns)
    for question in query.questions:
        writer.add_question(question)
    if not answers:
        writer.add_all(Section.AUTHORITY, move_records([soa], apex, zone))
    elif writer.add_all(Section.ANSWER, move_records(answers, apex, zone)):
        for rrset in _additional(answers, lookup):
            if not writer.add_all(Section.ADDITIONAL, move_records(rrset, apex, zone)):
                break
    elif query.may_truncate:
        writer.flags |= FLAG_TC
    else:
        for record in move_records(answers, apex, zone):
            if not writer.add(Section.ANSWER, record):
                break
    if query.edns:
        writer.limit += OPT_SIZE
        writer.add(Section.ADDITIONAL, reply_opt(query.edns_flags))
    return writer.to_wire()


def truncated(wire: bytes) -> bytes:
    """The answer to the query `wire` that says no more than that it does not fit."""
    reply = error_reply(wire, Rcode.NOERROR)
    flags = int.from_bytes(reply[2:4]) | FLAG_TC
    return reply[:2] + flags.to_bytes(2) + reply[4:]


def move_records(records: Iterable[Record], old: Name, new: Name) -> Iterator[Record]:
    """The records with the suffix `old` replaced, in their data too. Those that cannot be are left out.

    A name in the data that lies elsewhere stays as it is (RFC 8766 5.5).
    """
    if old.wire == new.wire:
        yield from records
        return
    for name, rtype, rclass, ttl, rdata in records:
        try:
            yield Record(name.rebase(old, new), rtype, rclass, ttl, _move_targets(rtype, rdata, old, new))
        except WireError:
            continue


def _move_targets(rtype: int, rdata: bytes, old: Name, new: Name) -> bytes:
    if rtype in (TYPE_A, TYPE_AAAA, TYPE_TXT):
        return rdata
    start = 6 if rtype == TYPE_SRV else 0  # After the priority, the weight and the port.
    names = 2 if rtype == TYPE_SOA else 1
    for _ in range(names):
        target = Name.from_wire(rdata[start:])
        rest = rdata[start + len(target.wire) :]
        if target.is_under(old):
            target = target.rebase(old, new)
        rdata = rdata[:start] + target.wire + rest
        start += len(target.wire)
    return rdata


def _additional(answers: list[Record], lookup: Lookup) -> Iterator[list[Record]]:
    """RFC 6763 12: an instance's SRV and TXT records, and a host's addresses, one service at a time."""
    seen: set[Name] = set()
    for answer in answers:
        described = [answer]
        if answer.rtype == TYPE_PTR:
            described = matching(lookup(Name(answer.rdata)), TYPE_SRV, TYPE_TXT)
            yield described
        for record in matching(described, TYPE_SRV):
            target = Srv.from_wire(record.rdata).target
            if target not in seen:
                seen.add(target)
                yield matching(lookup(target), TYPE_A, TYPE_AAAA)
