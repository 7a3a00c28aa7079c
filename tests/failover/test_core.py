"""One story for each rule, with the real runner and reconciler on the virtual clock."""

from ipaddress import IPv6Network

import pytest

from otbr_srpl.failover import report
from otbr_srpl.failover._states import Condition, Verdict
from otbr_srpl.failover.leadership import MAX_WEIGHT_GAIN
from otbr_srpl.thread.otbr._routing_settings import Preference
from tests.failover.mesh import WEIGHT
from tests.failover.world import World

FIRST = IPv6Network("fd01:0:0:1::/64")
LOW, MEDIUM, HIGH = Preference
KERNELS = ("probing", "forwarding")


def verdict(router, on):
    name = str(on.link_local) if on.is_foreign else on.name
    return router.core.routers.find(name).verdict


def status(router):
    return report.status(router.core, None, None, router.service.reconciler.actual)


def settings(world):
    return [dict(router.agent.settings) for router in world.routers]


def nothing_moves(world, seconds, fault=lambda: None):
    world.run(20)  # Until the first carrier's specific routes are withdrawn.
    fault()
    before = settings(world)
    world.holds(lambda: settings(world) == before, seconds)


def test_a_lone_router_is_left_as_it_is():
    world = World(routers=1).start()
    assert world.routers[0].agent.is_stock
    assert "no partner routes" in status(world.routers[0])["risk"]


def test_the_router_that_does_not_lead_carries_the_traffic_and_both_publish_one_prefix():
    world = World().start()
    leader, other = world.routers
    assert world.host_choices() == world.host_choices("networkmanager 1.52") == world.mesh_choices == [other]
    assert (leader.preferences, other.preferences) == ((LOW, LOW), (MEDIUM, None))
    assert {offer[0] for offer in world.mesh.prefixes.values()} == {FIRST}
    for router in world.routers:
        seen = status(router)
        assert (seen["carriers"], seen["prefix_shared"], seen["risk"]) == ([other.name], True, None)
        assert seen["forwarding"] == {"to_lan": True, "to_mesh": True, "problem": None}


def test_routers_that_start_together_hand_the_traffic_over_once():
    world = World()
    for router in world.routers:
        router.power_on()
        world.run(4)
    world.run(70)
    told = [line for line in router.service.told if "carries" in line]
    assert told == [f"{world.routers[0].name} carries the traffic", "this router carries the traffic"]


@pytest.mark.parametrize("seed", range(4))
def test_a_death_is_known_in_2_s_and_every_kind_of_host_follows_in_5(seed):
    world = World(seed=seed).start()
    survivor, carrier = world.routers
    world.run(world.random.random())
    carrier.power_off()
    known = world.run_until(lambda: survivor.core.standing.carrying, 2)
    world.run_until(world.delivers, 5 - known)
    world.run_until(lambda: verdict(survivor, carrier) is Verdict.DEAD, 6)


def test_the_standbys_death_costs_no_flow_of_any_host():
    world = World().start()
    world.routers[0].power_off()
    world.holds(world.delivers, 110)
    assert world.takeovers == []


def test_each_failure_goes_as_well_as_the_first_and_each_return_has_no_gap():
    world = World().start()
    for _ in range(4):
        (victim,) = world.host_choices()
        victim.power_off()
        world.run_until(world.delivers, 5)
        world.run(130)
        victim.power_on()
        world.holds(world.delivers, 60)
        assert all(HIGH not in router.preferences for router in world.routers)
    assert world.prefixes_in_use == [FIRST]


def test_three_routers_survive_two_deaths_in_a_row():
    world = World(routers=3).start()
    assert len(status(world.routers[0])["carriers"]) == 3
    for victim in (world.routers[2], world.routers[1]):
        victim.power_off()
        world.run_until(world.delivers, 5)
        world.run(110)  # Until the leader has dropped its route.
        assert world.host_choices() == [world.routers[1] if victim is world.routers[2] else world.routers[0]]


def test_a_survivor_is_stock_again_when_the_dead_route_has_expired():
    world = World().start()
    survivor, carrier = world.routers
    carrier.power_off()
    world.run(1790)
    assert survivor.preferences == (HIGH, None)
    world.run(40)
    assert survivor.agent.is_stock
    assert world.delivers()


def test_nothing_moves_on_a_lossy_lan():
    nothing_moves(World(loss=0.015).start(), 900)


@pytest.mark.parametrize("seconds", [1, 5, 15])
@pytest.mark.parametrize("busy", [0, 1])
def test_a_busy_pi_moves_nothing(seconds, busy):
    world = World(take_leadership=True).start()
    nothing_moves(world, seconds + 10, lambda: world.routers[busy].freeze(seconds))
    assert world.takeovers == []


def test_a_restarting_service_is_no_death_and_renumbers_nothing():
    world = World(take_leadership=True).start()
    leader, other = world.routers
    leader.kill_service()
    world.run(4)
    assert verdict(other, leader) is Verdict.QUIET
    leader.start_service()
    world.run(30)
    assert world.takeovers == []

    leader.power_off()
    world.run(300)
    other.kill_service()
    world.run(10)
    other.start_service()
    world.run(10)
    assert world.prefixes_in_use == [FIRST]


# Memory


@pytest.mark.parametrize("end", ["stop_service", "kill_service"])
def test_a_survivors_restart_leaves_no_gap(end):
    world = World().start()
    survivor, carrier = world.routers
    carrier.power_off()
    world.run(30)
    getattr(survivor, end)()
    world.holds(world.delivers, 8)
    survivor.start_service()
    world.holds(world.delivers, 200)


@pytest.mark.parametrize("returning", [0, 1])
def test_either_router_can_come_back_alone_from_a_power_cut(returning):
    world = World().start()
    for router in world.routers:
        router.power_off()
    world.run(10)
    world.routers[returning].power_on()
    world.run_until(lambda: world.routers[returning] in world.host_choices("networkmanager 1.52"), 15)
    world.run_until(world.delivers, 15 if returning == 0 else 130)  # Only a leader can free a dead route.


def test_a_survivor_forgets_a_dead_route_in_time_although_it_restarts():
    world = World().start()
    survivor, carrier = world.routers
    carrier.power_off()
    world.run(1000)
    survivor.kill_service()
    world.run(5)
    survivor.start_service()
    world.run(850)
    assert survivor.agent.is_stock


# The path


@pytest.mark.parametrize("fault", ["off", "not out", "not in"])
@pytest.mark.parametrize("seed", range(3))
def test_a_carrier_that_stops_forwarding_gives_way_within_15_s_and_returns(fault, seed):
    world = World(seed=seed).start()
    other, carrier = world.routers
    world.run(5 * world.random.random())
    carrier.forwarding = fault
    world.run_until(world.delivers, 15)
    world.holds(world.delivers, 200)
    assert (status(carrier)["state"], status(carrier)["carrying"]) == ("not forwarding", False)
    cause = {"off": "forwarding is off", "not out": "mesh to the LAN", "not in": "LAN to the mesh"}[fault]
    assert cause in status(carrier)["forwarding"]["problem"]
    assert status(other)["forwarding"]["problem"] is None
    carrier.forwarding = "on"
    world.holds(world.delivers, 30)
    assert world.host_choices() == [carrier]


@pytest.mark.parametrize("first", ["service", "stock"])
@pytest.mark.parametrize("fault", ["off", "not out"])
def test_a_router_that_never_forwarded_never_carries(first, fault):
    world = World([first, "service"])
    working, new = world.routers
    working.power_on()
    world.run(60)
    new.forwarding = fault
    new.power_on()
    world.holds(lambda: world.reaches("forwarding", near=working), 30)
    world.holds(lambda: world.delivers(KERNELS), 120)


def test_a_standbys_own_test_goes_through_its_own_host():
    world = World().start()
    standby = world.routers[0]
    standby.forwarding = "not out"
    world.run_until(lambda: standby.core.standing.condition is Condition.BLOCKED, 10)


def test_an_unproven_router_leaves_the_traffic_to_a_proven_one_but_covers_for_it():
    world = World()
    leader, unproven = world.routers
    unproven.missing = ("udp",)
    world.start()
    assert world.host_choices() == [leader]
    leader.power_off()
    world.run_until(lambda: world.host_choices() == [unproven], 5)


@pytest.mark.parametrize("seed", range(4))
def test_a_carrier_on_a_lossy_link_yields_once(seed):
    world = World(seed=seed).start()
    clean, lossy = world.routers
    lossy.loss = 0.3
    world.run_until(lambda: world.host_choices() == world.mesh_choices == [clean], 30)
    world.holds(lambda: world.host_choices() == world.mesh_choices == [clean], 900)
    assert "loses many packets" in status(lossy)["limits"][0]
    lossy.loss = 0.0
    world.run_until(lambda: world.host_choices() == [lossy], 150)


def test_a_router_on_a_poor_radio_link_is_not_preferred():
    world = World().start()
    leader, other = world.routers
    other.core.poor_link = True
    world.holds(world.delivers, 20)
    assert world.host_choices() == [leader]
    assert status(leader)["successor"] == other.name


# The agent's settings


def test_a_full_disk_keeps_no_standby_from_taking_over_or_from_giving_back():
    world = World().start()
    standby, carrier = world.routers
    standby.disk_full = True
    standby.kill_agent()
    standby.start_agent()
    world.run(60)
    carrier.power_off()
    world.run_until(world.delivers, 5)
    assert status(standby)["lan_preference"] == "high"
    standby.kill_service(hands_back=False)
    standby.hand_back(keep_prefix=False)
    world.run(2)
    assert standby.agent.is_stock


@pytest.mark.parametrize("length", [0, 30, -1])
def test_a_drain_is_undone_with_a_damaged_record(length):
    world = World().start()
    drained = world.routers[1]
    drained.drain()
    world.run(25)
    assert not drained.routes
    drained.record = drained.record[:length]
    drained.kill_service(hands_back=False)
    drained.start_service()
    drained.drain(False)
    world.run(20)
    assert (drained.routes, drained.role) == (True, "router")


@pytest.mark.parametrize("milliseconds", range(1400, 1700, 12))
def test_a_crash_in_the_middle_of_a_failover_leaves_nothing_behind(milliseconds):
    world = World().start()
    survivor, carrier = world.routers
    carrier.power_off()
    world.run(milliseconds / 1000 - 0.25)
    survivor.kill_service(hands_back=False)
    survivor.hand_back(keep_prefix=False)
    world.run(2)
    assert survivor.agent.is_stock


def test_a_setting_that_someone_else_changes_is_set_again_but_a_users_prefix_stays():
    world = World().start()
    agent = world.routers[1].agent
    agent.settings |= {"br rioprf": "low", "br omrconfig": "custom fd99::/64 low"}
    world.run(70)
    assert (agent.settings["br rioprf"], agent.settings["br omrconfig"]) == ("med", "custom fd99::/64 low")
    assert "set by hand" in status(world.routers[1])["limits"][0]


# Identity


def test_a_renamed_partner_with_a_new_rloc16_is_the_same_partner():
    world = World().start()
    other, renamed = world.routers
    renamed.power_off()
    world.run(20)
    renamed.host_name = "kitchen"
    world.give_new_rloc16(renamed)
    renamed.power_on()
    world.holds(world.delivers, 150)
    assert [partner["name"] for partner in status(other)["partners"]] == [renamed.name]
    assert other.preferences == (LOW, LOW)


def test_a_partner_that_returns_at_another_address_has_not_taken_its_old_route_back():
    world = World(routers=3)
    other, before, after = world.routers
    after.host_name, after.identity, after.rloc16 = before.host_name, before.identity, before.rloc16
    for router in (other, before):
        router.power_on()
        world.run(60)
    before.power_off()
    world.run(20)
    del other.roster[before]
    after.power_on()
    world.holds(world.delivers, 150)
    assert (world.host_choices(), after.preferences[0]) == ([after], HIGH)
    world.holds(world.delivers, 1800)
    assert after.preferences[0] is MEDIUM


def test_a_reinstalled_partner_leaves_no_ghost():
    world = World().start()
    other, reinstalled = world.routers
    reinstalled.power_off()
    world.run(20)
    reinstalled.identity, reinstalled.stored, reinstalled.record = "abcdef", None, None
    reinstalled.power_on()
    world.run(70)
    assert [partner["name"] for partner in status(other)["partners"]] == [reinstalled.name]
    assert other.preferences == (LOW, LOW)


def test_a_dead_partners_rloc16_deposes_nobody_who_has_it_now():
    world = World(take_leadership=True).start()
    survivor, dead = world.routers
    dead.power_off()
    world.run(200)
    world.re_form(world.mesh, dead.rloc16, WEIGHT - 1, led_by_device=True)
    world.run(100)
    assert world.takeovers == []
    assert survivor.agent.settings["leaderweight"] == str(WEIGHT)


def test_a_partner_that_routes_nothing_is_left_alone():
    world = World(["service", "replication"])
    router, dongle_only = world.routers
    router.power_on()
    dongle_only.powered = dongle_only.cable = True
    world.run(60)
    world.probes = 0
    world.run(300)
    assert (world.probes, verdict(router, dongle_only)) == (0, Verdict.PASSIVE)
    assert not any(watch.wants_beats for watch in router.core.watches.values())
    assert status(router)["partners"] == []


def test_two_meshes_with_one_name_are_not_one_split_mesh():
    world = World()
    first, second = world.routers
    first.power_on()
    world.run(30)
    second.power_on(service_delay=30)
    world.run(3)
    world.split_off(second, devices=3)
    world.holds(lambda: first.agent.is_stock and second.agent.is_stock, 200)
    assert verdict(first, second) is verdict(second, first) is Verdict.ELSEWHERE
    assert "not on this mesh" in status(first)["risk"]


# The LAN


def test_a_stock_router_on_another_vlan_keeps_the_meshs_routes_as_they_are():
    world = World(["service", "service", "stock"])
    leader, other, hub = world.routers
    hub.segment = 2
    world.start()
    assert world.mesh_choices == world.routers
    assert "0x0c00" in status(leader)["other_lan"]
    other.power_off()
    world.holds(lambda: leader.preferences[1] is None, 60)
    assert world.host_choices() == [leader]


def test_a_split_lan_takes_no_leadership_and_heals():
    world = World(take_leadership=True).start()
    leader, other = world.routers
    other.segment = 1
    world.run(200)
    assert verdict(other, leader) is verdict(leader, other) is Verdict.CUT_OFF
    assert world.host_choices() == [leader]
    assert world.takeovers == []
    other.segment = 0
    world.run(25)
    assert (leader.preferences[0], other.preferences[0]) == (LOW, MEDIUM)


@pytest.mark.parametrize("stranded", [0, 1], ids=["the leader", "the carrier"])
def test_the_side_of_a_split_lan_that_has_the_gateway_gets_the_devices_replies(stranded):
    world = World().start()
    stranded = world.routers[stranded]
    stranded.segment = 1
    world.holds(lambda: stranded.preferences[1] is not HIGH, 5)
    world.holds(lambda: world.delivers() and stranded.preferences[1] is not HIGH, 200)
    assert stranded.core.standing.condition is Condition.NO_LAN


def test_a_router_beyond_the_split_gives_way_again_when_its_partner_has_rebooted():
    world = World().start()
    partner, stranded = world.routers
    stranded.segment = 1
    world.run(30)
    partner.power_off()
    world.run(900)
    partner.power_on()
    world.run(30)
    assert world.delivers()


def test_a_survivor_advertises_again_when_its_split_lan_heals():
    world = World(["service", "stock"], specific_routes=False).start()
    survivor, hub = world.routers
    survivor.segment = 1
    world.run(30)
    hub.power_off()
    world.run(40)
    survivor.segment = 0
    world.run_until(lambda: world.host_choices() == [survivor], 6)


def test_without_a_gateway_neither_side_of_a_split_lan_outbids_the_other():
    world = World(has_gateway=False).start()
    world.routers[0].segment = 1
    world.run(30)
    assert world.mesh_choices == world.routers


def test_a_gateway_that_dies_with_the_carrier_only_delays_the_failover():
    world = World().start()
    world.has_gateway = False
    world.routers[1].power_off()
    world.run_until(world.delivers, 8)


@pytest.mark.parametrize(("fault", "condition"), [("dongle", Condition.NO_MESH), ("cable", Condition.NO_LAN)])
def test_a_router_with_a_failed_side_stops_attracting_traffic(fault, condition):
    world = World().start()
    carrier = world.routers[1]
    if fault == "dongle":
        carrier.kill_agent()
    else:
        carrier.cable = False
    world.run_until(world.delivers, 5)
    assert (carrier.core.standing.condition, carrier.core.standing.carrying) == (condition, False)


# Leadership


def test_a_leader_that_dies_behind_a_split_lan_is_replaced():
    world = World(take_leadership=True).start()
    world.routers[0].segment = 1
    world.run(30)
    world.routers[0].power_off()
    world.run_until(lambda: world.takeovers, 17)


def test_one_of_several_survivors_takes_the_lead():
    world = World(routers=4, take_leadership=True).start()
    world.leader.power_off()
    world.run_until(lambda: world.takeovers, 8)
    world.run(60)
    assert world.takeovers == [world.routers[1]]
    assert {router.agent.settings["leaderweight"] for router in world.routers[1:]} == {str(WEIGHT)}


def test_the_next_survivor_acts_if_the_first_cannot():
    world = World(routers=3, take_leadership=True).start()
    world.routers[0].power_off()
    world.routers[1].freeze(19)
    world.run(60)
    assert world.takeovers == [world.routers[2]]


def test_a_leader_whose_agent_restarts_keeps_the_lead_but_not_one_whose_dongle_is_gone():
    world = World(take_leadership=True).start()
    leader = world.leader
    leader.kill_agent()
    world.run(5)
    leader.start_agent()
    world.run(60)
    assert world.takeovers == []
    leader.kill_agent()
    world.run_until(lambda: world.takeovers, 17)


def test_weights_stay_bounded_and_start_afresh():
    world = World(take_leadership=True).start()
    weights = []
    for _ in range(MAX_WEIGHT_GAIN + 2):
        victim = world.leader
        victim.power_off()
        world.run_until(lambda: world.leader, 125)
        weights.append(world.mesh.weight)
        victim.power_on()
        world.run(14)
    assert max(weights) == WEIGHT + MAX_WEIGHT_GAIN
    assert weights[-2:] == [WEIGHT + 1, WEIGHT + 2]


# Planned work


def test_a_drained_leader_can_be_switched_off_without_a_gap():
    world = World().start()
    leader, other = world.routers
    leader.drain()
    world.run(25)
    assert (leader.role, other.role, leader.routes) == ("child", "leader", False)
    leader.power_off()
    world.holds(world.delivers, 15)
    leader.power_on()
    world.run(30)
    assert not leader.core.standing.draining


def test_a_drained_router_serves_again_when_its_partner_dies():
    world = World().start()
    leader, other = world.routers
    other.drain()
    world.run(25)
    leader.power_off()
    world.run(135)
    assert world.delivers()


def test_a_stopping_router_hands_the_traffic_over_first():
    world = World().start()
    leader, carrier = world.routers
    carrier.stop_service()
    world.run(4.5)
    assert world.host_choices() == world.host_choices("networkmanager 1.52") == world.mesh_choices == [leader]
    world.run(60)  # Only the service was stopped, so its agent routes on.
    assert verdict(leader, carrier) is Verdict.UNMANAGED
    assert leader.agent.is_stock


@pytest.mark.parametrize("apart", [0, 0.3, 1, 3, 5.2])
def test_two_services_that_stop_together_leave_only_the_prefix(apart):
    world = World().start()
    for router in reversed(world.routers):
        router.stop_service()
        world.run(apart)
    world.run(10)
    assert [router.preferences for router in world.routers] == [(None, None)] * 2


# The prefix


def test_the_prefix_outlasts_its_maker_and_a_reboot_of_the_survivor():
    world = World().start()
    maker, other = world.routers
    maker.power_off()
    world.run(400)
    other.power_off()
    world.run(200)
    other.power_on(service_delay=20)  # Its agent has published its own by then.
    world.run(40)
    assert world.mesh.favoured == FIRST


def test_a_prefix_that_has_long_been_in_use_is_not_replaced_by_an_old_memory():
    world = World().start()
    maker, other = world.routers
    for router in world.routers:
        router.power_off()
    world.run(200)
    other.power_on(service_delay=600)
    world.run(640)
    maker.power_on()
    world.run(40)
    assert {offer[0] for offer in world.mesh.prefixes.values()} == {other.own_prefix}


@pytest.mark.parametrize("owner", ["service", "stock"])
def test_a_delegated_prefix_is_neither_copied_nor_displaced(owner):
    world = World(["service", owner])
    delegated = world.routers[1].delegated = IPv6Network("2001:db8::/64")
    world.start()
    assert world.mesh.prefixes == {world.routers[1].rloc16: (delegated, MEDIUM)}
    assert [router.agent.settings["br omrconfig"] for router in world.routers] == ["auto", "auto"]


def test_an_older_agent_still_draws_the_traffic_and_says_what_it_lacks():
    world = World()
    leader, older = world.routers
    older.missing = ("br omrconfig", "br raoptions")
    world.start()
    assert world.host_choices() == [older]
    assert "April 2025" in status(older)["limits"][0]
    assert "new addresses" in status(leader)["risk"]


def test_a_partner_without_failover_shares_its_prefix_and_is_covered_for():
    world = World(["replication", "service"]).start()
    released, ours = world.routers
    assert (ours.agent.offer, ours.preferences) == ((FIRST, LOW), (None, None))
    assert "takes no part" in status(ours)["limits"][0]
    assert "would not draw the traffic" in status(ours)["risk"]
    released.power_off()
    world.run_until(lambda: world.host_choices() == [ours], 6)


@pytest.mark.parametrize("stray", [0, 1])
def test_the_larger_part_of_a_split_mesh_keeps_the_prefix_and_the_traffic(stray):
    world = World().start()
    apart, keeper = world.routers[stray], world.routers[1 - stray]
    world.split_off(apart, devices=2)
    world.run_until(lambda: apart.core.standing.condition is Condition.APART, 12)
    world.run_until(lambda: world.host_choices() == [keeper], 5)
    world.run(130)
    assert world.delivers()
    spare = apart.partition.favoured
    assert spare not in (None, FIRST)

    apart.kill_service()
    world.run(2)
    apart.start_service()
    world.holds(lambda: apart.partition.favoured == spare, 20)

    world.heal()
    world.run(30)
    assert {offer[0] for offer in world.mesh.prefixes.values()} == {FIRST}
    assert [router.core.memory.prefix for router in world.routers] == [FIRST, FIRST]


# Routers that do not run the service


def test_a_hub_carries_while_it_lives_and_we_publish_its_prefix():
    world = World(["stock", "service"], loss=0.005).start()
    hub, pi = world.routers
    assert (world.host_choices(), pi.agent.offer, pi.preferences) == ([hub], (FIRST, LOW), (LOW, None))
    seen = status(pi)
    assert (seen["carriers"], seen["successor"], seen["risk"]) == ([hub.name], hub.name, None)
    (other,) = seen["other_routers"]
    assert (other["name"], other["leader"], other["rloc16"], other["risk"]) == (
        hub.name,
        True,
        "0x0400",
        None,
    )
    nothing_moves(world, 3600)
    pi.power_off()
    world.holds(lambda: world.delivers(KERNELS), 200)


@pytest.mark.parametrize("fault", ["power_off", "kill_agent"])
@pytest.mark.parametrize(
    "home", [["stock", "service"], ["stock", "service", "service"]], ids=["1 Pi", "2 Pis"]
)
def test_a_hubs_death_is_known_in_3_s_and_its_return_costs_nothing(home, fault):
    world = World(home).start()
    hub, pi = world.routers[:2]
    getattr(hub, fault)()
    world.run_until(lambda: verdict(pi, hub) is Verdict.MISSING, 3)
    world.run_until(world.delivers, 4)
    world.run(200)
    hub.power_on()
    world.holds(world.delivers, 120)
    assert (world.host_choices(), world.prefixes_in_use) == ([hub], [FIRST])
    assert f"{hub.name} is dead on both the LAN and the mesh" in pi.service.told


def test_no_change_of_route_is_left_waiting_for_a_dead_leader():
    world = World(["stock", "service"]).start()
    hub, pi = world.routers
    hub.power_off()
    world.run_until(lambda: verdict(pi, hub) is Verdict.DEAD, 15)
    world.run(1)
    world.holds(lambda: pi.preferences == (HIGH, None), 60)


@pytest.mark.parametrize("victim", [0, 1])
def test_either_of_two_hubs_is_covered_for(victim):
    world = World(["stock", "stock", "service"]).start()
    world.routers[victim].power_off()
    world.run_until(world.delivers, 7)
    world.run(200)
    assert (world.delivers(), world.prefixes_in_use) == (True, [FIRST])


def test_a_hub_that_is_removed_for_good_is_forgotten_but_not_its_prefix():
    world = World(["stock", "service"]).start()
    hub, pi = world.routers
    hub.power_off()
    world.run(1900)
    assert (pi.preferences, status(pi)["other_routers"]) == ((None, None), [])
    assert (world.delivers(), world.prefixes_in_use) == (True, [FIRST])


def test_a_hub_that_returns_with_another_prefix_renumbers_nothing_and_the_risk_is_told():
    world = World(["stock", "service"]).start()
    hub, pi = world.routers
    hub.power_off()
    world.run(200)
    hub.own_prefix = IPv6Network("fd00:1::/64")
    world.give_new_rloc16(hub)
    hub.power_on()
    world.holds(world.delivers, 120)
    assert (world.host_choices(), world.prefixes_in_use) == ([hub], [FIRST])
    assert "only this router publishes" in status(pi)["risk"]


def test_a_hub_that_returns_with_another_address_is_alive_and_its_old_route_outranked():
    world = World(["stock", "service", "stock"])
    hub, pi, returned = world.routers
    returned.host_name, returned.identity, returned.rloc16 = hub.host_name, hub.identity, hub.rloc16
    for router in (hub, pi):
        router.power_on()
        world.run(30)
    hub.power_off()
    world.run(20)
    returned.power_on()
    world.holds(world.delivers, 100)
    seen = {other["name"]: other["verdict"] for other in status(pi)["other_routers"]}
    assert seen == {hub.name: "alive", f"the former address of {hub.name}": "dead"}


def test_the_pi_comes_back_alone_from_a_power_cut():
    world = World(["stock", "service"]).start()
    for router in world.routers:
        router.power_off()
    world.run(130)
    world.routers[1].power_on()
    world.run_until(world.delivers, 15)
    assert world.prefixes_in_use == [FIRST]


def test_a_hub_that_does_not_forward_is_covered_for():
    world = World(["stock", "service"]).start()
    hub, pi = world.routers
    hub.forwarding = "off"
    world.run_until(world.delivers, 20)
    world.holds(world.delivers, 2000)
    assert "does not forward" in status(pi)["other_routers"][0]["summary"]
    hub.forwarding = "on"
    world.run_until(lambda: world.host_choices() == [hub], 20)


def test_a_pi_that_is_split_from_the_hub_leaves_it_the_prefix():
    world = World(["stock", "service"]).start()
    hub, pi = world.routers
    world.split_off(pi, devices=2)
    world.holds(lambda: world.host_choices() == [hub], 100)
    assert pi.partition.favoured == pi.own_prefix
    world.heal()
    world.run(40)
    assert {offer[0] for offer in world.mesh.prefixes.values()} == {FIRST}
    assert len(world.mesh.prefixes) == 2


def test_cover_can_be_switched_off():
    world = World(["stock", "service"], cover_other_routers=False).start()
    hub, pi = world.routers
    assert "cover_other_routers" in status(pi)["other_routers"][0]["risk"]
    hub.power_off()
    world.holds(lambda: pi.agent.is_stock, 30)


def test_a_calm_home_writes_nothing_to_the_disk():
    world = World(["stock", "service", "service"]).start()
    world.routers[2].power_off()
    world.run(200)
    pi = world.routers[1]
    before = pi.stored, pi.record
    world.holds(lambda: (pi.stored, pi.record) == before, 100)
