"""What to ask the mesh next, and what the answers add up to. It does no I/O; times are monotonic.

A sweep asks every router for its links and for its children's short addresses, which takes one frame each
way and hop. The tables that say who a child is, and how loud, are longer. They are asked for when a sweep
shows a change, and else only with frames to spare. Addresses are asked for only to find a host's node.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv6Address
from typing import NamedTuple

from otbr_srpl._topology.model import Hop
from otbr_srpl.thread._diagnostics import ChildSlot, Neighbour, RouterAnswer, router_of

FRAMES_A_SECOND = 0.95
SWEEP_SHARE = 0.85  # Of a frame a second. The rest is for the tables.
BURST = 1500.0  # Frames: enough to learn a mesh of 100 nodes at once.
MIN_PERIOD = 45.0
RETRY = 5.0
MISSES = 3  # In a row, before a router has gone.
REFRESH = 1800.0

_RESERVE = BURST / 8  # Left for what presence needs, whoever is looking.
_SPARE = BURST / 4
_TRIES = 2
_BLIND_AFTER = 3  # Sweeps that nobody answers.
_ADDRESS_RETRY = 120.0
_FRAME_ROOM = 80  # Bytes of payload.
_CHILD_SIZE, _NEIGHBOUR_SIZE, _ADDRESS_LIST_SIZE, _ROUTER_ADDRESSES_SIZE = 45, 26, 36, 100


class Ask(Enum):
    SWEEP = auto()
    SWEEP_WITH_ADDRESSES = auto()
    LIFE = auto()
    CHILDREN = auto()
    CHILD_ADDRESSES = auto()
    FULL_CHILD_ADDRESSES = auto()
    NEIGHBOURS = auto()


class Question(NamedTuple):
    ask: Ask
    rloc16: int = 0


class Sighted(NamedTuple):
    ext_address: bytes
    rloc16: int
    hops: tuple[Hop, ...]
    addresses: tuple[IPv6Address, ...]
    parent: bytes | None = None
    sleepy: bool = False
    attached_at: float | None = None
    unnamed_children: int = 0


class Picture(NamedTuple):
    nodes: Mapping[bytes, Sighted]
    left_at: Mapping[bytes, float]  # Of those that this survey has seen go.
    mute: frozenset[int]  # Routers that are alive, and tell nothing.
    stranger_at: float  # When last a child appeared whose parent does not say who it is.


class Airtime:
    """The frames that may still be spent. It outlasts a survey."""

    def __init__(self, now: float) -> None:
        self.spent = 0
        self._left = BURST
        self._updated = now

    def left(self, now: float) -> float:
        self._left = min(BURST, self._left + (now - self._updated) * FRAMES_A_SECOND)
        self._updated = now
        return self._left

    def spend(self, frames: int) -> None:
        self._left -= frames
        self.spent += frames


@dataclass(slots=True)
class _Child:
    slot: ChildSlot
    entry: Neighbour | None = None
    entry_at: float = 0.0
    tries: int = 0


@dataclass(slots=True)
class _Router:
    answer: RouterAnswer | None = None
    heard: float = -math.inf
    misses: int = 0
    missed_first: float = 0.0
    missed_last: float = 0.0
    children: dict[int, _Child] = field(default_factory=dict)
    rssi: dict[int, int | None] = field(default_factory=dict)
    asked: dict[Ask, float] = field(default_factory=dict)

    @property
    def is_gone(self) -> bool:
        return self.misses >= MISSES

    @property
    def has_strangers(self) -> bool:
        return any(child.entry is None and child.tries < _TRIES for child in self.children.values())


class Survey:
    """Of one partition, from the node at `own_rloc16`."""

    def __init__(self, airtime: Airtime, own_rloc16: int, start: float) -> None:
        self.own_rloc16 = own_rloc16
        self.frames_per_router = 2
        self.swept_at = -math.inf
        self.next_sweep = start
        self._airtime = airtime
        self._routers: dict[int, _Router] = {}
        self._distances: dict[int, int] = {}
        self._addresses: dict[bytes, tuple[IPv6Address, ...]] = {}
        self._addresses_good_until: dict[bytes, float] = {}
        self._addresses_wanted: set[bytes] = set()
        self._left_at: dict[bytes, float] = {}
        self._stranger_at = -math.inf
        self._sweeps = 0
        self._unanswered_sweeps = 0

    @property
    def is_blind(self) -> bool:
        return self._unanswered_sweeps >= _BLIND_AFTER

    @property
    def period(self) -> float:
        return max(MIN_PERIOD, self._sweep_frames() / SWEEP_SHARE)

    def question(self, now: float) -> Question | None:
        """The most urgent one that is due and can be paid for."""
        left = self._airtime.left(now)
        if left <= 0:
            return None
        urgent = next(self._urgent(now), None)
        return urgent or (next(self._leisurely(now), None) if left > _SPARE else None)

    def hurry(self, now: float) -> None:
        """Someone is looking, or has reason to think that a router has gone."""
        if self._sweeps and self._airtime.left(now) > _RESERVE:
            self.next_sweep = min(self.next_sweep, max(now, self.swept_at + RETRY))

    def want_addresses(self, ext_addresses: Collection[bytes], anew: bool, now: float) -> None:
        """These nodes may be hosts that have not been found. `anew` doubts what they have said before."""
        good_until = self._addresses_good_until
        wanted = {key for key in ext_addresses if anew or good_until.get(key, now) <= now}
        still_wanted = self._addresses_wanted.intersection(ext_addresses)
        if wanted - still_wanted:
            self.hurry(now)
        self._addresses_wanted = wanted | still_wanted

    def picture(self) -> Picture | None:
        """None while an answer is awaited that could change it."""
        alive = {rloc16: router for rloc16, router in self._routers.items() if not router.is_gone}
        mute = frozenset(rloc16 for rloc16, router in alive.items() if router.answer is None)
        if self._sweeps < (2 if mute else 1) or self._unanswered_sweeps:
            return None
        if any(router.misses or router.has_strangers for router in alive.values()):
            return None
        # A child that has moved stays in its old parent's table until that times it out.
        children = [child for router in alive.values() for child in self._sighted_children(router)]
        nodes = {child.ext_address: child for child in sorted(children, key=lambda c: c.attached_at or 0)}
        for router in alive.values():
            if router.answer:
                nodes[router.answer.ext_address] = self._sighted_router(router, router.answer)
        return Picture(nodes, self._left_at, mute, self._stranger_at)

    # Answers. None is silence.

    def swept(self, answers: Sequence[RouterAnswer], now: float) -> None:
        self._unanswered_sweeps = 0 if answers else self._unanswered_sweeps + 1
        if not answers:
            self._airtime.spend(self._sweep_frames())
            self.next_sweep = now + (self.period if self.is_blind else 2 * RETRY)
            return
        for answer in answers:
            self._take(answer, now)
        named = {other for answer in answers for other in (answer.rloc16, *answer.links)}
        for rloc16 in named:
            self._routers.setdefault(rloc16, _Router())
        self._measure_distances()
        with_addresses = answers[0].addresses is not None
        self._airtime.spend(self._sweep_frames(_ROUTER_ADDRESSES_SIZE if with_addresses else 0))
        for rloc16 in self._routers.keys() - {answer.rloc16 for answer in answers}:
            self._missed(self._routers[rloc16], now)
            if self._routers[rloc16].is_gone and rloc16 not in named:
                del self._routers[rloc16]
        self._sweeps += 1
        self.swept_at = now
        wants_second = self._sweeps == 1 and len(answers) < len(self._routers)
        self.next_sweep = now + (2 * RETRY if wants_second else self.period)
        self._forget_the_departed(now)

    def probed(self, rloc16: int, alive: bool, now: float) -> None:
        self._airtime.spend(2 * self._distance(rloc16))
        router = self._routers[rloc16]
        if alive:
            router.misses, router.heard = 0, now
        else:
            self._missed(router, now)

    def told_children(self, rloc16: int, entries: Sequence[Neighbour] | None, now: float) -> None:
        router = self._table_told(Ask.CHILDREN, rloc16, len(entries or ()) * _CHILD_SIZE, now)
        by_rloc16 = {entry.rloc16: entry for entry in entries or ()}
        for child in router.children.values():
            child.tries += 1
            if entry := by_rloc16.get(child.slot.rloc16):
                child.entry, child.entry_at = entry, now
            elif child.entry is None and child.tries == _TRIES:
                self._stranger_at = now

    def told_child_addresses(
        self, rloc16: int, lists: Mapping[int, tuple[IPv6Address, ...]] | None, now: float
    ) -> None:
        router = self._table_told(Ask.CHILD_ADDRESSES, rloc16, len(lists or ()) * _ADDRESS_LIST_SIZE, now)
        for child in router.children.values():
            if child.entry and not child.slot.full:
                addresses = None if lists is None else lists.get(child.slot.rloc16, ())
                self._note_addresses(child.entry.ext_address, addresses, now)

    def told_full_child_addresses(
        self, rloc16: int, addresses: tuple[IPv6Address, ...] | None, now: float
    ) -> None:
        self._airtime.spend(3 * (self._distance(router_of(rloc16)) + 1))
        child = self._routers[router_of(rloc16)].children[rloc16]
        if child.entry:
            self._note_addresses(child.entry.ext_address, addresses or None, now)

    def told_neighbours(self, rloc16: int, entries: Sequence[Neighbour] | None, now: float) -> None:
        router = self._table_told(Ask.NEIGHBOURS, rloc16, len(entries or ()) * _NEIGHBOUR_SIZE, now)
        if entries is not None:
            router.rssi = {entry.rloc16: entry.rssi for entry in entries}

    # What to ask.

    def _urgent(self, now: float) -> Iterator[Question]:
        for rloc16, router in self._routers.items():
            if 0 < router.misses < MISSES and now >= router.missed_last + RETRY:
                yield Question(Ask.LIFE, rloc16)
        for rloc16, router in self._answering():
            if router.has_strangers and now >= router.asked.get(Ask.CHILDREN, -math.inf) + RETRY:
                yield Question(Ask.CHILDREN, rloc16)
        if now >= self.next_sweep:
            routers = [router.answer.ext_address for _, router in self._answering() if router.answer]
            wanted = not self._addresses_wanted.isdisjoint(routers)
            can_pay = self._airtime.left(now) > _RESERVE
            yield Question(Ask.SWEEP_WITH_ADDRESSES if wanted and can_pay else Ask.SWEEP)

    def _leisurely(self, now: float) -> Iterator[Question]:
        for rloc16, router in self._answering():
            for child in router.children.values():
                if child.entry and child.entry.ext_address in self._addresses_wanted:
                    if child.slot.full:
                        yield Question(Ask.FULL_CHILD_ADDRESSES, child.slot.rloc16)
                    else:
                        yield Question(Ask.CHILD_ADDRESSES, rloc16)
        tables = [
            (router.asked.get(ask, -math.inf), rloc16, ask)
            for rloc16, router in self._answering()
            for ask in (Ask.NEIGHBOURS, Ask.CHILDREN)
            if router.answer and (router.children if ask is Ask.CHILDREN else router.answer.links)
        ]
        asked, rloc16, ask = min(tables, key=lambda table: table[0], default=(now, 0, Ask.NEIGHBOURS))
        if now >= asked + REFRESH:
            yield Question(ask, rloc16)

    def _answering(self) -> Iterator[tuple[int, _Router]]:
        return ((rloc16, each) for rloc16, each in self._routers.items() if each.answer and not each.misses)

    # Bookkeeping.

    def _take(self, answer: RouterAnswer, now: float) -> None:
        for rloc16, other in list(self._routers.items()):  # It has a new ID, or its ID a new holder.
            if other.answer and (rloc16 == answer.rloc16) != (other.answer.ext_address == answer.ext_address):
                del self._routers[rloc16]
        router = self._routers.setdefault(answer.rloc16, _Router())
        slots = {slot.rloc16: slot for slot in answer.children}
        for rloc16 in router.children.keys() - slots.keys():
            self._dropped(router.children.pop(rloc16), (router.heard + now) / 2)
        for rloc16, slot in slots.items():
            child = router.children.setdefault(rloc16, _Child(slot))
            if child.slot.quality != slot.quality and 1 in (child.slot.quality, slot.quality):
                router.asked.pop(Ask.CHILDREN, None)
            child.slot = slot
        if (
            router.answer is None
            or _poor(router.answer) != _poor(answer)
            or answer.links.keys() - router.answer.links.keys()
        ):
            router.asked.pop(Ask.NEIGHBOURS, None)
        if answer.addresses is not None:
            self._note_addresses(answer.ext_address, answer.addresses, now)
        router.answer, router.heard, router.misses = answer, now, 0

    def _dropped(self, child: _Child, when: float) -> None:
        """A parent drops a child when it has not heard it for the child's timeout."""
        if child.entry:
            last_heard = max(child.entry_at - child.entry.age, when - child.entry.timeout)
            self._left(child.entry.ext_address, last_heard)

    def _missed(self, router: _Router, now: float) -> None:
        if not router.misses:
            router.missed_first = now
        router.misses += 1
        router.missed_last = now
        if router.misses == MISSES and router.answer:
            went = (router.heard + router.missed_first) / 2
            self._left(router.answer.ext_address, went)
            for child in router.children.values():
                if child.entry:
                    self._left(child.entry.ext_address, went)
            router.children.clear()

    def _left(self, ext_address: bytes, when: float) -> None:
        self._left_at[ext_address] = max(when, self._left_at.get(ext_address, -math.inf))

    def _forget_the_departed(self, now: float) -> None:
        self._left_at = {key: when for key, when in self._left_at.items() if when > now - 86400}
        here = {router.answer.ext_address for router in self._routers.values() if router.answer}
        here |= {c.entry.ext_address for r in self._routers.values() for c in r.children.values() if c.entry}
        for table in (self._addresses, self._addresses_good_until):
            for ext_address in table.keys() - here:
                del table[ext_address]

    def _note_addresses(
        self, ext_address: bytes, addresses: tuple[IPv6Address, ...] | None, now: float
    ) -> None:
        self._addresses_wanted.discard(ext_address)
        self._addresses_good_until[ext_address] = now + (REFRESH if addresses else _ADDRESS_RETRY)
        if addresses is not None:
            self._addresses[ext_address] = addresses

    def _table_told(self, ask: Ask, rloc16: int, size: int, now: float) -> _Router:
        """A query, its answer's frames, and an acknowledgement of each of the two."""
        self._airtime.spend((3 + math.ceil((size + 30) / _FRAME_ROOM)) * self._distance(rloc16))
        router = self._routers[rloc16]
        router.asked[ask] = now
        return router

    def _sweep_frames(self, more_bytes: int = 0) -> int:
        frames = 0
        for rloc16, router in self._routers.items():
            size = 40 + len(self._routers) + 3 * len(router.children) + more_bytes
            frames += (self.frames_per_router - 1 + math.ceil(size / _FRAME_ROOM)) * self._distance(rloc16)
        return frames

    def _measure_distances(self) -> None:
        first = router_of(self.own_rloc16)
        self._distances = {first: int(first != self.own_rloc16)}
        for rloc16 in (queue := [first]):
            router = self._routers.get(rloc16)
            for other, quality in router.answer.links.items() if router and router.answer else ():
                if other not in self._distances and quality > 1:  # Thread routes around poor links.
                    self._distances[other] = self._distances[rloc16] + 1
                    queue.append(other)

    def _distance(self, rloc16: int) -> int:
        return self._distances.get(rloc16, max(self._distances.values(), default=1) + 1)

    def _sighted_router(self, router: _Router, answer: RouterAnswer) -> Sighted:
        hops = [
            Hop(other, quality, router.rssi.get(other)) for other, quality in sorted(answer.links.items())
        ]
        return Sighted(
            ext_address=answer.ext_address,
            rloc16=answer.rloc16,
            hops=tuple(hops),
            addresses=self._addresses.get(answer.ext_address, ()),
            unnamed_children=sum(child.entry is None for child in router.children.values()),
        )

    def _sighted_children(self, router: _Router) -> Iterator[Sighted]:
        for child in router.children.values():
            if child.entry and router.answer:
                yield Sighted(
                    ext_address=child.entry.ext_address,
                    rloc16=child.slot.rloc16,
                    hops=(Hop(router.answer.rloc16, child.slot.quality, child.entry.rssi),),
                    addresses=self._addresses.get(child.entry.ext_address, ()),
                    parent=router.answer.ext_address,
                    sleepy=child.slot.sleepy,
                    attached_at=child.entry_at - child.entry.connected_for,
                )


def _poor(answer: RouterAnswer) -> set[int]:
    return {other for other, quality in answer.links.items() if quality == 1}
