"""Flipping bits in a store. `python -m tests.srp.damage STRIDE` flips every STRIDE-th bit, one at a time."""

import asyncio
import collections
import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from otbr_srpl.srp.database import Database
from otbr_srpl.srp.registrar import Registrar
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.store import STORE_FILE, Store
from tests.lab.device import Device

LOG_FILE = STORE_FILE + "-wal"
PAGE = 4096
# `shared` is long enough for overflow pages, as with 200 aliases.
SETTINGS = {"instance": b"\xc0\xff\xee", "network": b'{"name": "00"}', "shared": bytes(range(256)) * 24}


def written_files(folder, hosts):
    """The files of a store that was killed while it ran, and of the same store after a clean stop."""

    async def story():
        registry = Registry(SrpSettings())
        store = Store.open(folder, registry)
        task = asyncio.create_task(store.run())
        for key, value in SETTINGS.items():
            store.set(key, value)
        devices = [Device.matter(node) for node in range(1, hosts + 1)]
        for number, device in enumerate(devices + devices[::3]):  # A third then move to a new address.
            update = device.update(addresses=[f"fd00::{number + 1:x}"])
            now = asyncio.get_running_loop().time()
            assert Registrar(registry, SrpSettings()).handle(update, "test", now).error is None
            done = asyncio.get_running_loop().create_future()
            store.when_durable(done.set_result)
            assert await done
        shutil.copytree(folder, folder / "killed")
        task.cancel()
        await store.close()

    asyncio.run(story())
    killed = {name: (folder / "killed" / name).read_bytes() for name in (STORE_FILE, LOG_FILE)}
    return {"killed": killed, "stopped": {STORE_FILE: (folder / STORE_FILE).read_bytes()}}


def lay_out(folder, files, name=None, bit=None):
    for path in folder.iterdir():
        path.unlink()
    for each, data in files.items():
        data = bytearray(data)
        if each == name:
            data[bit // 8] ^= 1 << bit % 8
        (folder / each).write_bytes(data)


def load(folder):
    with contextlib.closing(Database(folder / STORE_FILE)) as database:
        return database.load()


def judge(found, truth):
    """Nothing false is kept, no setting is lost, and at most one row is, which is then owned up to."""
    assert found.settings == truth.settings
    assert set(found.rows) <= set(truth.rows)
    missing = [row.claim[1 : 1 + row.claim[0]].decode() for row in set(truth.rows) - set(found.rows)]
    assert len(missing) <= 1
    assert found.lost_hosts == missing or (found.lost_unnamed and not found.lost_hosts)
    assert found.damage or not missing
    if missing:
        return "one row lost, and named" if found.lost_hosts else "one row lost, without its name"
    if found.lost_unnamed:
        return "nothing lost, with a doubt"
    return "nothing lost" if found.damage else "harmless"


def sweep(folder, files, name, bits):
    lay_out(folder, files)
    truth = load(folder)
    assert truth.damage is None and truth.rows
    outcomes = collections.Counter()
    for bit in bits:
        lay_out(folder, files, name, bit)
        try:
            outcomes[judge(load(folder), truth)] += 1
        except BaseException as error:
            error.add_note(f"bit {bit % 8} of byte {bit // 8} of {name}")
            raise
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        stores = written_files(Path(first), 20)
        for state, files in stores.items():
            for name, data in files.items():
                bits = range(0, 8 * len(data), int(sys.argv[1]))
                print(state, name, dict(sweep(Path(second), files, name, bits)))
