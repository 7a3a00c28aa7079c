"""Answering queries (RFC 6762 5 to 7)."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Iterable
from random import Random
from typing import NamedTuple

from otbr_srpl.mdns import chip, trace
from otbr_srpl.mdns.packet import TOP_BIT, Link, Origin, Outgoing, Packet, asks_for_unicast
from otbr_srpl.mdns.packing import Packer
from otbr_srpl.mdns.records import Identity, identity
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.standby import MULTICAST_INTERVAL as MULTICAST_INTERVAL
from otbr_srpl.mdns.standby import Reply, Standby
from otbr_srpl.mdns.table import Answer, Table, is_denial
from otbr_srpl.mdns.tsr import Order, compare
from otbr_srpl.system.bounds import TokenBucket
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import CLASS_ANY, CLASS_IN, FLAG_TC, TYPE_ANY
from otbr_srpl.wire.message import Message, Record
from otbr_srpl.wire.name import Name

DEFENCE_INTERVAL = 0.25

_SHARED_DELAY = (0.02, 0.12)
_TRUNCATED_DELAY = (0.4, 0.5)
_MAX_TRUNCATED_WAIT = 5.0
_RESCUE_DELAY = 0.25  # Within the second that caches wait, and after a partner's update has reached us.
_RESCUE_INTERVAL = 0.75  # A whole second could end after the caches' own.
_BURST = 16  # Packets of one reply at a time, so that they do not overrun the receivers' buffers.
_BURST_INTERVAL = 0.02

_log = logging.getLogger(__name__)


class _Batch(NamedTuple):
    link: Link
    for_chip: bool


_Shared = dict[_Batch, Reply]  # 6.4: the multicast answers that are due together.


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
        self.avahi_lacks_pointers: Callable[[], bool] = lambda: False
        self.avahi_lacks_devices: Callable[[], bool] = lambda: False
        self.prefers_unicast = False  # Wherever the querier allows it, however stale the link's caches are.
        self.standby = Standby()
        self.dropped = 0
        self._table = table
        self._packer = packer
        self._send = send
        self._limit = settings.max_pending_queries
        self._random = random
        self._replies: list[Reply] = []
        self._truncated: dict[tuple[Link, Address], Reply] = {}
        self._urgent: dict[tuple[Link, Answer], float] = {}  # Defences and rescues, and when they are due.
        self._urgent_due = math.inf
        self._unicast = TokenBucket(settings.max_unicast_rate, settings.max_unicast_rate, now)

    def next_wake(self) -> float:
        return min(self._urgent_due, min((reply.due for reply in self._replies), default=math.inf))

    def receive_query(self, packet: Packet, now: float) -> None:
        message, origin = packet.message, packet.origin
        if origin.is_legacy and not origin.on_link:
            return
        found = self._find(packet)
        answers = {a: unicast for a, unicast in found.items() if self._is_ours_to_give(a, origin.link)}
        if found:
            _log.debug(
                "%s; Avahi has %d of %d answers", trace.Heard(packet), len(found) - len(answers), len(found)
            )
        if origin.is_legacy:
            self._send_receipt((answer for answer in found if answer not in answers), origin, now)
        elif reply := self._truncated.get((origin.link, origin.address)):
            self._add_to_truncated(reply, answers, message, now)
            return
        self._drop_known(answers, message.answers)
        if answers:
            self._schedule(Reply(origin, now, answers, message), now)

    def _find(self, packet: Packet) -> dict[Answer, bool]:
        """The answers to all questions, and for each whether it goes by unicast."""
        probed = {record.name.key for record in packet.records}  # The arbiter decides on those.
        found: dict[Answer, bool] = {}
        for question in dict.fromkeys(packet.message.questions):
            if question.rclass & ~TOP_BIT not in (CLASS_IN, CLASS_ANY) or question.name.key in probed:
                continue
            for answer in self._table.find(question.name, question.rtype):
                unicast = _by_unicast(answer, packet.origin, asks_for_unicast(question))
                unicast |= self.prefers_unicast and asks_for_unicast(question) and packet.origin.on_link
                found[answer] = found.get(answer, True) and unicast
        return found

    def _add_to_truncated(
        self, reply: Reply, answers: dict[Answer, bool], message: Message, now: float
    ) -> None:
        """7.2"""
        reply.answers.update(answers)
        self._drop_known(reply.answers, message.answers)
        if message.flags & FLAG_TC:
            latest = reply.query.time + _MAX_TRUNCATED_WAIT
            reply.due = min(now + self._random.uniform(*_TRUNCATED_DELAY), latest)

    def _schedule(self, reply: Reply, now: float) -> None:
        origin, message = reply.query, reply.message
        if origin.is_legacy:
            self._hold_back(reply, now)
            self._send_legacy(reply, now)
            return
        others_may_answer = len(message.questions) > 1 or not all(answer.owner for answer in reply.answers)
        if message.flags & FLAG_TC:
            reply.due += self._random.uniform(*_TRUNCATED_DELAY)
            reply.truncated = True
        elif others_may_answer and not origin.sent_to:
            reply.due += self._random.uniform(*_SHARED_DELAY)  # 6, 6.3
        if self._queue(reply) and reply.truncated:
            self._truncated[origin.link, origin.address] = reply

    def _queue(self, reply: Reply) -> bool:
        if len(self._replies) >= self._limit:
            self.dropped += 1
            return False
        self._replies.append(reply)
        return True

    def _hold_back(self, reply: Reply, now: float) -> None:
        if later := self.standby.hold_back(reply, now):
            self._queue(later)

    def receive_response(self, packet: Packet, now: float) -> None:
        """Count another's answer as ours (7.4), and keep it from cutting our records' lives short (6.6)."""
        link = packet.origin.link
        heard: dict[Answer, set[Identity]] = {}
        for record in packet.records:
            if not (answer := self._table.holding(record)):
                continue
            ttl = answer.records[0].ttl
            if record.ttl < ttl / 2:
                if self._is_ours_to_give(answer, link) and not is_denial(answer):
                    due = max(now + _RESCUE_DELAY, answer.last_multicast(link) + _RESCUE_INTERVAL)
                    self._urge(link, answer, due)
            elif self.standby.ahead or (record.ttl >= ttl and self._replies):
                heard.setdefault(answer, set()).add(identity(record))
        for answer, records in heard.items():
            if len(records) == len(answer.records) and _speaks_for_us(packet, answer):
                answer.note_multicast(link, now)
            if answer.is_browsed and answer is self._table.receipt_for(answer):
                self.standby.note_receipt(link, now)
        for reply in self._replies:
            if reply.waiting and reply.query.link == link:
                self.standby.note_answers(reply, heard, now)

    def defend(self, name: Name, packet: Packet, now: float) -> None:
        """Answer a probe, or outdated records, with what we have on `name`."""
        origin = packet.origin
        answers = self._table.find(name, TYPE_ANY)
        interval = MULTICAST_INTERVAL if packet.message.is_response else DEFENCE_INTERVAL
        due = max([now, *(answer.last_multicast(origin.link) + interval for answer in answers)])
        for answer in answers:
            self._urge(origin.link, answer, due)
        wants_unicast = any(asks_for_unicast(q) and q.name == name for q in packet.message.questions)
        if due > now and wants_unicast and origin.on_link:
            self._send_unicast(answers, Reply(origin, now, {}, packet.message), now)

    def poll(self, now: float) -> None:
        if self._urgent_due <= now:
            self._send_urgent(now)
        ready = [reply for reply in self._replies if reply.due <= now]
        self._replies = [reply for reply in self._replies if reply.due > now]
        shared: _Shared = {}
        for reply in ready:
            self._take_turn(reply, now)
            if reply.query.is_legacy:
                self._send_legacy(reply, now)
            else:
                self._answer_by_unicast(reply, now)
                _share(reply, shared, now)
        chips_first = sorted(shared.items(), key=lambda item: not item[0].for_chip)
        for (link, for_chip), reply in chips_first:
            rest = self._send_multicast(list(reply.answers), link, for_chip, now)
            self._continue(reply, rest, False, now)

    def _take_turn(self, reply: Reply, now: float) -> None:
        """Leave in `reply` what is ours to send now."""
        if reply.truncated:
            del self._truncated[reply.query.link, reply.query.address]
        if reply.waiting:
            self.standby.drop_given(reply)
        elif not reply.begun:
            self._hold_back(reply, now)

    def _answer_by_unicast(self, reply: Reply, now: float) -> None:
        answers = [answer for answer, unicast in reply.answers.items() if unicast and answer.live]
        if not reply.begun:
            self._send_receipt(answers, reply.query, now, reply.waiting)
        rest = self._send_unicast(answers, reply, now)
        self._continue(reply, rest, True, now)

    def _continue(self, reply: Reply, rest: list[Answer], unicast: bool, now: float) -> None:
        if rest:
            answers = dict.fromkeys(rest, unicast)
            self._replies.append(
                Reply(reply.query, now + _BURST_INTERVAL, answers, reply.message, begun=True)
            )

    def _is_ours_to_give(self, answer: Answer, link: Link) -> bool:
        if link not in self.delegated or not self._table.is_avahis(answer):
            return True
        return (answer.is_browsed and self.avahi_lacks_pointers()) or self.avahi_lacks_devices()

    def _drop_known(self, answers: dict[Answer, bool], known: Iterable[Record]) -> None:
        """7.1. Of a unique RRset all must be known, since all is sent."""
        if not answers:
            return
        found: dict[Answer, set[Identity]] = {}
        for record in known:
            answer = self._table.holding(record)
            if answer and record.ttl >= answer.records[0].ttl / 2:
                found.setdefault(answer, set()).add(identity(record))
        for answer, records in found.items():
            if len(records) == len(answer.records):
                answers.pop(answer, None)

    def _send_receipt(
        self, answers: Iterable[Answer], query: Origin, now: float, waited: bool = False
    ) -> None:
        """Tell the partners behind us that a browse has had its answer by unicast."""
        standby = self.standby
        if query.sent_to or standby.ahead == standby.partners or (standby.ahead and not waited):
            return
        pointer = next((answer for answer in answers if answer.is_browsed), None)
        receipt = pointer and self._table.receipt_for(pointer)
        if receipt and receipt.last_multicast(query.link) <= now - MULTICAST_INTERVAL:
            self._send_multicast([receipt], query.link, False, now)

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
            for data, packed in self._packer.responses(answers, link.payload, now, self._table.unasked):
                self._multicast(link, data, packed, now)

    def _multicast(self, link: Link, data: bytes, packed: list[Answer], now: float) -> None:
        self._send(Outgoing(link, data))
        for answer in packed:
            answer.note_multicast(link, now)

    def _send_multicast(self, answers: list[Answer], link: Link, for_chip: bool, now: float) -> list[Answer]:
        """Send a burst, and return the answers that are left."""
        since = now - MULTICAST_INTERVAL

        def additionals(answer: Answer) -> list[Answer]:
            needed = self._table.companions(answer) if for_chip else []  # However recently they were sent.
            return [
                a for a in self._table.additionals(answer) if a in needed or a.last_multicast(link) <= since
            ]

        answers = [answer for answer in answers if answer.last_multicast(link) < now]
        packets = self._packer.responses(answers, link.payload, now, additionals, for_chip=for_chip)
        for data, packed in itertools.islice(packets, _BURST):
            self._multicast(link, data, packed, now)
        return [answer for answer in answers if answer.last_multicast(link) < now]

    def _send_unicast(self, answers: list[Answer], reply: Reply, now: float) -> list[Answer]:
        """Likewise."""
        to, query = reply.query, reply.message
        for_chip = any(_is_for_chip(answer, query) for answer in answers)
        packets = self._packer.responses(
            answers, to.link.payload, now, self._table.additionals, query.id, for_chip=for_chip
        )
        sent: set[Answer] = set()
        for data, packed in itertools.islice(packets, _BURST):
            if not self._unicast.take(now):
                self.dropped += 1
                return []
            self._send(Outgoing(to.link, data, to))
            sent.update(packed)
        return [answer for answer in answers if answer not in sent]

    def _send_legacy(self, reply: Reply, now: float) -> None:
        answers = [answer for answer in reply.answers if answer.live]
        if not answers or not self._unicast.take(now):
            return
        to, query = reply.query, reply.message
        if answers[0].owner is None:
            answers.reverse()  # If not all fit, the newest: a device that has just been opened for pairing.
        for_chip = any(answer.owner is None and _is_for_chip(answer, query) for answer in answers)
        data = self._packer.legacy_response(
            query, answers, to.link.payload, now, self._table.additionals, for_chip=for_chip
        )
        self._send(Outgoing(to.link, data, to))
        self._send_receipt(answers, to, now, reply.waiting)


def _share(reply: Reply, shared: _Shared, now: float) -> None:
    """Add the answers that go by multicast, but for those that the link has just heard."""
    link, since = reply.query.link, reply.query.time - MULTICAST_INTERVAL
    for answer, unicast in reply.answers.items():
        if not unicast and answer.live and answer.last_multicast(link) <= since:
            batch = _Batch(link, _is_for_chip(answer, reply.message))
            if batch not in shared:
                shared[batch] = Reply(reply.query, now, {}, reply.message)
            shared[batch].answers[answer] = False


def _is_for_chip(answer: Answer, query: Message) -> bool:
    """All is packed as CHIP needs it, except a browse that cannot be CHIP's: that triples the packets."""
    if answer.owner or answer.is_commissioning:
        return True
    return any(question.rtype == TYPE_ANY for question in query.questions)


def _by_unicast(answer: Answer, origin: Origin, requested: bool) -> bool:
    """5.4, 5.5, 11: on request, to a neighbour, if the link's caches are fresh."""
    if origin.sent_to or origin.is_legacy:
        return True
    fresh = answer.last_multicast(origin.link) > origin.time - answer.records[0].ttl / 4
    return requested and origin.on_link and fresh


def _speaks_for_us(packet: Packet, answer: Answer) -> bool:
    """An answer that is older, has another key, or differs in having TSR does not replace ours."""
    if answer.is_commissioning:
        return chip.can_resolve(packet.records, Name(answer.records[0].rdata))
    if answer.owner is None:
        return True
    stamp, checksum = packet.stamps.get(answer.owner.data.name.key), answer.owner.claim.checksum
    if stamp is None or checksum is None:
        return stamp is None and checksum is None
    return (
        stamp.checksum == checksum
        and compare(stamp, packet.origin.time, answer.owner.received) != Order.OLDER
    )
