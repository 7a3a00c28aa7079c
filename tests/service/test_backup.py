"""`backup` and `restore`, as a user runs them."""

import json
import os
import random
import shutil
import stat
import subprocess
import sys
import threading
import time
import zlib
from pathlib import Path

import pytest

from otbr_srpl.service._backup import archive, restore
from otbr_srpl.service._backup.archive import Backup, BackupError, pack, unpack
from otbr_srpl.service._backup.collect import collect
from otbr_srpl.service.errors import ServiceError
from otbr_srpl.srp.claim_format import claim_from_wire
from otbr_srpl.srp.database import Database
from otbr_srpl.srp.store import STORE_FILE
from otbr_srpl.thread.dataset import Dataset
from tests.e2e.conftest import border_router, mesh
from tests.lab.device import Device
from tests.lab.network import CHECKOUT
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread.otbr.conftest import build, leader, new_agent

__all__ = ["border_router", "build", "leader", "mesh", "new_agent"]

STATE = Path(__file__).parents[1] / "data/state-1"
LAN_ONLY = "--link", "none", "--mdns", "builtin"


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def devices_of(router):
    return {host["name"]: (host["alias"], host["addresses"]) for host in router.hosts()}


def on_its_host(router, *arguments):
    command = *router.command, *arguments, "--state-dir", router.state_dir, "--config", router.config
    environment = {**os.environ, "PYTHONPATH": str(CHECKOUT)}
    return router.host.run(*command, env=environment, check=False, stdin=subprocess.DEVNULL)


def restore_into(state_dir, backup, config_file=None):
    asked = []
    return restore.restore(backup, state_dir, config_file, use_agent=False, confirm=asked.extend), asked


@pytest.fixture
def stored(tmp_path):
    """A backup of the folder that release 0.1 left."""
    (tmp_path / "old.toml").write_text("[srp]\nmax_hosts = 77\n")
    return collect(shutil.copytree(STATE, tmp_path / "old"), tmp_path / "old.toml", ask_agent=False)[0]


def test_a_restored_router_has_the_devices_aliases_history_and_configuration(local_router, tmp_path):
    secret, file = tmp_path / "elsewhere/words", tmp_path / "router.backup"
    secret.parent.mkdir()
    secret.write_text("correct horse battery staple\n")
    old = local_router(config={"replication": {"secret_file": str(secret)}, "srp": {"max_hosts": 77}}).start()
    lamp, plug = Device.matter(1), Device.matter(2)
    for device in (lamp, plug):
        device.register(old)
    old.cli("name", lamp.name, "Kitchen lamp")
    (old.state_dir / "added-later").mkdir()
    for name in ("added-later/map.json", "otbr-agent.json", "otbr-agent-routing.json", "local-mark"):
        (old.state_dir / name).write_text("{}")
    old.cli("backup", file, "--passphrase", input="pässword\n")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    secret.unlink()

    new = local_router(config="")
    assert "needs a passphrase" in new.cli("restore", file, input="", check=False).stderr
    assert "another passphrase" in new.cli("restore", file, input="password\n", check=False).stderr
    assert not new.state_dir.exists()
    new.cli("restore", file, "--config", new.config, input="pa\u0308ssword\r\n")
    names = {str(path.relative_to(new.state_dir)) for path in new.state_dir.rglob("*") if path.is_file()}
    assert {"added-later/map.json", "history.jsonl"} <= names
    assert not any(name.startswith(("otbr-agent", "local-", "tls.pem")) for name in names)
    assert {stat.S_IMODE((new.state_dir / name).stat().st_mode) for name in names} == {0o600}
    assert "max_hosts = 77" in new.config.read_text()
    assert new.config.with_suffix(".secret").read_text() == "correct horse battery staple\n"

    new.start()
    assert devices_of(new) == devices_of(old)
    assert "got the alias 'Kitchen lamp'" in new.cli("history").stdout
    assert new.status()["replication"]["name"] != old.status()["replication"]["name"]
    assert "another otbr-srpl is using" in new.cli("restore", file, input="pässword\n", check=False).stderr


def test_a_backup_under_load_holds_one_commit(local_router):
    """Two devices count upwards in turn, so in any one commit they are at most one apart."""
    router, devices, done = local_router().start(), [Device("a"), Device("b")], threading.Event()

    def count_upwards():
        for number in range(1, 3000):
            devices[number % 2].register(router, addresses=[f"fd00::{number:x}"])
            if done.is_set() and number > 20:
                return

    writer = threading.Thread(target=count_upwards)
    writer.start()
    try:
        eventually(lambda: len(router.names()) == 2)
        for _ in range(5):
            backup, notes = collect(router.state_dir, None, ask_agent=False)
            claims = [claim_from_wire(row.claim, 0.0) for row in backup.rows]
            first, second = (int(claim.entries[-1].content.addresses[0]) for claim in claims)
            assert (abs(first - second), notes) == (1, [])
    finally:
        done.set()
        writer.join()


def test_old_data_never_beats_a_partners_and_the_original_is_no_twin(network, tmp_path):
    original = Router(network.host("pi"), *LAN_ONLY).start()
    moved, forgotten, renamed = devices = [Device.matter(node) for node in (1, 2, 3)]
    for device in devices:
        device.register(original)
    original.cli("name", renamed.name, "Old name")
    original.cli("backup", tmp_path / "backup")
    moved.register(original, addresses=["fd00::beef"])
    original.cli("forget", forgotten.name)
    original.cli("name", renamed.name, "New name")
    latest = devices_of(original)

    restored = Router(network.host("new"), *LAN_ONLY)
    restored.cli("restore", tmp_path / "backup", "--config", restored.config, "--yes")
    for router in (restored.start(), original):
        router.wait_routine(partners=1)
    eventually(lambda: devices_of(restored) == latest, what=lambda: f"{devices_of(restored)} to be {latest}")
    assert devices_of(original) == latest


def test_with_a_dongle_it_attaches_under_a_new_address(border_router, network, tmp_path):
    old = border_router("old")
    eventually(lambda: old.status()["thread"]["published"], 90)
    assert json.loads(old.cli("backup", tmp_path / "backup", "--json").stdout)["credentials"]
    old.kill()

    new = Router(network.host("new"), "--device", old.dongle.path)
    new.cli("restore", tmp_path / "backup", "--config", new.config, "--yes")
    new.start()
    eventually(lambda: new.status()["thread"]["attached"], 90, lambda: new.log)
    before, after = (json.loads((router.state_dir / "rcp.json").read_text()) for router in (old, new))
    assert (before["eui64"], before["network"]) == (after["eui64"], after["network"])
    assert before["extended_address"] != after["extended_address"]


def test_beside_an_agent_the_credentials_go_from_agent_to_agent(leader, new_agent, network, tmp_path):
    file, old = tmp_path / "backup", Router(new_agent().host, "--link", "otbr").start()
    eventually(lambda: old.status()["thread"]["published"], 90, lambda: old.log)
    assert "the Thread credentials" in on_its_host(old, "backup", file).stdout

    blank = new_agent(joined=False)
    new = Router(blank.host, config="")
    assert on_its_host(new, "restore", file).returncode == 0
    assert blank.cli("dataset active -x") == new_agent().cli("dataset active -x")
    assert not list(new.state_dir.glob("otbr-agent*")) + list(new.state_dir.glob("thread-credentials*"))

    without = Router(network.host("without"), config="")
    assert "no agent has been given them" in on_its_host(without, "restore", file).stdout
    assert (without.state_dir / "thread-credentials.json").exists()


def test_an_agents_other_network_is_asked_about_and_kept(stored, tmp_path, monkeypatch):
    ours = json.loads(stored.files["thread-credentials.json"])["active_dataset"]
    theirs = Dataset.from_wire(
        bytes.fromhex(ours.replace(Dataset.from_text(ours).extended_pan_id.hex(), "ab" * 8))
    )
    given, asked = [], []
    monkeypatch.setattr(restore.agent, "read_dataset", lambda settings: theirs)
    monkeypatch.setattr(restore.agent, "write_dataset", lambda settings, dataset: given.append(dataset))
    stored.configuration = b'[thread]\nlink = "otbr"\n'
    done = restore.restore(stored, tmp_path / "new", None, use_agent=True, confirm=asked.extend)
    assert (asked, [each.to_wire().hex() for each in given]) == (["otbr-agent's network Home-Mesh"], [ours])
    assert (done.kept / "agent-dataset.txt").read_text().strip() == theirs.to_wire().hex()


def test_existing_state_is_asked_about_and_kept(local_router, stored, tmp_path):
    file, router = tmp_path / "backup", local_router().start()
    file.write_bytes(pack(stored))
    Device("mine").register(router)
    router.stop()
    (router.state_dir / "otbr-agent.json").write_text("owed")
    before = tree(router.state_dir)
    for answer in ("", "n\n"):
        refused = router.cli("restore", file, input=answer, check=False)
        assert refused.returncode == 1 and "existing state: 1 host" in refused.stderr
        assert tree(router.state_dir) == before

    kept = Path(json.loads(router.cli("restore", file, "--json", input="y\n").stdout)["kept"])
    assert (kept / STORE_FILE).read_bytes() == before[router.state_dir / STORE_FILE]
    assert (router.state_dir / "otbr-agent.json").read_text() == "owed"
    assert len(Database(router.state_dir / STORE_FILE).snapshot().rows) == len(stored.rows)


def test_a_fresh_installation_whose_service_has_run_needs_no_question(local_router, stored, tmp_path):
    router = local_router().start()
    router.wait_routine().stop()
    shutil.copy(CHECKOUT / "debian/config.toml", config := tmp_path / "config.toml")
    done, asked = restore_into(router.state_dir, stored, config)
    assert (asked, config.read_bytes()) == ([], stored.configuration)
    assert (done.kept / "replaced-config.toml").read_bytes() == (CHECKOUT / "debian/config.toml").read_bytes()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_what_root_restores_is_the_service_users(stored, tmp_path):
    (state_dir := tmp_path / "new").mkdir()
    os.chown(state_dir, 1234, 5678)
    stored.configuration = b'[replication]\nsecret = "only for the service"\n'
    (config := tmp_path / "config.toml").touch(0o644)
    restore_into(state_dir, stored, config)
    assert {path.stat().st_uid for path in state_dir.iterdir() if path.is_file()} == {1234}
    assert (config.stat().st_gid, stat.S_IMODE(config.stat().st_mode)) == (5678, 0o640)


def test_a_failure_in_the_last_step_takes_every_other_back(stored, tmp_path, monkeypatch):
    def refuse(settings, dataset):
        raise ServiceError("the agent refuses")

    monkeypatch.setattr(restore.agent, "read_dataset", lambda settings: None)
    monkeypatch.setattr(restore.agent, "write_dataset", refuse)
    stored.configuration, before = b'[thread]\nlink = "otbr"\n', tree(tmp_path)
    with pytest.raises(ServiceError, match="refuses"):
        restore.restore(stored, tmp_path / "old", tmp_path / "old.toml", True, lambda at_stake: None)
    assert tree(tmp_path) == before


def test_leases_count_the_time_since_the_backup_whatever_the_clocks_state(local_router):
    old = local_router().start()
    Device("short").register(old, lease=600)
    Device("long").register(old, lease=7200)
    backup = collect(old.state_dir, None, ask_agent=False)[0]
    new = local_router()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time", lambda now=time.time(): now + 3600)  # noqa: B008
        restore_into(new.state_dir, backup, new.config)
    assert new.start().names() == {"long"}
    assert 3400 < new.show("long")["expires_in"] <= 3600


def test_every_truncation_and_flipped_bit_is_refused_with_its_cause(stored):
    data = pack(stored)
    assert unpack(data, input).settings == stored.settings
    for length in range(1, len(data)):
        with pytest.raises(BackupError, match="is truncated"):
            unpack(data[:length], input)
    for bit in [*range(8 * 40), *random.Random(1).sample(range(8 * len(data)), 500)]:
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(BackupError, match="is damaged"):
            unpack(bytes(damaged), input)


def newer_format():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "FORMAT", 2)
        return pack(Backup(0.0))


BAD_FILES = {
    "is empty": lambda: b"",
    "is not a backup": (STATE / STORE_FILE).read_bytes,
    "has format 2, which is newer": newer_format,
    "made by otbr-srpl 99.0.0, which is newer": lambda: pack(Backup(0.0, "99.0.0")),
    "outside the state folder": lambda: pack(Backup(0.0, files={"../escaped": b""})),
    "cannot be unpacked": lambda: archive.frame(zlib.compress(b"members")[:-6]),
    "the backup's configuration": lambda: pack(Backup(0.0, configuration=b"[nonsense]\n")),
    "the dataset is cut short": lambda: pack(Backup(0.0, agent_dataset=b"\5\x10")),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_changes_nothing(cause, tmp_path):
    (tmp_path / "backup").write_bytes(BAD_FILES[cause]())
    state_dir = shutil.copytree(STATE, tmp_path / "state")
    before = tree(tmp_path)
    command = (
        sys.executable,
        "-m",
        "otbr_srpl",
        "restore",
        tmp_path / "backup",
        "--yes",
        "--state-dir",
        state_dir,
    )
    result = subprocess.run(command, capture_output=True, text=True, cwd=CHECKOUT)
    assert (result.returncode, cause in result.stderr, tree(tmp_path)) == (1, True, before), result.stderr


def test_backup_replaces_only_a_backup_and_writes_to_a_pipe(local_router, tmp_path):
    router, file = local_router(), tmp_path / "backup"
    assert "cannot read" in router.cli("backup", file, check=False).stderr
    shutil.copytree(STATE, router.state_dir)
    before = tree(router.state_dir)
    file.write_bytes(router.cli("backup", "-", "--no-agent", text=False).stdout)
    router.cli("backup", file, "--no-agent")
    assert unpack(file.read_bytes(), input).rows and tree(router.state_dir) == before
    assert "is no backup" in router.cli("backup", router.config, check=False).stderr
