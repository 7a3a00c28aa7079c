"""The store on clocks that the test sets."""

import asyncio
import errno
import shutil
from types import SimpleNamespace

import pytest

from otbr_srpl.srp import store as store_module
from otbr_srpl.srp.database import DamagedError, Database
from otbr_srpl.srp.registrar import Registrar
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.store import Store
from otbr_srpl.srp.timeline import Stamp
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.srp.bench import name


class Machine:
    def __init__(self, folder, monkeypatch):
        self.folder = folder / "first"
        self.folder.mkdir()
        self.now, self.wall, self.boot = 1000.0, None, "first"
        self.batches = []
        clocks = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.wall + self.now)
        kernel = SimpleNamespace(boot_id=lambda: self.boot, synchronised=lambda: self.wall is not None)
        monkeypatch.setattr(store_module, "time", clocks)
        monkeypatch.setattr(store_module, "clock", kernel)
        write = Database.write
        monkeypatch.setattr(
            Database, "write", lambda db, batch: self.batches.append(batch) or write(db, batch)
        )

    async def start(self):
        self.registry = Registry(SrpSettings())
        self.store = Store.open(self.folder, self.registry)
        self.task = asyncio.create_task(self.store.run())
        await asyncio.sleep(0)
        await self.durable()

    async def durable(self):
        done = asyncio.get_running_loop().create_future()
        self.store.when_durable(done.set_result)
        assert await done

    async def register(self, *labels):
        for label in labels:
            outcome = Registrar(self.registry, SrpSettings()).handle(Device(label).update(), "test", self.now)
            assert outcome.error is None
        await self.durable()

    async def crash(self):
        """What was on the disk at this moment is the folder from now on."""
        survivor = shutil.copytree(self.folder, self.folder.with_name(self.folder.name + "-again"))
        await self.stop()
        self.folder = survivor

    async def stop(self):
        self.task.cancel()
        await self.store.close()

    def age(self, label):
        return self.now - self.registry.hosts[name(label)].received


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def test_a_lone_update_writes_one_row_and_updates_together_share_a_commit(machine):
    async def story():
        await machine.start()
        machine.batches.clear()
        await machine.register("lamp")
        await machine.register("a", "b", "c")
        assert [(len(batch.rows), batch.settings) for batch in machine.batches] == [(1, {}), (3, {})]
        await machine.stop()

    asyncio.run(story())


def test_gathered_updates_are_committed_together_with_no_turn_of_the_loop(machine):
    answers = []

    def three_updates():
        for label in "abc":
            Registrar(machine.registry, SrpSettings()).handle(Device(label).update(), "test", machine.now)
            machine.store.when_durable(answers.append)

    async def story():
        await machine.start()
        machine.batches.clear()
        machine.store.gather(three_updates)
        eventually(lambda: machine.batches)  # This blocks the loop.
        assert answers == []
        await machine.durable()
        assert answers == [True] * 3
        assert [len(batch.rows) for batch in machine.batches] == [3]
        await machine.register("ungathered")
        await machine.stop()

    asyncio.run(story())


@pytest.mark.parametrize(("wall", "off"), [(None, 0), (1.8e9, 50)])
def test_after_a_power_cut_time_goes_on_from_the_last_row(machine, wall, off):
    async def story():
        machine.wall = wall
        await machine.start()
        await machine.register("early")
        machine.now += 300
        await machine.register("late")
        reading = machine.registry.timeline.stamp(machine.now)
        await machine.crash()
        machine.wall = wall and wall + machine.now + off - 20
        machine.now, machine.boot = 20.0, "second"
        await machine.start()
        assert (machine.age("early"), machine.age("late")) == pytest.approx((300 + off, off))
        assert machine.registry.timeline.stamp(machine.now).time == reading.time
        await machine.stop()

    asyncio.run(story())


def test_an_epoch_that_was_taken_from_a_partner_is_stored_with_the_next_row(machine):
    async def story():
        await machine.start()
        machine.registry.hear(Stamp(77, 10**12), machine.now)
        machine.batches.clear()
        await machine.register("lamp")
        await machine.register("plug")
        assert [list(batch.settings) for batch in machine.batches] == [["clock"], []]
        await machine.crash()
        await machine.start()
        assert machine.registry.timeline.stamp(machine.now) == (77, 10**12)
        await machine.stop()

    asyncio.run(story())


def test_an_idle_store_with_hosts_goes_on_writing_its_checkpoint(machine, monkeypatch):
    monkeypatch.setattr(store_module, "_CHECKPOINT_INTERVAL", 0.01)

    async def story():
        await machine.start()
        await machine.register("lamp")
        machine.batches.clear()
        async with asyncio.timeout(30):
            while len(machine.batches) < 3:
                await asyncio.sleep(0.01)
        assert [list(batch.settings) for batch in machine.batches[:3]] == [["clock"]] * 3
        await machine.stop()

    asyncio.run(story())


def test_a_failed_write_is_made_good_by_the_next(machine, monkeypatch):
    def no_room(database, batch):
        raise OSError(errno.ENOSPC, "No space left on device")

    async def story():
        await machine.start()
        health = []
        machine.store.subscribe(lambda: health.append(machine.store.healthy))
        with monkeypatch.context() as patch:
            patch.setattr(Database, "write", no_room)
            machine.store.set("key", b"value")
            answer = asyncio.get_running_loop().create_future()
            machine.store.when_durable(answer.set_result)
            assert await answer is False
        await machine.register("lamp")
        assert health == [False, True]
        await machine.crash()
        await machine.start()
        assert machine.store.get("key") == b"value"
        await machine.stop()

    asyncio.run(story())


def test_damage_that_shows_at_a_write_loses_nothing(machine, monkeypatch):
    def damaged_once(database, batch, write=Database.write):
        if not batch.whole:
            raise DamagedError("database disk image is malformed")
        write(database, batch)

    async def story():
        await machine.start()
        machine.store.set("key", b"value")
        await machine.register("lamp")
        with monkeypatch.context() as patch:
            patch.setattr(Database, "write", damaged_once)
            await machine.register("plug")
        assert machine.store.status()["set_aside"] and not machine.store.has_lost_hosts
        await machine.crash()
        await machine.start()
        assert (len(machine.registry.hosts), machine.store.get("key")) == (2, b"value")
        await machine.stop()

    asyncio.run(story())
