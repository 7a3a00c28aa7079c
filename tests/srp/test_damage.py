"""A damaged store keeps all that is sound, serves nothing that is not, and says what it lost."""

import asyncio
import contextlib
import errno
import os
import random
import shutil
import sqlite3
import zlib
from pathlib import Path

import pytest

from otbr_srpl.srp.database import Batch, Database
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.store import STORE_FILE, Store
from tests.lab.device import Device
from tests.srp.damage import LOG_FILE, PAGE, SETTINGS, lay_out, load, sweep, written_files

HOSTS = 20
FRAME = 24 + PAGE


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return written_files(tmp_path_factory.mktemp("stores"), HOSTS)


def bits_of(start, count, stride=1):
    return range(8 * start, 8 * (start + count), stride)


def opened(folder):
    """The store after a start and a stop, with its status in between."""

    async def story():
        registry = Registry(SrpSettings())
        store = Store.open(folder, registry)
        status = store.status()
        await store.close()
        assert store.healthy
        return store, registry, status

    return asyncio.run(story())


def execute(folder, *statement):
    with contextlib.closing(sqlite3.connect(folder / STORE_FILE)) as database, database:
        return database.execute(*statement).fetchall()


def test_no_bit_of_the_files_header_costs_anything(stores, tmp_path):
    for state, stride in (("stopped", 3), ("killed", 11)):
        outcomes = sweep(tmp_path, stores[state], STORE_FILE, bits_of(0, 108, stride))
        assert set(outcomes) == {"harmless", "nothing lost"}


def test_no_bit_of_a_pages_header_costs_a_row(stores, tmp_path):
    files = stores["stopped"]
    pages = range(PAGE, len(files[STORE_FILE]), PAGE)
    bits = [bit for page in pages for bit in bits_of(page, 16, 5)]
    assert not any("one row" in outcome for outcome in sweep(tmp_path, files, STORE_FILE, bits))


def test_any_other_bit_costs_one_row_at_most(stores, tmp_path):
    data = stores["stopped"][STORE_FILE]
    used = [bit for bit in range(8 * len(data)) if data[bit // 8]]
    outcomes = sweep(tmp_path, stores["stopped"], STORE_FILE, random.Random(1).sample(used, 300))
    assert outcomes["one row lost, and named"] > 50 < outcomes["nothing lost"]


def test_a_bit_of_a_rows_id_or_times_is_noticed(stores, tmp_path):
    data = stores["stopped"][STORE_FILE]
    claim = data.index(Device.matter(7).name.encode() + b"\7default") - 1
    outcomes = sweep(tmp_path, stores["stopped"], STORE_FILE, bits_of(claim - 12, 12))
    assert outcomes == {"one row lost, and named": 96}


def test_a_bit_of_the_log_costs_no_later_commit(stores, tmp_path):
    size = len(stores["killed"][LOG_FILE])
    headers = [*bits_of(0, 32, 7), *bits_of(32 + 9 * FRAME, 24, 5), *bits_of(size - FRAME, 24, 5)]
    assert set(sweep(tmp_path, stores["killed"], LOG_FILE, headers)) == {"nothing lost"}
    assert "harmless" not in sweep(tmp_path, stores["killed"], LOG_FILE, range(300, 8 * size, size // 5))


def test_a_commit_that_a_power_cut_tore_is_no_damage(stores, tmp_path):
    files = stores["killed"]
    lay_out(tmp_path, {**files, LOG_FILE: files[LOG_FILE][:-FRAME]})
    without_it = load(tmp_path)
    lay_out(tmp_path, {**files, LOG_FILE: files[LOG_FILE][:-512] + bytes(512)})
    assert load(tmp_path) == without_it
    assert without_it.damage is None


def test_a_blank_frame_of_the_log_costs_no_later_commit(stores, tmp_path):
    files, start = stores["killed"], 32 + 20 * FRAME
    lay_out(tmp_path, files)
    truth = load(tmp_path)
    log = files[LOG_FILE][:start] + bytes(FRAME) + files[LOG_FILE][start + FRAME :]
    lay_out(tmp_path, {**files, LOG_FILE: log})
    found = load(tmp_path)
    assert found.damage and found.settings == truth.settings
    assert max(found.rows, key=lambda row: row.written) == max(truth.rows, key=lambda row: row.written)


@pytest.mark.parametrize("filling", [bytes, random.Random(1).randbytes], ids=["zeros", "noise"])
def test_a_whole_page_costs_only_its_own_rows(stores, tmp_path, filling):
    data = stores["stopped"][STORE_FILE]
    lay_out(tmp_path, stores["stopped"])
    truth = load(tmp_path)
    for start in range(0, len(data), PAGE):
        lay_out(tmp_path, {STORE_FILE: data[:start] + filling(PAGE) + data[start + PAGE :]})
        found = load(tmp_path)
        elsewhere = {row for row in truth.rows if row.claim not in data[start : start + PAGE]}
        assert (set(found.rows), found.settings) == (elsewhere, truth.settings)
        assert found.lost_unnamed or len(elsewhere) == HOSTS


def test_a_sector_that_cannot_be_read_stops_no_start(stores, tmp_path, monkeypatch):
    def pread(descriptor, size, offset, real=os.pread):
        if offset == 0:
            raise OSError(errno.EIO, "Input/output error")
        return real(descriptor, size, offset)

    lay_out(tmp_path, stores["stopped"])
    monkeypatch.setattr(os, "pread", pread)
    assert len(opened(tmp_path)[1].hosts) == HOSTS


def test_a_damaged_schema_leaves_a_store_that_can_be_written(stores, tmp_path):
    data = stores["stopped"][STORE_FILE]
    schema = int.from_bytes(data[105:107])
    for bit in bits_of(schema, PAGE - schema, 211):
        lay_out(tmp_path, stores["stopped"], STORE_FILE, bit)
        opened(tmp_path)
        store, registry, _ = opened(tmp_path)
        assert (len(registry.hosts), store.get("instance")) == (HOSTS, SETTINGS["instance"])


def test_what_is_sound_is_on_the_disk_again_before_the_start_goes_on(stores, tmp_path):
    victim = Device.matter(7).name
    data = stores["stopped"][STORE_FILE]
    lay_out(tmp_path, stores["stopped"], STORE_FILE, 8 * data.index(victim.encode() + b"\7default") + 800)
    store = Store.open(tmp_path, Registry(SrpSettings()))
    assert store.status()["lost_hosts"] == [victim]
    assert Path(store.status()["set_aside"]).exists()
    mended = load(tmp_path)
    assert (mended.damage, len(mended.rows)) == (None, HOSTS - 1)
    assert mended.settings.items() > SETTINGS.items()


@pytest.mark.parametrize("renames", range(3))
def test_a_power_cut_while_the_file_is_replaced_loses_nothing(stores, tmp_path, monkeypatch, renames):
    class PowerCut(BaseException):
        pass

    def rename(old, new, real=os.rename, done=[]):  # noqa: B006
        if os.path.exists(old) and len(done) == renames:
            raise PowerCut
        real(old, new)
        done.append(old)

    lay_out(tmp_path, stores["killed"], LOG_FILE, 8 * 5000)
    with monkeypatch.context() as patch, pytest.raises(PowerCut):
        patch.setattr(os, "rename", rename)
        Store.open(tmp_path, Registry(SrpSettings()))
    assert len(opened(tmp_path)[1].hosts) == HOSTS


def test_a_value_that_is_damaged_in_both_places_is_dropped(stores, tmp_path):
    first, between, last = stores["stopped"][STORE_FILE].split(SETTINGS["instance"])
    lay_out(tmp_path, {STORE_FILE: first + b"\xc1\xff\xee" + between + b"\xc0\xfe\xee" + last})
    store, registry, _ = opened(tmp_path)
    assert (store.get("instance"), store.get("shared"), len(registry.hosts)) == (
        None,
        SETTINGS["shared"],
        HOSTS,
    )


def test_without_its_clock_the_store_keeps_its_hosts_with_their_ages_in_doubt(stores, tmp_path):
    lay_out(tmp_path, stores["stopped"])
    execute(tmp_path, "UPDATE settings SET value = x'00' WHERE key = 'clock'")
    _, registry, status = opened(tmp_path)
    assert status["set_aside"] and sum(host.active for host in registry.hosts.values()) == HOSTS
    assert all(entry.in_doubt for claim in registry.claims() for entry in claim.entries)


def test_a_row_that_is_no_claim_is_lost_alone(stores, tmp_path):
    lay_out(tmp_path, stores["stopped"])
    execute(tmp_path, "UPDATE claims SET claim = x'00', crc = ? WHERE id = 3", [zlib.crc32(b"\0")])
    _, registry, status = opened(tmp_path)
    assert (len(registry.hosts), status["lost_unnamed"]) == (HOSTS - 1, True)


def test_a_deleted_row_or_setting_does_not_come_back(stores, tmp_path):
    lay_out(tmp_path, stores["stopped"])
    with contextlib.closing(Database(tmp_path / STORE_FILE)) as database:
        database.write(Batch([], range(1, 16), {"network": None}, whole=False))
    truth = load(tmp_path)
    files = {STORE_FILE: (tmp_path / STORE_FILE).read_bytes()}
    assert len(truth.rows) == 5 and "network" not in truth.settings
    assert sweep(tmp_path, files, STORE_FILE, [0]) == {"nothing lost": 1}


def test_a_damaged_store_of_release_0_1_keeps_its_rows(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "data/state-1" / STORE_FILE, tmp_path)
    files = {STORE_FILE: (tmp_path / STORE_FILE).read_bytes()}
    bits = [bit for page in range(0, len(files[STORE_FILE]), PAGE) for bit in bits_of(page, 12, 5)]
    assert not any("one row" in outcome for outcome in sweep(tmp_path, files, STORE_FILE, bits))
