"""Faults under which failover could do harm. Each befalls a home of stock agents and one of ours at once."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv6Network

import pytest

from hw.outage import probes
from hw.outage.comparison import CHANCE
from hw.rig import Service, eventually, faults
from hw.rig.hosts import MULTIPATH_KINDS, start_networkmanager_152
from tests.promises.release import check_out

pytestmark = pytest.mark.timeout(900)

NO_GAP = 1  # Seconds. A simulated radio on a busy machine loses a ping now and then.
FAILOVER = 10  # For the carrier's death.
GIVING_WAY = 15  # For a router that does not forward.
RETURN = 28  # After a power cut. A stock router has been measured at that, though it may take minutes.
TRUSTED = 50  # A router that has attached may carry after so long.

_SETTINGS = ("br state", "br rioprf", "br routeprf", "leaderweight", "routereligible", "srp server auto")


@pytest.fixture
def debian13(bench):
    if not (bench.simulated and bench.debian13):
        pytest.skip("needs the simulation, with --debian13 FOLDER")
    return bench.debian13


def carrying(router):
    return router.status()["failover"]["carrying"]


def carrier_and_standby(home):
    """Stock routers have neither. There the one that does not lead stands for the carrier."""
    if home.stock:
        carrier = home.other_than(home.leader)
    else:
        carriers = eventually(
            lambda: [router for router in home.routers if carrying(router)], 60, "a carrier"
        )
        carrier = carriers[-1]
    return carrier, home.other_than(carrier)


def findings(router, check):
    """The exit status of `doctor`, and its findings of that check which are not ok."""
    result = router.cli("doctor", "--json", check=False)
    found = json.loads(result.stdout)["findings"]
    return result.returncode, [f for f in found if f["check"] == check and f["level"] != "ok"]


def addresses(home):
    return {host: device.routable_addresses() for host, device in home.devices.items()}


def settings(router):
    return {command: router.agent.cli(command) for command in _SETTINGS}


def hand_back(router, *flags, check=True):
    router.cli("hand-back", *flags, "--config", router.config_file, check=check)


def stop_as_packaged(router):
    assert router.stop() == 0
    hand_back(router, "--keep-prefix")


def assert_gave_way(compare, router, fault):
    assert not probes.deaf_to_udp(compare.ours)
    assert not carrying(router)
    status, found = findings(router, "forwarding")
    failures = [f"{finding['detail']} {finding['remedy']}" for finding in found if finding["level"] == "fail"]
    assert status != 0
    assert re.search(faults.NO_FORWARDING[fault][1], " ".join(failures)), found
    assert not findings(compare.ours.other_than(router), "forwarding")[1]


@pytest.mark.parametrize("fault", faults.NO_FORWARDING)
def test_a_new_router_does_not_forward(compare, fault):
    event = f"a new router does not forward ({fault})"

    def story(recorder):
        home = recorder.home
        router = home.new_router(recorder.setup)
        faults.stop_forwarding(router, fault)
        with recorder.measure(event, router, TRUSTED + GIVING_WAY + CHANCE, children=[]):
            if not home.stock:
                router.start()
            home.attach(router.agent)
        return router

    router = compare.run(story, routers=1)
    compare.assert_within(event, GIVING_WAY)
    compare.assert_no_worse(event)
    assert_gave_way(compare, router, fault)


@pytest.mark.parametrize("fault", faults.NO_FORWARDING)
def test_the_carrier_stops_forwarding(compare, fault):
    event, later = f"the carrier stops forwarding ({fault})", f"the carrier has stopped forwarding ({fault})"

    def story(recorder):
        carrier, _ = carrier_and_standby(recorder.home)
        assert recorder.home.stock or not probes.deaf_to_udp(recorder.home)
        with recorder.measure(event, carrier, 3):
            faults.stop_forwarding(carrier, fault)
            time.sleep(GIVING_WAY)
            deaf = [] if recorder.home.stock else probes.deaf_to_udp(recorder.home)
        with recorder.measure(later, carrier, 10):
            pass
        return carrier, deaf

    router, deaf = compare.run(story)
    assert not deaf, f"no UDP passes after {GIVING_WAY} s"
    compare.assert_within(event, GIVING_WAY)  # A stock home loses nothing if its hosts use the other router.
    compare.assert_within(later, NO_GAP)
    compare.assert_no_worse(later)
    assert_gave_way(compare, router, fault)


@pytest.mark.parametrize("victim", ["carrier", "standby"])
def test_every_flow_of_networkmanager_152_survives_a_death(compare, debian13, victim):
    event = f"the {victim} loses power"

    def story(recorder):
        carrier, standby = carrier_and_standby(recorder.home)
        router = carrier if victim == "carrier" else standby
        with recorder.measure(event, router, 45):
            router.power_off()

    compare.run(story)
    compare.assert_within(event, FAILOVER)
    if victim == "standby":  # Its own child must find another parent first.
        compare.assert_within(event, 2, children=False)
    compare.assert_no_worse(event)


def test_the_survivors_service_restarts(compare):
    death, restart = "the carrier that hosts knew first loses power", "then the survivor's service restarts"

    def story(recorder):
        carrier, survivor = carrier_and_standby(recorder.home)
        with recorder.measure(death, carrier, 25):
            carrier.power_off()
        with recorder.measure(restart, survivor, TRUSTED):
            if not recorder.home.stock:
                stop_as_packaged(survivor)
                survivor.start()

    compare.run(story, last_leads=True)
    compare.assert_within(restart, NO_GAP)
    compare.assert_no_worse(restart)


def test_only_the_standby_returns_from_a_power_cut(compare):
    event = "only the standby returns from a power cut"

    def story(recorder):
        home = recorder.home
        _, standby = carrier_and_standby(home)
        with ThreadPoolExecutor() as threads:
            list(threads.map(lambda router: router.power_off(), home.routers))
        time.sleep(10)
        with recorder.measure(event, standby, 60, children=[]):
            home.power_on(standby)
        return [controller.kind for controller in home.controllers if not controller.all_well(15)]

    cut_off = compare.run(story, last_leads=True)
    compare.assert_no_worse(event, chance=2 * CHANCE)  # The agent's own start varies too.
    compare.assert_within(event, RETURN)
    assert not cut_off


def test_the_carrier_returns_with_a_new_address(compare):
    """As when its SD card has moved to another Pi. Hosts still hold its route at the old one."""
    event = "the carrier returns with a new address"

    def story(recorder):
        carrier, _ = carrier_and_standby(recorder.home)
        carrier.power_off()
        time.sleep(15)
        carrier.machine.run("ip", "link", "set", "eth0", "address", "02:aa:bb:cc:dd:ee")
        with recorder.measure(event, carrier, TRUSTED + GIVING_WAY, children=[]):
            recorder.home.power_on(carrier)

    compare.run(story)
    compare.assert_within(event, CHANCE)


def test_a_stock_router_is_on_another_vlan(compare):
    """The radios make a chain: the hub, the leader, the mesh routers, the second router."""
    arrival, event = "a stock router arrives on another VLAN", "a stock router is on another VLAN"

    def out_of_earshot(router):
        (other,) = set(router.bench.routers) - {router}
        router.agent.cli(f"macfilter addr add {other.agent.cli('extaddr')[0]}")
        router.agent.cli("macfilter addr denylist")

    def story(recorder):
        home = recorder.home
        leader = home.leader
        hub = home.new_router("stock")
        faults.move_to_another_vlan(hub)
        hub.agent.cli(f"macfilter addr add {leader.agent.cli('extaddr')[0]}")
        hub.agent.cli("macfilter addr allowlist")
        with recorder.measure(arrival, hub, 25, children=[]):
            home.attach(hub.agent)
        with recorder.measure(event, leader, 15):
            pass

    compare.run(story, added_later=True, prepare=out_of_earshot)
    compare.assert_within(event, NO_GAP)
    compare.assert_no_worse(event)
    for router in compare.ours.ours:
        assert findings(router, "other LAN")[1], f"doctor on {router.name} does not tell of the stock router"
    compare.assert_no_worse(arrival)


def disagreements(router):
    """The preferences that `status` shows, and the agent does not have."""
    shown = router.status()["failover"]
    pairs = [("lan_preference", "br rioprf"), ("mesh_preference", "br routeprf")]
    found = [(key, shown[key], router.agent.cli(command)[0]) for key, command in pairs]
    return [(key, said, actual) for key, said, actual in found if said and not said.startswith(actual)]


def restart_standby_then_cut_carrier(recorder, event, before=lambda standby: None):
    """Returns how the standby's service and its agent disagreed, after each of the two."""
    carrier, standby = carrier_and_standby(recorder.home)
    before(standby)
    with recorder.measure(f"{event}: its agent restarts", standby, TRUSTED):
        standby.agent.restart()
    found = disagreements(standby) if standby in recorder.home.ours else []
    with recorder.measure(f"{event}: then the carrier loses power", carrier, 30):
        carrier.power_off()
    return found + (disagreements(standby) if standby in recorder.home.ours else [])


def assert_standby_took_over(compare, event):
    compare.assert_within(f"{event}: then the carrier loses power", FAILOVER)
    compare.assert_no_worse(f"{event}: then the carrier loses power")
    compare.assert_no_worse(f"{event}: its agent restarts")


def test_the_standbys_disk_is_full(compare):
    event = "the standby's disk is full"

    def story(recorder):
        return restart_standby_then_cut_carrier(recorder, event, before=faults.fill_disk)

    assert not compare.run(story, last_leads=True, prepare=faults.give_small_disk)
    assert_standby_took_over(compare, event)


def test_an_agent_restarts_on_a_persistent_interface(compare):
    event = "the standby's wpan0 is persistent"

    def story(recorder):
        def indexes():
            show = ("ip", "-oneline", "link", "show", "wpan0")
            return [router.machine.run(*show).stdout.split(":")[0] for router in recorder.home.routers]

        before = indexes()
        found = restart_standby_then_cut_carrier(recorder, event)
        assert indexes() == before
        return found

    assert not compare.run(story, last_leads=True, prepare=lambda router: router.agent.keep_interface())
    assert_standby_took_over(compare, event)


def test_a_drained_router_crashes_and_its_records_are_cut_short(compare):
    event = "a drain is undone with damaged records"
    cut_short = (
        'for file in "$0"/otbr-agent*.json; do truncate -s $(($(stat -c %s "$file") / 2)) "$file"; done'
    )

    def story(recorder):
        router, _ = carrier_and_standby(recorder.home)
        if not recorder.home.stock:
            router.cli("drain", timeout=240)
            router.kill()
            router.machine.run("sh", "-ec", cut_short, router.state_dir)
            hand_back(router, "--keep-prefix", check=False)
            router.start()
            router.cli("drain", "--undo")
        with recorder.measure(event, router, 20):
            pass
        return router

    router = compare.run(story)
    stock = settings(compare.stock.routers[-1])
    for command in ("br state", "routereligible"):
        assert router.agent.cli(command) == stock[command], command
    compare.assert_no_worse(event)
    eventually(lambda: router.agent.cli("state") == ["router"], 150)  # A child's own preference is low.
    stop_as_packaged(router)
    assert settings(router) == stock


@pytest.mark.parametrize("apart", [0, 1, 3])
def test_both_services_stop_within_seconds(compare, apart):
    event = f"both services stop, {apart} s apart"

    def story(recorder):
        carrier, standby = carrier_and_standby(recorder.home)
        with recorder.measure(event, carrier, 10, children=[]), ThreadPoolExecutor() as threads:
            if not recorder.home.stock:
                first = threads.submit(stop_as_packaged, carrier)
                time.sleep(apart)
                stop_as_packaged(standby)
                first.result()

    compare.run(story)
    for ours, stock in zip(compare.ours.routers, compare.stock.routers, strict=True):
        assert settings(ours) == settings(stock)
    assert probes.advertised_lengths(compare.ours) == probes.advertised_lengths(compare.stock) == {64}
    compare.assert_no_worse(event, names=False)  # Devices must register anew, with the agents.
    for router in compare.ours.routers:
        hand_back(router)
        assert router.agent.cli("br omrconfig") == ["auto"]
        assert router.machine.run("ip", "-6", "route", "show", "proto", "83").stdout == ""


def test_the_carriers_lan_loses_a_third(compare):
    later = "the carrier's LAN has lost 30 % for a while"

    def story(recorder):
        home = recorder.home
        lossy, clean = carrier_and_standby(home)
        carriers = []

        def look(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                carriers.append([router.name for router in home.ours if carrying(router)])
                time.sleep(3)

        with recorder.measure("the carrier's LAN begins to lose 30 %", lossy, 0):
            faults.lose_frames(lossy, 30)
            look(30)
        with recorder.measure(later, lossy, 0):
            look(60)
        return carriers, [clean.name]

    carriers, clean = compare.run(story)
    assert clean in carriers, "the carrier did not yield"
    assert all(sample == clean for sample in carriers[carriers.index(clean) :]), f"it flaps: {carriers}"
    compare.assert_within(later, CHANCE)  # With TREL, some of the mesh's own frames still take the bad cable.
    compare.assert_no_worse(later)


def test_two_meshes_share_a_name_and_an_extended_pan_id(compare):
    event = "a second mesh has the same name"

    def story(recorder):
        home = recorder.home
        first, second = home.leader, home.new_router(recorder.setup)
        alike = [f"dataset {field} {first.agent.cli(field)[0]}" for field in ("networkname", "extpanid")]
        device = home.add_device("stranger", "sleepy", dataset=home.form(second.agent, *alike))
        device.routable_addresses()
        name = home.bench.name("stranger")
        device.register(name, Service(name))
        home.watch()
        home.wait_well()
        before = addresses(home)
        with recorder.measure(event, second, 90, children=[]):
            if not home.stock:
                second.start()
        return before, addresses(home)

    before, after = compare.run(story, routers=1)
    assert after == before
    compare.assert_within(event, NO_GAP)
    compare.assert_no_worse(event, names=False)  # The service's first start moves its mesh's registrations.


def test_routers_under_networkmanager_152_keep_their_own_way_into_the_mesh(compare, debian13):
    calm, death = "the routers run NetworkManager 1.52", "a carrier under NetworkManager 1.52 loses power"

    def detours(home, routers):
        """A partner's finer routes must not win anywhere in the prefix."""
        address = home.controllers[0].seconds(-1)[0].popitem()[1].address
        eighths = IPv6Network((address, 64), strict=False).subnets(3)
        asks = [(router, part[1]) for part in eighths for router in routers]
        ways = [router.machine.run("ip", "-6", "route", "get", target).stdout for router, target in asks]
        return [way for way in ways if "dev wpan0" not in way]

    def story(recorder):
        home = recorder.home
        carrier, standby = carrier_and_standby(home)
        with recorder.measure(calm, carrier, 10, children=[]):
            found = detours(home, home.ours)
        with recorder.measure(death, carrier, 25):
            carrier.power_off()
        return found + detours(home, [] if home.stock else [standby])

    def prepare(router):
        start_networkmanager_152(router.machine, debian13)

    assert not compare.run(story, prepare=prepare, stock_well=False)
    compare.assert_within(calm, NO_GAP)
    compare.assert_within(death, FAILOVER)
    compare.assert_no_worse(death)


@pytest.mark.parametrize("victim", ["released", "new"])
def test_a_partner_of_version_0_2_fails_over(compare, tmp_path, victim):
    """The victim is the router that does not lead, which version 0.2 takes for the carrier."""
    event = f"beside version 0.2, the {victim} router loses power"
    released = tmp_path / "otbr-srpl"
    released.write_text(f'#!/bin/sh\nexec {" ".join(check_out(tmp_path, "0.2.0").command)} "$@"\n')
    released.chmod(0o755)

    def prepare(router):
        if router.name == ("router1" if victim == "released" else "router2"):
            router.service = released

    def story(recorder):
        home = recorder.home
        first, survivor = home.routers
        if not home.stock:  # Version 0.2 cannot prove that it is on the mesh.
            new = survivor if victim == "released" else first
            (partner,) = new.status()["replication"]["partners"]
            new.cli("trust", partner["name"])
            time.sleep(10)  # For the heartbeats, and the advertisements that follow from them.
            home.wait_well()
        with recorder.measure(event, first, 30):
            first.power_off()
        return survivor

    assert carrying(compare.run(story, prepare=prepare, last_leads=True))
    # Version 0.2 cannot move the flows of a multipath route.
    kinds = [kind for kind in compare.figures(event) if victim == "released" or kind not in MULTIPATH_KINDS]
    compare.assert_within(event, FAILOVER, kinds=kinds)
    compare.assert_no_worse(event, kinds=kinds)
