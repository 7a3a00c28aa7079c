"""Another vendor's registrar on the mesh, played by OpenThread's own SRP server in anycast mode."""

import pytest

from hw.rig import Service, eventually


@pytest.mark.parametrize("offset", [-1, 0, 1], ids=["lower", "equal", "higher"])
def test_it_stands_by_for_a_foreign_anycast_entry_and_takes_over(bench, link, offset):
    router, leader = bench.router(link), bench.leader
    ours = int(router.status()["replication"]["dataset_id"][:2], 16)
    for command in ("addrmode anycast", f"seqnum {(ours + offset) % 256}", "enable"):
        leader.cli(f"srp server {command}")
    eventually(lambda: {entry.rloc16 for entry in leader.netdata_services()} == {leader.rloc16}, 120)
    assert (router.thread["standing_by"], router.thread["clients_pick"]) == (True, "other")
    lamp, host = bench.device(), bench.name("lamp")
    lamp.register(host, Service(host))
    assert not router.lists(host)

    leader.cli("srp server disable")
    router.wait_listed(host, 180)
    assert router.thread["clients_pick"] == "us"
