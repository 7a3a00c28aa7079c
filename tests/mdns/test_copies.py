"""Copies of what a hub advertises, and when they are answered from."""

import json
from ipaddress import IPv6Network, ip_address

import pytest

from otbr_srpl.mdns._copies import LIFETIME
from otbr_srpl.mdns._others import Witness
from otbr_srpl.mdns._stored_copies import copies_to_stored, restore_copies
from otbr_srpl.mdns.packet import TOP_BIT
from otbr_srpl.wire.codes import CLASS_IN, TYPE_AAAA, TYPE_PTR, TYPE_SRV, TYPE_TXT
from tests.mdns.simulation import (
    CHECKSUM,
    HOST,
    INSTANCE,
    LINK,
    MATTER,
    World,
    X,
    Y,
    device,
    message,
    name,
    records_of,
    response,
)
from tests.mdns.stock import Stock

PLUG = name("plug.local")
FABRIC = b"2906C908D115D362"


def plug():
    return device([Y], host=b"plug")


def copier(world):
    node = world.node()
    node.copies = node.engine.cover.copies
    node.copies.prefixes = [IPv6Network("fd11::/64")]
    node.engine.set_giving_way(True, world.now)
    return node


def home(**options):
    """The hub has two devices by the time that our router starts."""
    world = World(**options)
    hub = Stock(world)
    hub.register(device())
    hub.register(plug())
    world.run(60)
    ours = copier(world)
    world.run(70)
    assert len(ours.copies.by_host) == 2
    ours.take()
    return world, hub, ours


def answers(world, node, owner=HOST, rtype=TYPE_AAAA, rclass=CLASS_IN, **origin):
    """What the node sends within 2 s of one query."""
    node.take()
    world.transmit(message(questions=[(owner, rtype, rclass)]), **origin)
    world.run(2)
    return node.take("response")


def addresses(sent):
    return {str(ip_address(r.rdata)) for item in sent for r in item.packet.records if r.rtype == TYPE_AAAA}


def unnamed_seconds(world, seconds):
    """As the outage benchmark counts them: a query each second, and 2 s for an answer from anybody."""
    asked = []
    for _ in range(seconds):
        asked.append(world.now)
        world.transmit(message(questions=[(HOST, TYPE_AAAA), (PLUG, TYPE_AAAA)]))
        world.run(1)
    world.run(1)
    sent = [item for node in world.nodes if node.connected for item in node.sent if item.kind == "response"]
    named = [item.time for item in sent if X in addresses([item])]
    return sum(not any(when <= time <= when + 2 for time in named) for when in asked)


def test_only_the_meshs_devices_are_copied():
    world, _, ours = home()
    for sets in (
        device(["fd77::5"], host=b"printer"),
        device(["fd11::9", "fe80::9"], host=b"router"),
        device(["fd11::9", "192.0.2.9"], host=b"other-router"),
    ):
        world.transmit(response(records_of(sets)))
    world.run(1)
    assert set(ours.copies.by_host) == {HOST.key, PLUG.key}
    view = ours.copies.by_host[HOST.key].view("hub")
    assert (view.addresses, view.answering) == ((ip_address(X),), False)
    assert [(each.name, each.port, each.txt) for each in view.services] == [(INSTANCE, 5540, (b"\3v=1",))]


def test_records_may_come_in_any_order_and_the_rest_is_asked_for():
    world = World()
    ours = copier(world)
    host, service = device(instances=[FABRIC + b"-0000000000000001"], subtypes=[b"_I" + FABRIC])
    world.run(0.1)
    for records, asked in (
        (service.pointers[:1], {(service.name, TYPE_SRV), (service.name, TYPE_TXT)}),
        (service.records, {(HOST, TYPE_AAAA)}),
    ):
        world.transmit(response(records))
        world.run(0.5)
        assert {(q.name, q.rtype) for q in ours.take()[-1].message.questions} == asked
    world.transmit(response(host.records))
    world.run(2)
    assert list(ours.copies.by_host[HOST.key].instances) == [service.name.key]
    assert service.pointers[1].name in {q.name for item in ours.take() for q in item.message.questions}


@pytest.mark.parametrize("loss", [0.0, 0.01])
def test_an_hour_beside_a_healthy_hub_is_quiet(loss):
    world, hub, ours = home(loss=loss)
    for second in range(0, 3600, 4):
        rclass = CLASS_IN | TOP_BIT * (second % 12 == 0)
        world.transmit(message(questions=[(HOST, TYPE_AAAA, rclass), (MATTER, TYPE_PTR, rclass)]))
        world.run(4)
    assert {item.kind for item in ours.sent} == {"query"} and len(ours.sent) < 600
    assert (hub.conflicts, len(ours.copies.by_host)) == (0, 2)


def test_an_idle_home_hears_two_queries_a_minute():
    world, _, ours = home()
    world.run(3600)
    assert len(ours.take()) <= 130


def test_a_query_that_came_too_soon_for_the_hub_is_repeated():
    world, hub, ours = home()
    for pause in (0.7, 0.8):
        hub.sent.clear()
        world.transmit(message(questions=[(HOST, TYPE_AAAA)]))
        world.run(pause)
    assert X in addresses(hub.sent) and not ours.take("response")


@pytest.mark.parametrize("tenths", range(10))
def test_the_hubs_death_costs_no_second(tenths):
    world, hub, ours = home()
    hub.at(world.now + 0.3, lambda: world.transmit(message(questions=[(HOST, TYPE_AAAA)])))
    hub.at(world.now + 1 + tenths / 10, hub.restart)
    assert unnamed_seconds(world, 20) == 0
    assert {item.kind for item in ours.take()} == {"query", "response"}
    (browsed,) = answers(world, ours, MATTER, TYPE_PTR)
    assert addresses([browsed]) == {X, Y} and not browsed.packet.stamps


@pytest.mark.parametrize("how", [{"port": 40000}, {"rclass": CLASS_IN | TOP_BIT}], ids=["legacy", "QU"])
def test_an_answer_that_cannot_be_overheard_is_checked_for_and_ours_goes_by_unicast(how):
    world, hub, ours = home()
    assert not answers(world, ours, **how)
    hub.connected = False
    sent = answers(world, ours, **how)
    assert addresses(sent) == {X} and all(item.reply_to for item in sent)


def test_the_returning_hubs_first_probe_silences_a_copy():
    world, hub, ours = home()
    hub.restart()
    assert answers(world, ours)
    hub.register(device([X], b"v=2"))
    world.run(0.15)
    assert not answers(world, ours)
    assert (hub.holds(HOST), hub.refused, hub.conflicts) == (True, 0, 0)
    assert ours.copies.by_host[HOST.key].view("").services[0].txt == (b"\3v=2",)
    world.run(60)
    assert addresses(answers(world, ours, PLUG)) == {Y}, "a sleepy device may take long to register again"


@pytest.mark.parametrize("tenths", range(20))
def test_no_second_is_lost_whenever_the_device_registers_again(tenths):
    world, hub, _ = home()
    hub.restart()
    hub.at(world.now + 6 + tenths / 10, lambda: hub.register(device()))
    assert unnamed_seconds(world, 12) == 0


def test_a_hub_that_was_only_out_of_earshot_is_not_contradicted():
    world, hub, ours = home()
    hub.connected = False
    assert answers(world, ours)
    hub.connected = True
    assert not answers(world, ours) and not answers(world, ours, PLUG)
    assert not hub.conflicts


def test_a_name_that_the_hub_gave_up_at_our_answer_stays_answered_and_calls_for_a_registrar():
    world, hub, ours = home()
    hub.connected = False
    assert answers(world, ours)
    hub.remove(HOST, says_goodbye=False)
    hub.connected = True
    world.run(60)
    assert answers(world, ours) and not answers(world, ours, PLUG)
    assert ours.engine.cover.silent_since() is not None


@pytest.mark.parametrize("says_goodbye", [True, False])
def test_a_device_that_removed_itself_stays_removed(says_goodbye):
    world, hub, ours = home()
    hub.remove(HOST, says_goodbye)
    assert not answers(world, ours)
    hub.connected = False
    assert answers(world, ours, PLUG) and not answers(world, ours)


def test_a_service_that_was_not_registered_again_goes():
    world, hub, ours = home()
    hub.restart()
    hub.register(device(instances=[b"new"]))
    world.run(100)
    assert list(ours.copies.by_host[HOST.key].instances) == [MATTER.child(b"new").key]


def test_two_routers_do_not_keep_each_others_copies_alive():
    world, hub, ours = home()
    other = copier(world)
    world.run(10)
    hub.connected = False
    world.run(LIFETIME - 700)
    assert answers(world, ours) and other.copies.by_host
    world.run(700)
    assert not ours.copies.by_host and not other.copies.by_host
    assert not answers(world, ours)


def test_a_registration_here_replaces_the_copy_whatever_its_key():
    world, hub, ours = home()
    hub.connected = False
    assert answers(world, ours)
    ours.register(device(["fd11::3"]), checksum=7)
    world.run(5)
    assert ours.state() == "advertised" and list(ours.copies.by_host) == [PLUG.key]
    assert addresses(answers(world, ours)) == {"fd11::3"}


def test_a_registrar_that_we_displace_leaves_no_gap():
    world, hub, ours = home()
    ours.engine.cover.is_displaced = lambda router: True
    hub.remove(HOST)
    world.run(0.9)
    assert addresses(ours.take("response")) == {X}
    world.run(60)
    assert HOST.key not in ours.copies.by_host


def test_tsr_is_repeated_and_respected():
    world = World()
    apple = world.holder(age=500)
    ours = copier(world)
    world.run(10)
    world.transmit(response(records_of(device([Y])), age=900))
    world.run(10)
    apple.connected = False
    (sent,) = answers(world, ours)
    stamp = sent.packet.stamps[HOST.key]
    assert addresses([sent]) == {X} and stamp.checksum == CHECKSUM and 525 <= stamp.age <= 527

    successor = world.node()
    successor.register(device([Y]))
    world.run(0.8)
    assert successor.state() == "advertised" and not answers(world, ours)


def test_the_number_of_copies_is_bounded():
    world = World()
    ours = world.node(max_cached_records=20)
    ours.engine.cover.copies.prefixes = [IPv6Network("fd11::/64")]
    ours.engine.set_giving_way(True, world.now)
    for number in range(30):
        world.transmit(response(records_of(device(host=b"%d" % number))))
    world.run(0.1)
    assert len(ours.engine.cover.copies.by_name) == 10


@pytest.mark.parametrize(("downtime", "kept"), [(-86400, True), (600, True), (LIFETIME, False)])
def test_copies_outlast_a_restart_within_their_lifetime(downtime, kept):
    world, _, ours = home()
    stored = copies_to_stored(ours.copies, world.now, 1e9)
    later = World()
    restarted = copier(later)
    restore_copies(stored, restarted.copies, later.now, 1e9 + downtime)
    assert addresses(answers(later, restarted, MATTER, TYPE_PTR)) == ({X, Y} if kept else set())
    later.run(LIFETIME - max(0, downtime))
    assert not restarted.copies.by_host


@pytest.mark.parametrize(
    "damage",
    [
        {"router": 5j.real},
        {"age": "old"},
        {"response": "00"},
        {"response": response([]).hex()},
        {"age": None},
    ],
)
def test_damaged_copies_are_a_value_error(damage):
    world, _, ours = home()
    fields = json.loads(copies_to_stored(ours.copies, world.now, 0))
    fields["hosts"][0].update(damage)
    with pytest.raises(ValueError):
        restore_copies(json.dumps(fields).encode(), copier(World()).copies, 0, 0)


@pytest.mark.parametrize(("hears_the_lan", "verdict"), [(True, "silent"), (False, "unknown")])
def test_a_hub_counts_as_gone_only_while_others_are_heard(hears_the_lan, verdict):
    world, hub, ours = home()
    witness = Witness(ours.engine.cover, world.now)
    assert witness.verdict({LINK.interface}, set(), world.now) == "heard"
    hub.connected = False
    verdicts = []
    for _ in range(70):
        world.run(1)
        if hears_the_lan:
            witness.note_traffic(world.now)
        verdicts.append(witness.verdict({LINK.interface}, {LINK.interface}, world.now))
    assert "silent" not in verdicts[:30] and verdicts[-1] == verdict


def test_a_hub_that_is_on_only_one_of_our_lans_does_not_count():
    world, _, ours = home()
    witness = Witness(ours.engine.cover, world.now)
    for _ in range(31):
        world.run(1)
        witness.note_traffic(world.now)
    assert witness.verdict({LINK.interface, 9}, {LINK.interface}, world.now) == "silent"
