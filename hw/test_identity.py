"""A router stays one partner through a rename, a new installation, a copied card and a renamed mesh."""

import json
import secrets

import pytest

from hw.rig import Service, eventually


def replication(router):
    return router.status()["replication"]


def partners(router):
    """Each partner's name with its state, and then all that was passed over."""
    status = replication(router)
    return [(each["name"], each["state"]) for each in status["partners"]] + status["ignored"]


def wait_only_partner(router, other):
    expected = [(replication(other)["name"], "routine")]
    eventually(lambda: partners(router) == expected, 120, lambda: f"{partners(router)} to be {expected}")


def change_dataset(leader, *changes):
    """Have the leader hand out a pending dataset. With a new key, Thread would wait five minutes."""
    leader.cli("delaytimermin 5")
    leader.cli("dataset init active")
    for command in (*changes, "activetimestamp 100", "pendingtimestamp 100", "delay 20000"):
        leader.cli(f"dataset {command}")
    leader.cli("dataset commit pending")


@pytest.fixture
def simulation(bench):
    if not bench.simulated:
        pytest.skip("renames hosts and changes the network's key")
    return bench


def test_a_renamed_and_a_reinstalled_partner_leave_no_ghost(simulation, link):
    ours, theirs = simulation.router(link), simulation.router(link)
    wait_only_partner(ours, theirs)
    identity = replication(theirs)["id"]

    theirs.power_off()
    theirs.machine.run("sh", "-c", "echo cellar >/proc/sys/kernel/hostname")
    theirs.power_on()
    wait_only_partner(ours, theirs)
    assert partners(ours) == [(f"cellar-{identity}", "routine")]

    theirs.power_off()
    theirs.wipe()
    theirs.power_on()
    theirs.join()
    wait_only_partner(ours, theirs)
    assert replication(theirs)["id"] != identity
    eventually(lambda: replication(ours)["partners"][0]["trusted_by"] == "mesh", what="the proof")
    eventually(lambda: identity not in ours.cli("doctor", check=False).stdout, 30, "doctor to forget it")


def test_a_copied_card_is_mended_without_a_restart(simulation, link):
    original = simulation.router(link)
    lamp, host = simulation.device(), simulation.name("lamp")
    lamp.register(host, Service(host))
    identity = replication(original)["id"]
    twin = simulation.router(link, start=False)
    original.stop()
    twin.machine.run("cp", "-a", original.state_dir, twin.state_dir)
    if twin.agent:
        twin.agent.attach(simulation.dataset)

    twin.start()  # First, and alone: the card has merely moved.
    twin.wait_routine()
    assert replication(twin)["id"] == identity
    original.start()
    eventually(lambda: replication(twin)["id"] != identity, what="the copy's new identity")
    assert replication(original)["id"] == identity
    wait_only_partner(original, twin)
    wait_only_partner(twin, original)
    assert "as after copying an SD card" in twin.log
    assert "as after copying an SD card" in twin.cli("history").stdout
    routers = original, twin
    assert len({each.machine.run("cat", each.state_dir / "tls.pem").stdout for each in routers}) == 2
    if link == "rcp":
        records = [
            json.loads(each.machine.run("cat", each.state_dir / "rcp.json").stdout) for each in routers
        ]
        assert records[0]["extended_address"] != records[1]["extended_address"]
    lamp.add(service := Service(simulation.name("second")))
    for router in routers:
        eventually(lambda r=router: service.instance in r.cli("show", host).stdout, what="the update")


def test_doctor_tells_of_two_agents_with_one_extended_address(simulation):
    first, second = simulation.router("otbr"), simulation.router("otbr", wait=False)
    (address,) = first.agent.cli("extaddr")
    for command in ("thread stop", f"extaddr {address}", "thread start"):
        second.agent.cli(command)

    def warned():
        return "same extended address" in first.cli("doctor", check=False).stdout

    eventually(warned, what="doctor to fail")
    second.cli("leave")
    second.join()
    first.wait_routine(partners=1)
    eventually(lambda: not warned(), what="its remedy to work")


@pytest.mark.parametrize("is_off", [False, True], ids=["on", "off"])
@pytest.mark.parametrize("new_id", [False, True], ids=["name", "name and extended PAN ID"])
def test_partners_without_a_radio_follow_a_pending_dataset(simulation, link, new_id, is_off):
    radio = simulation.router(link)
    lamp, host = simulation.device(), simulation.name("lamp")
    lamp.register(host, Service(host))
    followers = [simulation.router("none"), simulation.router("none")]
    for router in followers:
        router.wait_listed(host)
        router.wait_routine(partners=2)
    radio.cli("trust", replication(followers[0])["name"])
    for router in followers if is_off else ():
        router.power_off()

    changes = ["networkname Renamed", f"networkkey {secrets.token_hex(16)}"]
    change_dataset(simulation.leader, *changes, *[f"extpanid {secrets.token_hex(8)}"] * new_id)
    eventually(lambda: radio.thread["network_name"] == "Renamed", 400, "the new dataset")
    for router in followers if is_off else ():
        router.power_on()

    for router in followers:
        eventually(lambda r=router: r.status()["zone"] == "Renamed.thread.home.arpa.", what="the new zone")
        router.wait_routine(partners=2)
    radio.wait_published()
    for router in (radio, *followers):
        router.wait_listed(host, timeout=180)
    lamp.add(service := Service(simulation.name("second")))
    for router in followers:
        eventually(lambda r=router: service.instance in r.cli("show", host).stdout, what="the update")
    assert {each["trusted_by"] for each in replication(radio)["partners"]} == {"hand", None}
