"""The life of our names: probing, announcing and leaving (RFC 6762 8 and 10.1, draft-tllq-tsr-05 3).

Each owner name goes its own way, so that a new service, or a conflict over one, leaves the others alone.
Only the host's name carries its instances along: they are published while it is.

    set -> PROBING -> HELD -> LEAVING -> GOODBYE -> GONE
             |  ^      |         `-- another proxy still serves it --^
             v  |      v
           CONFLICT  STALE

This module acts on what the registry says and on time. `arbiter` acts on what the link says.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from random import Random

from otbr_srpl.mdns.entry import Claim, Entry, State
from otbr_srpl.mdns.pacing import ConflictPace
from otbr_srpl.mdns.packet import Link, Outgoing, Outward
from otbr_srpl.mdns.packing import Packer
from otbr_srpl.mdns.past import Past
from otbr_srpl.mdns.records import ADDRESS_TYPES, RecordSet, goodbye, identity
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.sightings import QUIET_PERIOD
from otbr_srpl.mdns.table import Answer, Table
from otbr_srpl.mdns.timers import Timers
from otbr_srpl.system.lan import Address
from otbr_srpl.wire.codes import TYPE_PTR
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import Name

PROBE_INTERVAL = 0.25

_GATHER = 0.02  # Registrations that arrive together share their packets.
_ANNOUNCE_INTERVAL = 1.1  # Over a second, so that the cache-flush bit takes effect on what came before.
_FIRST_RETRY = 2.0
_MAX_ANNOUNCEMENT_DELAY = 5.0
_MAX_RETIRED = 128
_CEDED_RETRY = 30.0
_BATCH = 128  # Names at a time, so that a thousand hosts do not overrun the receivers' buffers.
_BATCH_INTERVAL = 0.04
_GIVEN_UP = State.STALE, State.GONE


class Claims:
    def __init__(
        self,
        table: Table,
        packer: Packer,
        send: Callable[[Outgoing], None],
        settings: MdnsSettings,
        random: Random,
    ) -> None:
        self.by_key: dict[Name, Claim] = {}
        self.by_name: dict[bytes, Entry] = {}
        self.links: tuple[Link, ...] = ()
        self.on_probing: Callable[[Entry, float], None] = lambda entry, now: None
        self.on_outcome: Callable[[Entry], None] = lambda entry: None  # Lost, or won after a conflict.
        self.on_published: Callable[[Entry], None] = lambda entry: None
        # Whether Avahi may still serve a claim's old records. It would answer our goodbye with them.
        self.is_withdrawing: Callable[[Name], bool] = lambda key: False
        # Whether an Avahi that fell silent may yet wake up with them.
        self.may_linger: Callable[[Name], bool] = lambda key: False
        self.past = Past(settings.max_cached_records)
        self.conflict_pace = ConflictPace()
        self._table = table
        self._packer = packer
        self._send = send
        self._max_retry = settings.max_retry_interval
        self._random = random
        self._timers = Timers()
        self._resume = -math.inf
        self._past_avahi: list[Answer] = []  # Goodbyes that it is not to hear, until the next broadcast.

    def set(
        self,
        key: Name,
        checksum: int | None,
        names: Sequence[tuple[RecordSet, float]],
        now: float,
        *,
        secondhand: bool = False,
        removed_at: float | None = None,
    ) -> None:
        """Make `names`, each with its time of registration and the host's first, all that `key` claims.

        `removed_at` is when the device itself took back the names that are now missing.
        """
        claim = self.by_key.get(key)
        if claim and claim.checksum != checksum and names:
            self.set(key, claim.checksum, (), now)
            claim = None
        claim = claim or Claim(key, checksum)
        claim.secondhand = secondhand
        wanted = {data.name.key for data, _ in names}
        for entry in claim.entries:
            if entry.data.name.key not in wanted and entry.state is not State.GONE:
                self._leave(entry, removed_at, now)
        claim.entries = [self._take(claim, data, received, now) for data, received in names]
        if not names:
            self.by_key.pop(key, None)
            return
        self.by_key[key] = claim
        delay = _GATHER + (PROBE_INTERVAL if secondhand else 0)  # The router that took the update goes first.
        starting = [e for e in claim.entries if e.state in (State.STALE, State.CONFLICT)]
        for entry in claim.entries:
            entry.ceded = False
        for entry in starting:
            self.probe(entry, now + delay)
        for entry in starting:
            self.on_probing(entry, now)
        self._settle(claim, now)

    def renew(self, key: Name, times: Sequence[float]) -> bool:
        """Move the times alone, which needs no packet. False if it takes `set` to advertise the claim."""
        claim = self.by_key.get(key)
        if claim is None or len(times) != len(claim.entries):
            return False
        for entry, received in zip(claim.entries, times, strict=True):
            if entry.state in _GIVEN_UP or entry.ceded:
                return False
            entry.received = received
        return True

    def set_links(self, links: tuple[Link, ...], changed: bool, now: float) -> None:
        """With `changed`, there may be new neighbours: probe and announce again (RFC 6762 8)."""
        self.links = links
        if changed:
            self._resume = now + self._random.uniform(0, PROBE_INTERVAL)
            for entry in self.by_name.values():
                if entry.state in (State.PROBING, State.HELD, State.CONFLICT):
                    self.probe(entry, now)

    def retry_stale(self, now: float) -> None:
        """Probe for the names that we left to a proxy with the same data: it may be gone."""
        for claim in self.by_key.values():
            for entry in claim.entries:
                if entry.state is State.STALE and not _is_superseded(entry):
                    self.probe(entry, now + _GATHER)

    def _take(self, claim: Claim, data: RecordSet, received: float, now: float) -> Entry:
        entry = self.by_name.get(data.name.key)
        if entry and entry.claim is claim and entry.state not in (State.LEAVING, State.GOODBYE):
            entry.received = received
            if _content(entry.data) != _content(data):
                self._update(entry, data, now)
            elif entry.data.withheld != data.withheld:
                entry.data = data
            return entry
        new = Entry(claim, data, received)
        if entry:
            leaving = entry.state in (State.LEAVING, State.GOODBYE)
            if entry.claim.checksum is None and not leaving:
                return new  # A device cannot take the name of one of the router's own services.
            if leaving or entry.published:
                self.retire(new, entry.retired + entry.data.records + entry.data.pointers, now)
            self.past.add(entry.data.records, now)
            self.drop(entry)
            self._settle(entry.claim, now)
        new.state = State.STALE  # Which `set` starts to probe for.
        self.by_name[data.name.key] = new
        return new

    def _update(self, entry: Entry, data: RecordSet, now: float) -> None:
        """A name that is ours stays ours: no probe (RFC 6762 8.4)."""
        old, published = entry.data, entry.published
        if published:
            self._table.remove(entry)
        self.past.add(old.records, now)
        entry.data = data
        entry.disputes = entry.echoes = 0
        self.retire(entry, old.records + old.pointers if published else (), now)
        if published:
            self._table.add(entry)
            self.announce(entry, now)

    def _leave(self, entry: Entry, removed_at: float | None, now: float) -> None:
        self.past.add(entry.data.records, now)
        # A removal is the newest registration, so it also ends the one that displaced ours.
        if not (entry.published or (removed_at is not None and entry.state is State.STALE)):
            self.drop(entry)
            return
        if entry.published:
            self._table.remove(entry)
        if removed_at is not None:
            entry.received = removed_at
        entry.state = State.GOODBYE if entry.claim.checksum is None else State.LEAVING
        entry.left, entry.changed = 2, now
        self.schedule(entry, now + _GATHER)

    def drop(self, entry: Entry) -> None:
        """Forget a name without a word."""
        if entry.published:
            self._table.remove(entry)
        entry.state, entry.due = State.GONE, None
        del self.by_name[entry.data.name.key]

    def retire(self, entry: Entry, records: Iterable[Record], now: float) -> None:
        """Have the next announcements take `records` out of caches."""
        retired = {(r.name.key, identity(r)): r for r in (*entry.retired, *records)}
        for record in entry.data.records + entry.data.pointers:
            retired.pop((record.name.key, identity(record)), None)
        entry.retired, entry.changed = tuple(retired.values())[-_MAX_RETIRED:], now

    def probe(self, entry: Entry, when: float, confirming: bool = False) -> None:
        if entry.state is State.STALE:
            entry.rival, entry.superseded, entry.disputes = None, False, 0
        entry.state = State.PROBING
        entry.left = 3
        entry.probed = False
        entry.followed = 0
        entry.doubted = None
        entry.confirming = confirming
        self.schedule(entry, when)

    def probe_once(self, entry: Entry, when: float) -> None:
        self._timers.add(when, entry, single_probe=True)

    def announce(self, entry: Entry, now: float) -> None:
        if entry.state is State.HELD and entry.published:
            entry.left = 3 if entry.retired else 2
            self.schedule(entry, max(now, entry.announced + _ANNOUNCE_INTERVAL))

    def win(self, entry: Entry, now: float, quietly: bool = False) -> None:
        """`quietly` if a partner has announced it."""
        entry.state = State.HELD
        entry.due = None
        entry.left = 0 if quietly else 2
        if entry.conflicts:
            self.on_outcome(entry)
        entry.rival, entry.conflicts, entry.ceded = None, 0, False
        self.announce(entry, now)
        self._settle(entry.claim, now)

    def lose(self, entry: Entry, state: State, rival: Address, now: float) -> None:
        """Give a name up as STALE or in CONFLICT. No goodbye: it would hit the winner's records."""
        if state is State.CONFLICT:
            entry.conflicts += 1
            self.conflict_pace.note(now)
        else:
            entry.conflicts = 0
        backoff = min(_FIRST_RETRY * 2 ** min(entry.conflicts - 1, 30), self._max_retry)
        retry = now + max(backoff * self._random.uniform(0.9, 1), self.conflict_pace.pause(now))
        for loser in self.carried_by(entry):
            if loser is entry or loser.state is not State.STALE:
                loser.state = state
                loser.rival = rival
                loser.retired = ()
                loser.due = None
                if state is State.CONFLICT:
                    self.schedule(loser, retry)
        self._settle(entry.claim, now)
        self.on_outcome(entry)

    def cede(self, claim: Claim, rival: Address, now: float) -> None:
        """Leave a device to a registrar without TSR. That may not keep it, so look again later."""
        self.lose(claim.entries[0], State.STALE, rival, now)
        for entry in self.carried_by(claim.entries[0]):
            entry.ceded = True
            self.schedule(entry, now + _CEDED_RETRY)

    def carried_by(self, entry: Entry) -> list[Entry]:
        """The entry, and its instances if it is a host."""
        entries = entry.claim.entries
        return [e for e in entries if e.state is not State.GONE] if entry is entries[0] else [entry]

    def _settle(self, claim: Claim, now: float) -> None:
        """Publish what has been won, and nothing else."""
        for entry in claim.entries:
            host = claim.entries[0]
            is_won = entry.state is State.HELD or (entry.state is State.PROBING and entry.published)
            wanted = is_won and (entry is host or host.published)
            if wanted and not entry.published:
                self._table.add(entry)
                self.on_published(entry)
                if entry.left or entry.retired:
                    self.announce(entry, now)
            elif entry.published and not wanted:
                self._table.remove(entry)

    def schedule(self, entry: Entry, when: float) -> None:
        if entry.due != when:
            entry.due = when
            self._timers.add(when, entry)
        self._timers.tidy(len(self.by_name))

    def next_wake(self) -> float:
        return max(self._timers.earliest(), self._resume) if self.links else math.inf

    def poll(self, now: float) -> None:
        probes: dict[Entry, None] = {}
        answers: dict[Answer, None] = {}
        steps = 0
        while self.next_wake() <= now:
            timer = self._timers.pop()
            entry = timer.entry
            if timer.single_probe:
                probes[entry] = None
                self.announce(entry, now + PROBE_INTERVAL)
                continue
            entry.due = None
            if entry.state is State.CONFLICT:
                self.probe(entry, now, confirming=True)
                self.on_probing(entry, now)
            elif entry.state is State.STALE:
                if not _is_superseded(entry):
                    self.probe(entry, now)
            elif entry.state is State.PROBING:
                if self._step_probing(entry, now):
                    probes[entry] = None
            elif self._waits_for_avahi(entry, now):
                self.schedule(entry, now + 2 * _GATHER)
            elif self._keeps_last_goodbye(entry):
                self.schedule(entry, now + _ANNOUNCE_INTERVAL)
            elif entry.state is State.LEAVING and entry.left:
                probes[entry] = None
                entry.left -= 1
                self.schedule(entry, now + PROBE_INTERVAL)
            elif entry.state is State.HELD:
                answers.update(dict.fromkeys(self._step_announcing(entry, now)))
            else:
                answers.update(dict.fromkeys(self._step_goodbye(entry, now)))
            steps += 1
            if steps == _BATCH:
                self._resume = now + _BATCH_INTERVAL
        self._broadcast(probes, answers, now)

    def close(self, now: float) -> None:
        """Say goodbye to the router's own services and to what was removed. Devices outlive the router."""
        for claim in [claim for claim in self.by_key.values() if claim.checksum is None]:
            self.set(claim.key, None, (), now)
        leaving = [e for e in self.by_name.values() if e.state in (State.LEAVING, State.GOODBYE)]
        goodbyes = [answer for entry in leaving for answer in self._step_goodbye(entry, now)]
        for entry in self.by_name.values():
            if entry.state in (State.PROBING, State.HELD):
                goodbyes += self._goodbyes(entry, _unflushed(entry.retired))
        self._broadcast((), goodbyes, now)

    def _waits_for_avahi(self, entry: Entry, now: float) -> bool:
        """New data waits briefly. A goodbye waits until Avahi lets go, or its D-Bus call times out.

        Avahi answers a goodbye for a PTR that it holds with every PTR of that name. That undoes the goodbye,
        and costs it as much as a browse, so it falls further behind.
        """
        overdue = entry.state is State.HELD and now >= entry.changed + _MAX_ANNOUNCEMENT_DELAY
        return not overdue and self.is_withdrawing(entry.claim.key)

    def _keeps_last_goodbye(self, entry: Entry) -> bool:
        """An Avahi that wakes up answers the queries that it finds waiting, so one has to come after that."""
        says_goodbye = entry.state is State.GOODBYE or (entry.state is State.HELD and bool(entry.retired))
        return says_goodbye and entry.left == 1 and self.may_linger(entry.claim.key)

    def _step_probing(self, entry: Entry, now: float) -> bool:
        """Whether to send a probe."""
        if not entry.left and entry.doubted is not None and not entry.confirming:
            # Another proxy's Avahi defends once, without TSR, before that proxy can withdraw: ask again.
            if now < entry.doubted + QUIET_PERIOD:
                self.schedule(entry, entry.doubted + QUIET_PERIOD)
                return False
            entry.left, entry.confirming = 2, True
        if not entry.left and entry.confirming and now - PROBE_INTERVAL < entry.contradicted + QUIET_PERIOD:
            entry.left = 1  # They have repeated it so recently that they could not answer the last probe.
        if not entry.left:
            self.win(entry, now)
            return False
        entry.left -= 1
        entry.probed = True
        self.schedule(entry, now + PROBE_INTERVAL)
        return True

    def _step_announcing(self, entry: Entry, now: float) -> list[Answer]:
        if not entry.published:
            return []
        if entry.retired and self.is_withdrawing(entry.claim.key):  # Overdue: the new data alone, for now.
            entry.changed = entry.announced = now
            self.schedule(entry, now + _ANNOUNCE_INTERVAL)
            return list(self._table.answers_of(entry))
        answers = [*self._table.answers_of(entry), *self._goodbyes(entry, _unflushed(entry.retired))]
        kind = self._table.service_type(entry.data.name.parent)
        if kind and kind.announced <= now - _ANNOUNCE_INTERVAL:
            answers.append(kind)
        for answer in answers:
            answer.announced = now
        entry.left -= 1
        follows_another = now - entry.announced < 2 * _ANNOUNCE_INTERVAL
        entry.announced = now
        if entry.left <= 0:
            entry.retired = ()
        elif entry.left == 1 and entry.retired and follows_another:  # RFC 6762 8.3: the interval doubles.
            self.schedule(entry, now + 2 * _ANNOUNCE_INTERVAL)
        else:
            self.schedule(entry, now + _ANNOUNCE_INTERVAL)
        return answers

    def _step_goodbye(self, entry: Entry, now: float) -> list[Answer]:
        if entry.state is State.LEAVING:
            entry.state, entry.left = State.GOODBYE, 2
        entry.left -= 1
        if entry.left:
            self.schedule(entry, now + _ANNOUNCE_INTERVAL)
        else:
            self.drop(entry)
        return self._goodbyes(entry, entry.data.records + entry.retired + entry.data.pointers)

    def _goodbyes(self, entry: Entry, records: Iterable[Record]) -> list[Answer]:
        """Those to send as usual. An Avahi that may still have the records would answer with them."""
        answers = [Answer((goodbye(r),), None if r.rtype == TYPE_PTR else entry) for r in records]
        if self.is_withdrawing(entry.claim.key) or self.may_linger(entry.claim.key):
            self._past_avahi += answers
            return []
        return answers

    def _broadcast(self, probes: Iterable[Entry], answers: Iterable[Answer], now: float) -> None:
        past_avahi, self._past_avahi = self._past_avahi, []
        if not self.links:
            return
        payload = min(link.payload for link in self.links)
        packets = list(self._packer.probes(probes, payload, now))
        for batch in _kept_apart(list(answers)):
            packets += [data for data, _ in self._packer.responses(batch, payload, now, self._table.unasked)]
        for data in packets:
            for link in self.links:
                self._send(Outgoing(link, data))
        for data, _ in self._packer.responses(past_avahi, payload, now):
            for link in self.links:
                self._send(Outward(link, data))


def _is_superseded(entry: Entry) -> bool:
    return entry.superseded or entry.claim.entries[0].superseded


def _content(data: RecordSet) -> set[Record]:
    return {*data.records, *data.pointers}


def _kept_apart(answers: list[Answer]) -> list[list[Answer]]:
    """CHIP reads no TTL, and would take an address's goodbye for an address of the instance beside it."""
    if not any(answer.is_matter_service and answer.records[0].ttl for answer in answers):
        return [answers]
    live = [answer for answer in answers if answer.records[0].ttl]
    return [live, [answer for answer in answers if not answer.records[0].ttl]]


def _unflushed(retired: Iterable[Record]) -> list[Record]:
    """The cache-flush bit replaces SRV and TXT records. Addresses need more: none may be left."""
    return [r for r in retired if r.rtype == TYPE_PTR or r.rtype in ADDRESS_TYPES]
