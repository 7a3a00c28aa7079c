"""The RCP link through what happens to a mesh and a dongle over the months."""

import itertools
import json
import random
import secrets
import time

import pytest

from hw.rig import Service, eventually, stays


class Scene:
    """A router on an RCP, and a device that has registered with it."""

    def __init__(self, bench):
        self.bench, self.leader = bench, bench.leader
        self.device = bench.device()
        self._numbers = itertools.count()

    def start(self):
        self.router = self.bench.router("rcp")
        self.device.register(self.bench.name("lamp"), self._service())
        return self

    def _service(self):
        return Service(self.bench.name(f"service{next(self._numbers)}"))

    @property
    def rloc16(self):
        rloc16 = self.router.thread["rloc16"]
        return rloc16 and int(rloc16, 16)

    def servers(self, witness=None):
        return [entry.rloc16 for entry in (witness or self.leader).netdata_services()]

    def serves(self):
        """A new update of the device's gets through."""
        self.router.wait_published()
        service = self._service()
        self.device.add(service, wait=False)
        self.device.wait_registered(timeout=180)
        assert service.instance in self.router.cli("show", self.bench.name("lamp")).stdout

    def never_detached(self):
        assert "Looking for a new Thread parent" not in self.router.log

    def change_dataset(self, *changes, delay=30):
        """Have the leader hand out a pending dataset."""
        leader = self.leader
        leader.cli("dataset init active")
        for command in (*changes, "activetimestamp 100", "pendingtimestamp 100", f"delay {delay * 1000}"):
            leader.cli(f"dataset {command}")
        leader.cli("dataset commit pending")

    def other_channel(self):
        return 25 if self.leader.value("channel") != "25" else 20


@pytest.fixture
def scene(bench):
    return Scene(bench).start()


def test_it_stays_attached_and_answers_ping(scene):
    rloc16 = scene.rloc16
    stays(lambda: scene.servers() == [rloc16], 65, "the entry outlasts three child timeouts")
    scene.never_detached()
    anycast, _ = scene.device.srp_server
    assert scene.device.ping(anycast)
    assert scene.device.ping(f"{anycast} 1200")
    assert scene.device.ping(anycast.replace(":fc10", f":{rloc16:x}"))


def test_tshark_finds_no_fault_in_our_frames(bench, scene):
    address = json.loads(scene.router.machine.run("cat", scene.router.state_dir / "rcp.json").stdout)
    extended = bytes.fromhex(address["extended_address"]).hex(":")
    ours = f"(wpan.src64 == {extended} || wpan.src16 == {scene.rloc16})"
    assert {"9", "11"} <= {row[0] for row in bench.tshark(f"{ours} && mle", "mle.cmd")}
    assert bench.tshark(f"{ours} && coap") and bench.tshark(f"{ours} && dns.flags.response == 1")
    assert bench.tshark(f"{ours} && (_ws.malformed || wpan.decrypt_error || mle.mic_check_failed)") == []


def test_the_parent_dies(bench):
    scene = Scene(bench)
    parent = bench.device("router")
    scene.leader.cli("parentpriority -1")
    scene.start()
    assert scene.rloc16 & 0xFC00 == parent.rloc16

    parent.power_off()
    # The leader itself would keep the old entry for as long as it remembers the parent: 100 s.
    eventually(
        lambda: [s & 0xFC00 for s in scene.servers()] == [scene.leader.rloc16], 45, "the entry to move"
    )
    scene.serves()


def test_the_parent_restarts(bench):
    scene = Scene(bench)
    parent = bench.device("router")
    scene.leader.cli("parentpriority -1")
    scene.start()
    parent.reboot()
    scene.serves()
    stays(lambda: scene.router.thread["published"], 30, "the entry is published")
    assert scene.servers() == [scene.rloc16]


def test_the_leader_dies_and_a_new_partition_forms(bench, scene):
    heir, partition = bench.device("router"), scene.router.thread["partition_id"]
    heir.cli("networkidtimeout 40")
    scene.leader.power_off()
    eventually(lambda: heir.state == "leader", 180, "a new leader")
    eventually(lambda: scene.router.thread["partition_id"] not in (None, partition), what="the new partition")
    eventually(lambda: scene.servers(heir) == [scene.rloc16], what="the entry in the new partition")
    scene.serves()


def test_the_key_rotates(scene):
    scene.leader.cli("keysequence guardtime 0")
    scene.device.cli("keysequence guardtime 0")
    for sequence in (1, 2, 200):
        scene.leader.cli(f"keysequence counter {sequence}")
        eventually(lambda n=sequence: scene.device.value("keysequence counter") == str(n), what="the device")
        scene.serves()
    scene.never_detached()
    scene.router.kill()
    scene.router.start()
    scene.serves()


def test_the_channel_changes(scene):
    channel = scene.other_channel()
    scene.change_dataset(f"channel {channel}")
    eventually(lambda: scene.router.thread["channel"] == channel, what="the new channel")
    scene.serves()
    scene.never_detached()
    scene.router.kill()
    scene.router.start()
    assert scene.router.thread["channel"] == channel
    scene.serves()


def test_the_network_key_name_and_pan_change(scene):
    scene.leader.cli("keysequence counter 3")
    scene.change_dataset(f"networkkey {secrets.token_hex(16)}", "panid 0x4321", "networkname Renamed")
    eventually(lambda: scene.router.thread["network_name"] == "Renamed", what="the new name")
    stays(lambda: scene.router.thread["attached"], 30, "the router is attached")
    scene.serves()
    scene.never_detached()


def test_the_channel_changes_while_the_router_is_off(scene):
    channel = scene.other_channel()
    scene.router.stop()
    scene.change_dataset(f"channel {channel}", "panid 0x4321", delay=5)
    eventually(lambda: scene.leader.value("channel") == str(channel), what="the leader to move")
    scene.router.start()
    scene.serves()
    assert scene.router.thread["channel"] == channel


def test_the_network_key_changes_while_the_router_is_off(scene):
    key, router = secrets.token_hex(16), scene.router
    scene.change_dataset(f"networkkey {key}")
    eventually(lambda: key in router.machine.run("cat", router.state_dir / "rcp.json").stdout, what="the key")
    router.kill()
    eventually(lambda: scene.leader.value("networkkey") == key, what="the leader to change its key")
    router.start()
    scene.serves()


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("seconds", [5, 600])
def test_the_dongle_is_unplugged(scene, seconds):
    scene.router.dongle.unplug()
    eventually(lambda: not scene.router.thread["attached"], what="the loss to be noticed")
    stays(lambda: scene.router.thread["problem"], seconds, "status names the problem")
    scene.router.dongle.plug()
    scene.serves()
    assert scene.servers() == [scene.rloc16]


def test_the_dongle_resets_and_sends_noise(bench, scene):
    if not bench.simulated:
        pytest.skip("only a simulated dongle can be made to send noise")
    noise = random.Random(1)
    for _ in range(3):
        scene.router.dongle.noise(noise.randbytes(3000))
        scene.serves()
        scene.router.dongle.reset()
        time.sleep(1)
        scene.serves()


def test_a_dead_hosts_entry_leaves_within_30_seconds(scene, record_property):
    start = time.monotonic()
    scene.router.kill()
    eventually(lambda: not scene.servers(), 30, "the entry to leave")
    record_property("seconds", round(time.monotonic() - start, 1))


def test_frame_counters_never_repeat_across_kills(bench, scene):
    for _ in range(3):
        scene.router.kill()
        scene.router.start()
        scene.serves()
    frames = bench.tshark(f"wpan.src16 == {scene.rloc16}", "wpan.seq_no", "wpan.aux_sec.frame_counter")
    counters = [int(counter) for (_, counter), _ in itertools.groupby(frames)]  # Less the radio's retries.
    assert len(counters) > 4
    assert counters == sorted(set(counters))


def test_scan_and_leave(bench, scene):
    stranger = bench.device(attach=False)
    stranger.form(scene.other_channel())
    names = [device.value("networkname") for device in (scene.leader, stranger)]

    listing = scene.router.cli("scan").stdout
    assert all(name in listing for name in names)
    scene.serves()
    scene.never_detached()

    scene.router.cli("leave")
    assert scene.servers() == []
    assert not scene.router.thread["attached"]
    key = scene.leader.value("networkkey")
    assert scene.router.machine.run("grep", "-r", key, scene.router.state_dir, check=False).stdout == ""
    listing = scene.router.cli("scan").stdout
    assert all(name in listing for name in names)
