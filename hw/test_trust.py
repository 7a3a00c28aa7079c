"""Routers of one mesh trust each other with no configuration, and nobody else."""

import secrets

import pytest

from hw.rig import Service, eventually, stays
from hw.test_identity import change_dataset, replication, simulation
from tests.promises.release import check_out

__all__ = ["simulation"]


def grounds(router):
    return [each["trusted_by"] for each in replication(router)["partners"] if each["state"] == "routine"]


def wait_grounds(router, *expected):
    eventually(lambda: grounds(router) == list(expected), 120, lambda: f"{expected}: {replication(router)}")


def register(bench, *routers):
    lamp, host = bench.device(), bench.name("lamp")
    lamp.register(host, Service(host))
    for router in routers:
        router.wait_listed(host)
    return lamp, host


def test_a_guests_forget_and_alias_change_nothing_until_it_is_trusted(bench, link):
    home, guest = bench.router(link), bench.router("none")
    lamp, host = register(bench, home, guest)
    home.cli("name", host, "Kitchen")
    wait_grounds(home, None)
    name = replication(guest)["name"]
    assert f"otbr-srpl trust {name}" in home.cli("doctor", check=False).stdout
    assert guest.host(host)["alias"] is None

    guest.cli("name", host, "Mine")
    guest.cli("forget", host)
    stays(lambda: home.host(host)["alias"] == "Kitchen", 8, "the lamp is there, under its alias")
    bench.lan.wait_found(Service(host), host, lamp.routable_addresses())

    lamp.add(Service(bench.name("second")))
    guest.wait_listed(host)
    home.cli("trust", name)
    wait_grounds(home, "hand")
    guest.cli("forget", host)
    eventually(lambda: not home.lists(host), what="a trusted partner's `forget`")


@pytest.mark.parametrize("links", ["rcp ncp", "rcp otbr", "container container"])
def test_every_link_proves_the_mesh(simulation, links):
    simulation.containers = "container" in links
    routers = [simulation.router(each, wait=False) for each in links.replace("container", "otbr").split()]
    for router in routers:
        wait_grounds(router, "mesh")
        assert router.log.count("command line for the network key") == simulation.containers
        assert simulation.leader.value("networkkey") not in router.log


def test_a_mesh_of_the_same_name_with_another_key_is_not_trusted(simulation):
    home, other = simulation.router("otbr", wait=False), simulation.router("otbr", join=False)
    key = simulation.leader.value("networkkey")
    other.agent.attach(simulation.dataset.replace(key, secrets.token_hex(16)))
    eventually(lambda: other.thread["attached"], what="a mesh of its own")
    for router in (home, other):
        wait_grounds(router, None)
    stays(lambda: "mesh" not in grounds(home) + grounds(other), 10, "neither trusts the other")


def test_trust_outlasts_a_change_of_key_that_a_partner_missed(simulation, link):
    staying, away = simulation.router(link), simulation.router(link, wait=False)
    wait_grounds(staying, "mesh")
    away.power_off()
    key = secrets.token_hex(16)
    change_dataset(simulation.leader, f"networkkey {key}")
    eventually(lambda: simulation.leader.value("networkkey") == key, 400, "the new key")
    newcomer = simulation.router(link, join=False)
    newcomer.join(simulation.leader.value("dataset active -x"))
    wait_grounds(staying, "mesh")
    away.power_on()
    wait_grounds(staying, "mesh", "mesh")


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_an_upgrade_one_router_at_a_time_loses_no_partner_and_no_name(simulation, link, version, tmp_path):
    released = tmp_path / "otbr-srpl"
    released.write_text(f'#!/bin/sh\nexec {" ".join(check_out(tmp_path, version).command)} "$@"\n')
    released.chmod(0o755)
    routers = [simulation.router(each, start=False) for each in (link, link, "none")]
    current = routers[0].service
    for router in routers:
        router.service = released
        router.start()
        if router.link != "none":
            router.join()
            router.wait_published()
    browser = simulation.lan.browse("_matter._tcp")
    lamp, host = register(simulation, *routers)
    browser.wait_resolved(host)

    for number, router in enumerate(routers):
        for each in routers:
            each.wait_routine(partners=2)
        router.stop()
        router.service = current
        router.start()
        router.wait_routine(partners=2)
        assert None not in grounds(router)
        lamp.add(service := Service(simulation.name(f"service{number}")))
        for each in routers:
            eventually(lambda r=each, s=service: s.instance in r.cli("show", host).stdout, what="the update")

    assert host in browser.present - browser.removals
    for router in routers:
        router.wait_routine(partners=2)
        assert None not in grounds(router)
        assert len(replication(router)["partners"]) == 2 and replication(router)["ignored"] == []
        assert "not trust" not in router.cli("doctor", check=False).stdout
