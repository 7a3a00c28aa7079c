"""Thread's network diagnostics over CoAP, which our own child sends for itself."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterator
from enum import IntEnum
from ipaddress import IPv6Address
from typing import NamedTuple, Protocol, TypeVar

from otbr_srpl.thread._diagnostics import (
    ChildSlot,
    Diagnostics,
    Neighbour,
    OwnRadio,
    RouterAnswer,
    known_rssi,
    router_of,
)
from otbr_srpl.thread.link import Datagram, LinkError, LinkState
from otbr_srpl.thread.netdata import locator
from otbr_srpl.thread.packet import coap
from otbr_srpl.thread.packet.packing import Cursor, PacketError, Tlvs, iter_tlvs, tlv

PATIENCE = 2.0  # For each answer. Nothing is sent twice: the survey asks again.
MAX_ANSWERS = 32  # To one query. Each has up to 800 bytes.

_GET, _QUERY, _ANSWER = "d/dg", "d/dq", "d/da"
_LAST_ANSWER = 0x8000
_RX_ON_WHEN_IDLE, _FULL_DEVICE = 0x08, 0x02
_ROUTER_IDS = 63

_T = TypeVar("_T")


class DiagnosticTlv(IntEnum):
    EXT_ADDRESS = 0
    ROUTE64 = 5
    ADDRESSES = 8
    CHILD_TABLE = 16
    TYPE_LIST = 18
    CHILD = 29
    CHILD_ADDRESSES = 30
    ROUTER_NEIGHBOR = 31
    ANSWER = 32
    QUERY_ID = 33


class Stack(Protocol):
    def link_state(self) -> LinkState: ...

    def own_radio(self) -> OwnRadio: ...

    def send(self, datagram: Datagram) -> None: ...


class _Question(NamedTuple):
    to: IPv6Address
    message_id: int
    replies: asyncio.Queue[coap.Message]


class CoapDiagnostics(Diagnostics):
    """One question at a time."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._message_id = secrets.randbits(16)
        self._question: _Question | None = None

    def received(self, datagram: Datagram, message: coap.Message) -> bool:
        """Take a management message, and say whether it was diagnostics' to acknowledge."""
        is_answer = message.is_request and message.path == _ANSWER
        if is_answer and message.type is coap.Type.CONFIRMABLE:
            self._stack.send(datagram.reply(message.acknowledge().to_wire()))
        question = self._question
        if question and question.to == datagram.source and not question.replies.full():
            is_response = not message.is_request and message.message_id == question.message_id
            if is_answer or is_response:
                question.replies.put_nowait(message)
        return is_answer

    async def own_radio(self) -> OwnRadio:
        return self._stack.own_radio()

    async def sweep(self, with_addresses: bool) -> list[RouterAnswer]:
        """Our parent first. Each answer lists all the routers that there are."""
        wanted = [DiagnosticTlv.EXT_ADDRESS, DiagnosticTlv.ROUTE64, DiagnosticTlv.CHILD_TABLE]
        if with_addresses:
            wanted.append(DiagnosticTlv.ADDRESSES)
        routers = [router_of(self._stack.link_state().rloc16 or 0)]
        answers = []
        for router in routers:
            try:
                tlvs = Tlvs.from_wire(await self._get(router, *wanted) or b"")
                routes = dict(_routes(tlvs.need(DiagnosticTlv.ROUTE64)))
                answers.append(_router_answer(router, tlvs, routes, with_addresses))
            except PacketError:
                continue
            routers += sorted(routes.keys() - routers)
        return answers

    async def answers(self, router: int) -> bool:
        return await self._get(router, DiagnosticTlv.EXT_ADDRESS) is not None

    async def children(self, router: int) -> list[Neighbour] | None:
        return await self._query(router, DiagnosticTlv.CHILD, _child)

    async def child_addresses(self, router: int) -> dict[int, tuple[IPv6Address, ...]] | None:
        lists = await self._query(router, DiagnosticTlv.CHILD_ADDRESSES, _address_list)
        return None if lists is None else dict(lists)

    async def full_child_addresses(self, child: int) -> tuple[IPv6Address, ...] | None:
        try:
            tlvs = Tlvs.from_wire(await self._get(child, DiagnosticTlv.ADDRESSES) or b"")
            return _addresses(Cursor(tlvs.need(DiagnosticTlv.ADDRESSES)))
        except PacketError:
            return None

    async def neighbours(self, router: int) -> list[Neighbour] | None:
        return await self._query(router, DiagnosticTlv.ROUTER_NEIGHBOR, _router_neighbour)

    async def _get(self, rloc16: int, *kinds: DiagnosticTlv) -> bytes | None:
        replies = self._ask(rloc16, coap.Type.CONFIRMABLE, _GET, tlv(DiagnosticTlv.TYPE_LIST, bytes(kinds)))
        while reply := await _next(replies):
            if not reply.is_request:
                return reply.payload
        return None

    async def _query(self, router: int, kind: DiagnosticTlv, read: Callable[[Cursor], _T]) -> list[_T] | None:
        """The entries of a table, which can take several answers. An empty TLV ends it."""
        query_id = secrets.token_bytes(2)
        payload = tlv(DiagnosticTlv.TYPE_LIST, bytes([kind])) + tlv(DiagnosticTlv.QUERY_ID, query_id)
        replies = self._ask(router, coap.Type.NON_CONFIRMABLE, _QUERY, payload)
        entries: list[_T] = []
        expected = 0
        try:
            while expected < MAX_ANSWERS and (reply := await _next(replies)):
                tlvs = Tlvs.from_wire(reply.payload)
                if tlvs.get(DiagnosticTlv.QUERY_ID) != query_id:
                    continue
                place = tlvs.number(DiagnosticTlv.ANSWER, 2)
                if place & ~_LAST_ANSWER != expected:
                    continue  # A repetition.
                expected += 1
                values = [value for each, value in iter_tlvs(reply.payload) if each == kind]
                entries += [read(Cursor(value)) for value in values if value]
                if place & _LAST_ANSWER:
                    return entries if entries or values else None
        except PacketError:
            pass
        return None

    def _ask(self, rloc16: int, kind: coap.Type, path: str, payload: bytes) -> asyncio.Queue[coap.Message]:
        state = self._stack.link_state()
        if state.rloc16 is None or state.mesh_local_prefix is None:
            raise LinkError("this router is not attached")
        source, destination = (locator(state.mesh_local_prefix, each) for each in (state.rloc16, rloc16))
        self._message_id = (self._message_id + 1) & 0xFFFF
        token = self._message_id.to_bytes(2)
        request = coap.Message(kind, coap.Code.POST, self._message_id, token, path, payload)
        self._question = _Question(destination, self._message_id, asyncio.Queue(MAX_ANSWERS))
        self._stack.send(Datagram(source, coap.TMF_PORT, destination, coap.TMF_PORT, request.to_wire()))
        return self._question.replies


async def _next(replies: asyncio.Queue[coap.Message]) -> coap.Message | None:
    try:
        async with asyncio.timeout(PATIENCE):
            return await replies.get()
    except TimeoutError:
        return None


def _routes(value: bytes) -> Iterator[tuple[int, int]]:
    """Each router's RLOC16, with the quality of the link to it in its worse direction."""
    cursor = Cursor(value)
    cursor.take(1)  # The ID sequence.
    mask = cursor.number(8)
    for router_id in range(_ROUTER_IDS):
        if mask >> (63 - router_id) & 1:
            route = cursor.number()
            yield router_id << 10, min(route >> 6, route >> 4 & 3)


def _router_answer(router: int, tlvs: Tlvs, routes: dict[int, int], with_addresses: bool) -> RouterAnswer:
    table = Cursor(tlvs.get(DiagnosticTlv.CHILD_TABLE, b""))
    children = []
    while table.remaining:
        entry, mode = table.number(2), table.number()
        slot = ChildSlot(
            rloc16=router | entry & 0x1FF,
            quality=entry >> 9 & 3,
            sleepy=not mode & _RX_ON_WHEN_IDLE,
            full=bool(mode & _FULL_DEVICE),
        )
        children.append(slot)
    return RouterAnswer(
        rloc16=router,
        ext_address=tlvs.need(DiagnosticTlv.EXT_ADDRESS, 8),
        links={other: quality for other, quality in routes.items() if quality and other != router},
        children=tuple(children),
        addresses=_addresses(Cursor(tlvs.get(DiagnosticTlv.ADDRESSES, b""))) if with_addresses else None,
    )


def _addresses(cursor: Cursor) -> tuple[IPv6Address, ...]:
    return tuple(IPv6Address(cursor.take(16)) for _ in range(cursor.remaining // 16))


def _address_list(cursor: Cursor) -> tuple[int, tuple[IPv6Address, ...]]:
    return cursor.number(2), _addresses(cursor)


def _identity(cursor: Cursor) -> tuple[int, bytes]:
    cursor.take(1)  # Flags.
    rloc16, ext_address = cursor.number(2), cursor.take(8)
    cursor.take(2)  # The version of Thread.
    return rloc16, ext_address


def _average_rssi(cursor: Cursor) -> int | None:
    cursor.take(1)  # The link margin.
    return known_rssi(int.from_bytes(cursor.take(1), signed=True))


def _child(cursor: Cursor) -> Neighbour:
    rloc16, ext_address = _identity(cursor)
    timeout, age, connected_for = cursor.number(4), cursor.number(4), cursor.number(4)
    cursor.take(2)  # The supervision interval.
    return Neighbour(rloc16, ext_address, _average_rssi(cursor), connected_for, age, timeout)


def _router_neighbour(cursor: Cursor) -> Neighbour:
    rloc16, ext_address = _identity(cursor)
    connected_for = cursor.number(4)
    return Neighbour(rloc16, ext_address, _average_rssi(cursor), connected_for)
