"""The map in real services: the command, presence in every report, and one survey for two partners."""

import json

from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.web.house import House
from tests.web.site import fetch


def entry(router, alias):
    return next(host for host in router.hosts() if host["alias"] == alias)


def test_two_partners_share_one_survey_and_both_tell_of_an_empty_battery(network, tmp_path):
    with Mesh(tmp_path) as mesh:
        house = House(network, mesh)
        house.add_router('Hall "bulb"')
        house.add_child("Door", 'Hall "bulb"', rssi=-93)
        house.add_child("Smoke", 'Hall "bulb"')
        for alias, mode in (("Plug", 0x08), ("Heater", 0x0B)):  # Not Matter's, so known by their addresses.
            house.add_child(alias, mode=mode)
            house.residents[alias].addresses = addresses = [str(mesh.mesh_local_prefix[mode])]
            house.devices[alias] = Device(alias.lower(), addresses)
        routers = [house.start(name) for name in ("pi1", "pi2")]
        for router in routers:
            router.wait_routine(partners=1)
        house.register(routers[0])
        Device("on-the-lan").register(routers[0])

        def surveyors():
            return {router.status()["mesh"]["surveyor"] for router in routers}

        eventually(lambda: len(surveyors()) == 1 and None not in surveyors())
        asker, other = sorted(
            routers, key=lambda each: each.status()["replication"]["name"] not in surveyors()
        )
        spent = other.status()["mesh"]["frames"]
        eventually(lambda: len(asker.ask("mesh")["nodes"]) == 8)
        eventually(lambda: [host["attached"] for host in other.hosts()].count(True) == 5)
        assert other.show("on-the-lan")["attached"] is None

        report = json.loads(other.cli("mesh", "--json").stdout)
        nodes = {node["alias"]: node for node in report["nodes"]}
        assert nodes["Door"]["parent"] == nodes['Hall "bulb"']["ext_address"]
        assert (nodes["Heater"]["host"], nodes["Heater"]["role"]) == ("heater", "child")
        assert sum(node["ours"] for node in report["nodes"]) == 2
        lines = asker.cli("mesh").stdout.splitlines()
        assert any(line.startswith("  Door ") and line.endswith("1 (-93 dBm, POOR)") for line in lines), lines
        graph = other.cli("mesh", "--dot").stdout
        assert r'[label="Hall \"bulb\"\nrouter", shape=ellipse]' in graph
        assert graph.count(" -- ") == 7
        assert other.cli("mesh", "--dot", "--json", check=False).returncode == 2
        assert "otbr_srpl_healthy 1" in fetch(other, "/metrics")[1]

        house.drop("Smoke")
        eventually(lambda: asker.ask("mesh")["absent"])
        for router in routers:
            smoke = eventually(lambda r=router: (host := entry(r, "Smoke"))["cause"] and host)
            assert (smoke["attached"], smoke["presence"], smoke["state"]) == (False, "present", "active")
            assert 'Its parent, Hall "bulb", last heard it at ' in smoke["cause"]
            assert router.ask("history", host="Smoke")[-1]["kind"] == "detached"
        assert "OFF THE MESH" in other.cli("list").stdout.splitlines()[1]
        assert smoke["cause"] in other.cli("show", "Smoke").stdout
        doctor = other.cli("doctor", check=False)
        assert doctor.returncode == 1 and "Smoke is off the mesh" in doctor.stdout
        metrics = set(fetch(other, "/metrics")[1].splitlines())
        assert {"otbr_srpl_healthy 0", "otbr_srpl_detached_hosts 1", "otbr_srpl_missing_hosts 1"} <= metrics
        assert fetch(other, "/healthz") == (200, "ok\n")
        assert other.status()["mesh"]["frames"] == spent

        asker.stop()
        eventually(lambda: other.status()["mesh"]["frames"] > spent and entry(other, "Door")["attached"])
        other.cli("forget", smoke["name"])
        assert other.status()["mesh"]["outages"] == []
        other.stop()


def test_without_a_mesh_it_says_why(local_router):
    assert "No map: this router is not attached" in local_router().start().cli("mesh").stdout
    assert (
        "[mesh] survey = true" in local_router(config={"mesh": {"survey": False}}).start().cli("mesh").stdout
    )
