"""The history's bounds, its file, and what it costs the disk."""

import asyncio
import json
import stat
import time

import pytest

from otbr_srpl.history import file, history
from otbr_srpl.history.history import History
from otbr_srpl.history.journal import MAX_DETAIL, Journal
from otbr_srpl.history.model import Departure, Event, Return
from otbr_srpl.history.router import Attachment, RouterWatch, with_last_known
from tests.lab.device import Device
from tests.srp.bench import KEY, Bench

DEPARTURE = Departure("Lamp", "expired", 5.0, ("fd00::1",), (), "here", False, "0201030d" + "00" * 64)


def test_a_device_that_flaps_pushes_out_only_its_own_past():
    journal = Journal()
    journal.add(0, "expired", "lamp", "quiet")
    journal.add(0, "partner", None, "lost pi2")
    for n in range(5000):
        journal.add(n, "changed", "Flapper" if n % 2 else "flapper", str(n))
        journal.add(n, "leader", None, str(n))
        journal.add(n, "refused", f"stranger{n}", "no")
        journal.add(n, "refused", "lamp", str(n))
    events = journal.events()
    assert [event.detail for event in events[:2]] == ["quiet", "lost pi2"]
    assert len(events) == 2 + 100 + 200 + 300


def test_everything_is_bounded():
    journal = Journal()
    for n in range(5000):
        journal.add(n, "registered", f"host{n}", "x" * 1000)
        journal.depart(Departure(f"host{n}", "expired", n, (), (), "", False, ""))
    events = journal.events()
    assert (len(events), len(journal.departures)) == (3000, 500)
    assert (events[-1].host, len(events[-1].detail)) == ("host4999", MAX_DETAIL)


def test_a_refusal_that_repeats_is_one_event():
    journal = Journal()
    for moment in (0, 10, 20, 9000):
        journal.add(moment, "refused", "lamp", "no")
    assert [(event.time, event.count) for event in journal.events()] == [(20, 3), (9000, 1)]


def test_a_damaged_file_keeps_every_whole_record(tmp_path):
    path = tmp_path / "history.jsonl"
    first, second = Event(1, 1.5, "a", None, "ü"), Event(2, 2.5, "b", "lamp", "d", 3, True)
    file.append(path, [first, DEPARTURE])
    good = json.loads(path.read_bytes().splitlines()[0])["event"]
    wrong = ({"time": "x"}, {"time": 1e300}, {"host": "\ud800"}, {"number": None})
    lines = [json.dumps({"event": good | change}).encode() for change in wrong]
    lines += [b"\0" * 100, b"[" * 100000, b"[]", b'{"newer":{}}', b'{"event":7}', b'{"event":{"number":3,"ti']
    with path.open("ab") as damaged:
        damaged.write(b"\n".join(lines))
    file.append(path, [second, Return("lamp")])
    assert file.read(path) == [first, DEPARTURE, second, Return("lamp")]
    assert Journal(file.read(path)).records() == [first, second]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_the_first_format_stays_readable(tmp_path):
    (tmp_path / "h").write_text(
        '{"event":{"number":7,"time":1.5,"kind":"expired","host":"Lamp","detail":"d","count":1,'
        '"approximate":false}}\n'
        '{"departure":{"name":"Lamp","fate":"expired","heard":5.0,"addresses":["fd00::1"],"instances":[],'
        f'"source":"here","replicated":false,"key":"{DEPARTURE.key}"}}}}\n'
    )
    assert file.read(tmp_path / "h") == [Event(7, 1.5, "expired", "Lamp", "d"), DEPARTURE]


async def test_the_file_does_not_grow_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_MAX_LINES", 500)
    kept = History(tmp_path, Bench().registry)
    for n in range(2000):
        kept.record("leader", str(n))
        if n % 100 == 99:
            await kept.flush()
            assert len((tmp_path / file.FILE_NAME).read_bytes().splitlines()) <= 500
    assert History(tmp_path, Bench().registry).events() == kept.events()


async def test_renewals_write_nothing(tmp_path):
    bench, device = Bench(), Device("lamp", key=KEY)
    bench.now = time.monotonic()
    kept = History(tmp_path, bench.registry)
    bench.accept(device.update())
    await kept.flush()
    before = (tmp_path / file.FILE_NAME).read_bytes()
    for _ in range(20):
        bench.accept(device.update())
    await kept.flush()
    assert (tmp_path / file.FILE_NAME).read_bytes() == before != b""


async def test_a_day_of_flapping_costs_few_writes(tmp_path, monkeypatch):
    kept, writes, day_is_over = History(tmp_path, Bench().registry), [], asyncio.Event()

    class VirtualLoop:
        now = 0.0

        def time(self):
            return self.now

    async def sleep(seconds, real=asyncio.sleep):
        loop.now += seconds
        if loop.now > 86400:
            day_is_over.set()
        await real(0)

    async def flush():
        writes.append(loop.now)

    kept._loop = loop = VirtualLoop()
    monkeypatch.setattr(asyncio, "sleep", sleep)
    monkeypatch.setattr(kept, "flush", flush)
    kept.record("leader", "never written, so there is always something to write")
    task = asyncio.create_task(kept.run())
    await day_is_over.wait()
    task.cancel()
    assert writes[0] < 1
    assert 300 < len(writes) <= 30 + 288


async def test_a_disk_that_fails_loses_nothing(tmp_path):
    (tmp_path / file.FILE_NAME).mkdir()
    kept = History(tmp_path, Bench().registry)
    kept.record("leader", "kept")
    await kept.flush()
    assert kept.status()["problem"].cause.startswith("cannot write")
    (tmp_path / file.FILE_NAME).rmdir()
    await kept.flush()
    assert kept.problem is None
    assert [event.detail for event in file.read(tmp_path / file.FILE_NAME)] == ["kept"]


async def test_events_before_the_clock_is_set_are_dated_afterwards(tmp_path, monkeypatch):
    file.append(tmp_path / file.FILE_NAME, [Event(1, 50.0, "service", None, "an earlier boot", 1, True)])
    real_time = time.time
    monkeypatch.setattr(history.clock, "synchronised", lambda: False)
    monkeypatch.setattr(time, "time", lambda: real_time() - 86400)
    kept = History(tmp_path, Bench().registry)
    kept.record("service", "started")
    assert kept.events()[1].approximate
    monkeypatch.setattr(history.clock, "synchronised", lambda: True)
    monkeypatch.setattr(time, "time", real_time)
    await kept.flush()
    earlier, started = file.read(tmp_path / file.FILE_NAME)
    assert (earlier.time, earlier.approximate) == (50.0, True)
    assert (started.time, started.approximate) == (pytest.approx(real_time(), abs=600), False)


def test_the_routers_own_events():
    told = []
    watch = RouterWatch(lambda kind, detail, host=None: told.append(detail))
    for partners in ({"a": False}, {"a": True, "b": True}, {"a": True, "b": True}, {"a": False}):
        watch.partners(partners)
    for leader, name in ((0x400, None), (0x400, "a"), (0x400, None), (0x400, "a"), (0x800, "this router")):
        watch.mesh(Attachment("Home", leader, name))
    watch.mesh(None)
    for conflicts in ({("lamp", "two keys")}, {("lamp", "two keys")}, set()):
        watch.conflicts(conflicts)
    assert told == [
        "synchronised with a",
        "synchronised with b",
        "lost a",
        "b has left",
        "attached to Home",
        "another router (0x0400) leads the mesh",
        "a leads the mesh",
        "this router leads the mesh",
        "detached from Home",
        "two keys",
        "over: only one key claims its names now",
    ]


def test_a_router_that_changes_its_zone_does_not_blame_its_partners():
    told = []
    watch = RouterWatch(lambda kind, detail, host=None: told.append(detail))
    for zone, partners in (("home.", {"a": True}), ("other.", {})):
        watch.zone(zone)
        watch.partners(partners)
    assert told == ["synchronised with a", "this router has left a"]


def test_a_router_off_the_mesh_keeps_its_rloc16_until_it_or_another_has_a_new_one():
    earlier = {0x400: "a", 0x800: "b"}
    assert with_last_known({0x800: "b"}, earlier) == earlier
    assert with_last_known({0xC00: "a"}, earlier) == {0xC00: "a", 0x800: "b"}
    assert with_last_known({0x400: "b"}, earlier) == {0x400: "b"}


def test_a_renamed_partner_is_the_same_partner():
    told = []
    watch = RouterWatch(lambda kind, detail, host=None: told.append(detail))
    for partners in ({"pi-0a1b2c": True}, {"attic-0a1b2c": True}, {"attic-0a1b2c": False}):
        watch.partners(partners)
    assert told == ["synchronised with pi-0a1b2c", "lost attic-0a1b2c"]
    assert with_last_known({0x800: "attic-0a1b2c"}, {0x400: "pi-0a1b2c"}) == {0x800: "attic-0a1b2c"}


def test_a_new_channel_or_partition_is_told_also_across_a_detachment():
    told = []
    watch = RouterWatch(lambda kind, detail, host=None: told.append(kind))
    for place in ((11, 1), (15, 1), None, (15, 2)):
        watch.mesh(place and Attachment("Home", None, None, *place))
    assert told == ["mesh", "channel", "mesh", "partition", "mesh"]
