"""An SD card dies, and a backup brings a new host to the same state."""

import json

import pytest

from hw.rig import Service, eventually


def devices_of(router):
    return {host["name"]: host["alias"] for host in router.hosts()}


def home_with_a_backup(bench, link):
    if not bench.simulated:
        pytest.skip("needs a host to spare")
    old, lamp, host = bench.router(link), bench.device(), bench.name("lamp")
    lamp.register(host, Service(bench.name("light")))
    old.cli("name", host, "Kitchen lamp")
    file = old.machine.folder / "router.backup"
    old.cli("backup", file, "--passphrase", input="open sesame\n")
    return old, lamp, host, file


def restored_from(bench, link, file):
    """The rig writes its own configuration at each start, with the new dongle's path."""
    new = bench.router(link, start=False)
    new.cli("restore", file, "--config", new.config_file, input="open sesame\n")
    new.start()
    return new


def radio_address(router):
    if router.agent:
        return router.agent.cli("extaddr")[0]
    stored = router.machine.run("cat", router.state_dir / "rcp.json").stdout
    return json.loads(stored)["extended_address"]


def test_a_restore_on_a_new_host_serves_the_same_devices_under_the_same_aliases(bench, link):
    old, lamp, host, file = home_with_a_backup(bench, link)
    old.power_off()

    new = restored_from(bench, link, file)
    assert devices_of(new) == {host: "Kitchen lamp"}
    new.wait_published(timeout=400)  # With no `join`.
    assert new.thread["network_name"] == bench.leader.value("networkname")

    added = Service(bench.name("added"))
    lamp.add(added, wait=False)
    eventually(lambda: added.instance in new.cli("show", "Kitchen lamp").stdout, 400, "the lamp's update")
    eventually(lambda: bench.lan.lookup(added), 60, "the LAN to have it")


def test_the_same_dongle_never_repeats_a_frame_counter(bench):
    """After the backup the router sends on, so the mesh would drop its old address's frames as replays."""
    router, lamp, host, file = home_with_a_backup(bench, "rcp")
    address = radio_address(router)
    for _ in range(2):  # Each start takes a new block of counter values.
        router.stop()
        router.start()
        router.wait_published()
    router.kill()
    router.wipe()

    router.cli("restore", file, "--config", router.config_file, input="open sesame\n")
    router.start()
    router.wait_published()
    assert radio_address(router) != address
    assert radio_address(router) in "".join(bench.leader.cli("child table"))
    lamp.add(added := Service(bench.name("added")), wait=False)
    eventually(lambda: added.instance in router.cli("show", host).stdout, 400, "the lamp's update")


def test_a_restored_router_is_no_twin_of_an_original_that_still_runs(bench, link):
    old, lamp, host, file = home_with_a_backup(bench, link)
    old.cli("name", host, "Hall lamp")
    lamp.add(added := Service(bench.name("added")))

    new = restored_from(bench, link, file)
    for router in (old, new):
        router.wait_routine(partners=1)
        eventually(lambda router=router: router.thread["attached"], 120, f"{router.name} to attach")
        eventually(lambda router=router: devices_of(router) == {host: "Hall lamp"}, 30, "the later alias")
        assert added.instance in router.cli("show", host).stdout
    assert old.status()["replication"]["name"] != new.status()["replication"]["name"]
    if link != "ncp":
        assert radio_address(old) != radio_address(new)
