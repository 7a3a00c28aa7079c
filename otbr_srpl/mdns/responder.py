"""Answering queries (RFC 6762 5 to 7)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from random import Random

from otbr_srpl.mdns.packet import PORT, TOP_BIT, Link, Origin, Outgoing, Packet
from otbr_srpl.mdns.packing import Packer
from otbr_srpl.mdns.records import identity
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.table import Answer, Table
from otbr_srpl.mdns.tsr import Order, compare
from otbr_srpl.system.bounds import TokenBucket
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import CLASS_ANY, CLASS_IN, FLAG_TC, TYPE_ANY, TYPE_NSEC
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import Name

MULTICAST_INTERVAL = 1.0  # 6
DEFENCE_INTERVAL = 0.25

_SHARED_DELAY = (0.02, 0.12)
_TRUNCATED_DELAY = (0.4, 0.5)
_MAX_TRUNCATED_WAIT = 5.0
_RESCUE_DELAY = 0.25  # Within the second that caches wait, and after a partner's update has reached us.
_BURST = 16  # Packets of one reply at a time, so that they do not overrun the receivers' buffers.
_BURST_INTERVAL = 0.02


@dataclass(slots=True, eq=False)
class _Reply:
    query: Origin
    due: float
    answers: dict[Answer, bool]  # True to answer by unicast.
    message_id: int = 0
    truncated: bool = False  # More known answers are to come.


class Responder:
    """On the links in `delegated` Avahi answers, and we add only what it does not have."""

    def __init__(
        self,
        table: Table,
        packer: Packer,
        send: Callable[[Outgoing], None],
        settings: MdnsSettings,
        random: Random,
        now: float,
    ) -> None:
        self.delegated: frozenset[Link] = frozenset()
        self.dropped = 0
        self._table = table
        self._packer = packer
        self._send = send
        self._limit = settings.max_pending_queries
        self._random = random
        self._replies: list[_Reply] = []
        self._truncated: dict[tuple[Link, Address], _Reply] = {}
        self._urgent: dict[tuple[Link, Answer], float] = {}  # Defences and rescues, and when they are due.
        self._urgent_due = math.inf
        self._unicast = TokenBucket(settings.max_unicast_rate, settings.max_unicast_rate, now)

    def next_wake(self) -> float:
        return min(self._urgent_due, min((reply.due for reply in self._replies), default=math.inf))

    def receive_query(self, packet: Packet, now: float) -> None:
        message, origin = packet.message, packet.origin
        probed = {record.name.key for record in packet.records}  # The arbiter decides on those.
        answers: dict[Answer, bool] = {}
        for name, rtype, rclass in dict.fromkeys(message.questions):
            if rclass & ~TOP_BIT in (CLASS_IN, CLASS_ANY) and name.key not in probed:
                for answer in self._table.find(name, rtype):
                    if self._is_ours_to_give(answer, origin.link):
                        unicast = _by_unicast(answer, origin, bool(rclass & TOP_BIT))
                        answers[answer] = answers.get(answer, True) and unicast
        if origin.port != PORT:
            self._drop_known(answers, message.answers)
            if answers and origin.on_link and self._unicast.take(now):
                extra = self._table.additionals
                data = self._packer.legacy_response(message, [*answers], origin.link.payload, now, extra)
                self._send(Outgoing(origin.link, data, origin))
            return
        truncated = bool(message.flags & FLAG_TC)
        if reply := self._truncated.get((origin.link, origin.address)):  # 7.2
            reply.answers.update(answers)
            self._drop_known(reply.answers, message.answers)
            if truncated:
                latest = reply.query.time + _MAX_TRUNCATED_WAIT
                reply.due = min(now + self._random.uniform(*_TRUNCATED_DELAY), latest)
            return
        self._drop_known(answers, message.answers)
        if not answers:
            return
        if len(self._replies) >= self._limit:
            self.dropped += 1
            return
        reply = _Reply(origin, now, answers, message.id)
        if truncated:
            reply.due += self._random.uniform(*_TRUNCATED_DELAY)
            reply.truncated = True
            self._truncated[origin.link, origin.address] = reply
        elif not origin.sent_to and (len(message.questions) > 1 or not all(a.owner for a in answers)):
            reply.due += self._random.uniform(*_SHARED_DELAY)  # 6, 6.3
        self._replies.append(reply)

    def receive_response(self, packet: Packet, now: float) -> None:
        """Count another's answer as ours (7.4), and keep it from cutting our records' lives short (6.6)."""
        link = packet.origin.link
        heard: dict[Answer, set[tuple[int, bytes]]] = {}
        for record in packet.records:
            if record.rtype == TYPE_NSEC or not (answer := self._table.holding(record)):
                continue
            ttl = answer.records[0].ttl
            if record.ttl < ttl / 2 and self._is_ours_to_give(answer, link):
                self._urge(link, answer, max(now + _RESCUE_DELAY, answer.last_multicast(link) + 0.75))
            elif record.ttl >= ttl and self._replies:
                heard.setdefault(answer, set()).add(identity(record))
        for answer, records in heard.items():
            if len(records) == len(answer.records) and _speaks_for_us(packet, answer):
                answer.note_multicast(link, now)

    def defend(self, name: Name, packet: Packet, now: float) -> None:
        """Answer a probe, or outdated records, with what we have on `name`."""
        origin = packet.origin
        answers = self._table.find(name, TYPE_ANY)
        interval = MULTICAST_INTERVAL if packet.message.is_response else DEFENCE_INTERVAL
        due = max([now, *(answer.last_multicast(origin.link) + interval for answer in answers)])
        for answer in answers:
            self._urge(origin.link, answer, due)
        wants_unicast = any(q.rclass & TOP_BIT and q.name == name for q in packet.message.questions)
        if due > now and wants_unicast and origin.on_link:
            self._send_unicast(answers, origin, packet.message.id, now)

    def poll(self, now: float) -> None:
        if self._urgent_due <= now:
            self._send_urgent(now)
        multicast: dict[Link, _Reply] = {}
        for reply in [reply for reply in self._replies if reply.due <= now]:
            self._replies.remove(reply)
            link = reply.query.link
            if reply.truncated:
                del self._truncated[link, reply.query.address]
            unicast = [answer for answer, flag in reply.answers.items() if flag and answer.live]
            rest = self._send_unicast(unicast, reply.query, reply.message_id, now)
            if rest:
                self._continue(reply, dict.fromkeys(rest, True), now)
            since = reply.query.time - MULTICAST_INTERVAL
            wanted = {a: False for a, u in reply.answers.items() if not u and a.last_multicast(link) <= since}
            multicast.setdefault(link, _Reply(reply.query, now, {})).answers.update(wanted)  # 6.4
        for link, reply in multicast.items():
            if rest := self._send_multicast([a for a in reply.answers if a.live], link, now):
                self._continue(reply, dict.fromkeys(rest, False), now)

    def _continue(self, reply: _Reply, answers: dict[Answer, bool], now: float) -> None:
        self._replies.append(_Reply(reply.query, now + _BURST_INTERVAL, answers, reply.message_id))

    def _is_ours_to_give(self, answer: Answer, link: Link) -> bool:
        return not (answer.for_avahi and link in self.delegated)

    def _drop_known(self, answers: dict[Answer, bool], known: Iterable[Record]) -> None:
        """7.1. Of a unique RRset all must be known, since all is sent."""
        found: dict[Answer, set[tuple[int, bytes]]] = {}
        for record in known if answers else ():
            answer = self._table.holding(record)
            if answer and record.ttl >= answer.records[0].ttl / 2:
                found.setdefault(answer, set()).add(identity(record))
        for answer, records in found.items():
            if len(records) == len(answer.records):
                answers.pop(answer, None)

    def _urge(self, link: Link, answer: Answer, due: float) -> None:
        self._urgent[link, answer] = min(due, self._urgent.get((link, answer), due))
        self._urgent_due = min(self._urgent_due, due)

    def _send_urgent(self, now: float) -> None:
        ready: dict[Link, list[Answer]] = {}
        for (link, answer), due in list(self._urgent.items()):
            if due <= now:
                del self._urgent[link, answer]
                if answer.live:
                    ready.setdefault(link, []).append(answer)
        self._urgent_due = min(self._urgent.values(), default=math.inf)
        for link, answers in ready.items():
            for data, packed in self._packer.responses(answers, link.payload, now):
                self._multicast(link, data, packed, now)

    def _multicast(self, link: Link, data: bytes, packed: list[Answer], now: float) -> None:
        self._send(Outgoing(link, data))
        for answer in packed:
            answer.note_multicast(link, now)

    def _send_multicast(self, answers: list[Answer], link: Link, now: float) -> list[Answer]:
        """Send a burst, and return the answers that are left."""
        since = now - MULTICAST_INTERVAL

        def additionals(answer: Answer) -> list[Answer]:
            return [a for a in self._table.additionals(answer) if a.last_multicast(link) <= since]

        packets = self._packer.responses(answers, link.payload, now, additionals)
        for data, packed in itertools.islice(packets, _BURST):
            self._multicast(link, data, packed, now)
        return [answer for answer in answers if answer.last_multicast(link) < now]

    def _send_unicast(self, answers: list[Answer], to: Origin, message_id: int, now: float) -> list[Answer]:
        sent: set[Answer] = set()
        packets = self._packer.responses(answers, to.link.payload, now, self._table.additionals, message_id)
        for data, packed in itertools.islice(packets, _BURST):
            if not self._unicast.take(now):
                self.dropped += 1
                return []
            self._send(Outgoing(to.link, data, to))
            sent.update(packed)
        return [answer for answer in answers if answer not in sent]


def _by_unicast(answer: Answer, origin: Origin, requested: bool) -> bool:
    """5.4, 5.5, 11: on request, to a neighbour, if the link's caches are fresh."""
    if origin.sent_to:
        return True
    fresh = answer.last_multicast(origin.link) > origin.time - answer.records[0].ttl / 4
    return requested and origin.on_link and fresh


def _speaks_for_us(packet: Packet, answer: Answer) -> bool:
    """An answer that is older, has another key, or differs in having TSR does not replace ours."""
    if answer.owner is None:
        return True
    stamp, checksum = packet.stamps.get(answer.owner.data.name.key), answer.owner.claim.checksum
    if stamp is None or checksum is None:
        return stamp is None and checksum is None
    return (
        stamp.checksum == checksum
        and compare(stamp, packet.origin.time, answer.owner.received) != Order.OLDER
    )
