"""Who is trusted, and what a partner that is not can and cannot do."""

from ipaddress import IPv6Address

import pytest

from otbr_srpl.doctor.partners import check_partners
from otbr_srpl.replication import session
from otbr_srpl.replication._handshake import mesh_key
from otbr_srpl.replication._trust import Ground, Known
from otbr_srpl.replication.dso import Dso, Type
from otbr_srpl.replication.peers import peers
from otbr_srpl.srp.timeline import Stamp
from tests.lab.device import Device, matter_service
from tests.replication.peer import Peer, host_message
from tests.replication.world import HOME, NO_KEY, Disk
from tests.srp.bench import name

KEY, OTHER_KEY = bytes(range(16)), bytes(range(16, 32))
GUESTS = {
    "no radio": {"network": None, "key": NO_KEY},
    "another key": {"key": OTHER_KEY},
    "released": {},
}


def grounds(router):
    return {each["name"]: each["trusted_by"] for each in router.status()["partners"]}


def trust(router, text):
    router.node.guard.grant(text)
    router.poll()
    router.world.settle()


def addresses(router, label="lamp"):
    return router.table()[label][1]


@pytest.fixture
def home(world):
    (router,) = world.group(1, name="hall-aaaaaa", key=KEY)
    return router


@pytest.fixture(params=GUESTS)
def guest(request, world, home):
    router = world.router(name="laptop-999999", **GUESTS[request.param])
    world.settle()
    return router


def test_routers_of_one_mesh_trust_each_other_and_share_a_heartbeat_key(world, home):
    other = world.router(name="attic-bbbbbb", key=KEY)
    world.recording = True
    world.settle()
    assert (grounds(home), grounds(other)) == ({other.name: "mesh"}, {home.name: "mesh"})
    (first,), (second,) = peers(home.node), peers(other.node)
    assert len(first.heartbeat_key) == 32 and first.heartbeat_key == second.heartbeat_key
    wire = b"".join(message for _, message in world.messages)
    assert not any(secret in wire for secret in (KEY, mesh_key(KEY), first.heartbeat_key))

    for router in (home, other):
        router.cut_power()
    home.start()
    assert [(peer.trusted, peer.heartbeat_key) for peer in peers(home.node)] == [(True, first.heartbeat_key)]
    other.start()
    world.settle()
    assert first.heartbeat_key != peers(home.node)[0].heartbeat_key == peers(other.node)[0].heartbeat_key


def test_a_guest_is_shown_as_not_trusted(home, guest):
    assert grounds(home) == {guest.name: None}
    assert [(peer.trusted, peer.heartbeat_key) for peer in peers(home.node)] == [(False, None)]
    findings = list(check_partners({"replication": home.status(), "zone": ""}))
    assert any("`otbr-srpl trust laptop-999999`" in str(finding) for finding in findings)
    guest.cut_power()
    home.world.run(20)
    assert [peer.trusted for peer in peers(home.node)] == [False]


def test_a_guest_gets_and_gives_registrations(world, home, guest):
    lamp, plug = Device("lamp"), Device("plug", services=[matter_service(1)])
    home.send(lamp.update())
    guest.send(plug.update())
    world.run(5)
    for number in range(2, 8):
        (home, guest, guest)[number % 3].send(lamp.update(addresses=[f"fd11::{number}"]))
        world.run(0.1 if number % 3 == 1 else 5)
        assert addresses(home) == addresses(guest) == [f"fd11::{number}"]
    guest.send(plug.update(services=[matter_service(2)]))
    for _ in range(5):
        world.run(7000)
        guest.send(lamp.update(addresses=["fd11::7"]))
        guest.send(plug.update(services=[matter_service(1), matter_service(2)]))
        world.run(1)
        assert home.table() == guest.table() and len(home.table()["plug"][2]) == 2
    world.run(5)
    world.recording = True
    world.run(60)
    assert {Dso.from_wire(wire).primary for _, wire in world.messages} == {Type.KEEPALIVE}


def test_a_guests_forget_removal_and_values_change_nothing(world, home, guest):
    devices = [Device(label) for label in ("lamp", "plug", "lock")]
    for device in devices:
        home.send(device.update())
    home.share("alias/lamp", b"Kitchen")
    home.share("mesh/00", b"prefix")
    world.settle()
    before = home.table()
    assert guest.shared.items() == ({} if guest.key == OTHER_KEY else {"mesh/00": b"prefix"})
    assert guest.forget("lamp")
    guest.send(devices[1].removal())
    guest.send(devices[2].removal(key_lease=0))
    guest.send(Device("lamp", ["fd11::bad"]).update())
    guest.share("alias/lamp", b"Mine")
    guest.share("mesh/00", None)
    for _ in range(2):
        world.settle()
        assert home.table() == before
        assert home.shared.items() == {"alias/lamp": b"Kitchen", "mesh/00": b"prefix"}
        home.cut_power()
        home.start()


@pytest.mark.parametrize("restart", [None, "stop", "cut_power"])
def test_a_guest_cannot_bring_back_an_old_update(world, home, guest, restart):
    lamp = Device("lamp")
    old = [lamp.update(addresses=["fd11::1"]) for _ in range(3)]
    for wire in (*old, lamp.update(addresses=["fd11::2"])):
        home.send(wire)
        world.run(10)
    if restart:
        getattr(home, restart)()
        home.start()
    for wire in old:
        world.settle()
        guest.send(wire)
        world.settle()
        assert addresses(home) == ["fd11::2"]


def test_a_guest_cannot_shorten_a_lease_or_set_the_clock(world, home, guest):
    lamp = Device("lamp")
    home.send(lamp.update())
    world.settle()
    reading = home.registry.timeline.stamp(home.now)
    guest.registry.timeline.set(Stamp(reading.epoch, reading.time + 10**13), guest.now)
    guest.send(lamp.update(lease=30))
    world.run(7000)
    assert addresses(home) == ["fd11:22::1"]
    assert home.registry.timeline.stamp(home.now).time < 10**13


def test_a_guest_that_had_a_name_first_does_not_take_it(world, home, guest):
    world.cut(guest)
    world.run(10)
    guest.send(Device("lamp", ["fd11::bad"]).update())
    world.run(60)
    home.send(Device("lamp").update())
    world.cut()
    world.settle()
    assert addresses(home) == ["fd11:22::1"] and home.status()["conflicts"]


def test_another_implementation_gives_registrations_but_no_replay_or_removal(home):
    lamp = Device("lamp")
    old, peer = lamp.update(), Peer(home)
    peer.synchronise()
    steps = (old, 7200), (lamp.update(addresses=["fd11::2"]), 1), (old, 7200), (lamp.removal(), 0)
    seen = []
    for wire, lease in steps:
        peer.request((Type.HOST, b""), (Type.HOSTNAME, name("lamp").wire), host_message(wire, lease=lease))
        peer.wait(5)
        seen += addresses(home)
    assert seen == ["fd11:22::1", "fd11::2", "fd11::2", "fd11::2"]


@pytest.mark.parametrize("text", ["laptop-999999", "999999", "LAPTOP", "fd77::2"])
def test_trust_by_hand_lasts_until_it_is_taken_back(world, home, guest, text):
    home.send(Device("lamp").update())
    trust(home, text)
    for router in (home, guest):
        router.cut_power()
        router.start()
    world.settle()
    assert grounds(home) == {guest.name: "hand"}
    guest.forget("lamp")
    world.settle()
    assert home.table() == {}
    assert home.node.guard.revoke("laptop") == guest.name
    world.settle()
    assert grounds(home) == {guest.name: None}


def test_trust_says_what_it_cannot_do(world, home):
    world.router(name="hall-bbbbbb", key=KEY)
    world.router(name="hall-cccccc")
    world.settle()
    guard = home.node.guard
    for action, text, error in (
        (guard.grant, "cellar", "give one of hall-bbbbbb, hall-cccccc"),
        (guard.grant, "hall", "give a whole name"),
        (guard.revoke, "cccccc", "no trusted partner"),
        (guard.revoke, "bbbbbb", "holds the mesh's network key"),
    ):
        with pytest.raises(ValueError, match=error):
            action(text)


def test_trust_outlasts_a_change_of_key_and_the_old_key_earns_none(world, home):
    other = world.router(name="attic-bbbbbb", key=KEY)
    world.settle()
    other.cut_power()
    home.node.guard.set_mesh_key(mesh_key(OTHER_KEY))
    former = world.router(name="former-999999", key=KEY)
    world.settle()
    assert grounds(home)[former.name] is None
    former.stop()
    other.start()
    world.settle()
    assert grounds(home) == {other.name: "mesh"}


def test_a_key_that_comes_late_is_proved_at_once(world, home):
    other = world.router(name="attic-bbbbbb", key=NO_KEY)
    world.settle()
    assert other.node.guard.wants_mesh_key
    other.node.guard.set_mesh_key(mesh_key(KEY))
    other.poll()
    world.run(1)
    assert (grounds(home), other.node.guard.wants_mesh_key) == ({other.name: "mesh"}, False)


@pytest.mark.parametrize("kind", GUESTS)
@pytest.mark.parametrize("is_away", [False, True])
def test_a_partners_name_earns_no_trust_and_does_not_hide_the_partner(world, home, kind, is_away):
    other = world.router(name="attic-bbbbbb", key=KEY)
    world.settle()
    (before,) = peers(home.node)
    if is_away:
        other.cut_power()
    world.router(name="laptop-bbbbbb", **GUESTS[kind])
    world.run(30)
    real, impostor = peers(home.node)
    assert not impostor.trusted and not impostor.name.endswith("bbbbbb")
    assert (real.name, real.heartbeat_key, real.synchronised) == (
        other.name,
        before.heartbeat_key,
        not is_away,
    )
    assert real.trusted and other.name == "attic-bbbbbb"


def test_a_proof_of_the_mesh_is_worthless_through_a_relay(world, home):
    home.binding = lambda: b"the certificate that a relay shows the client"
    other = world.router(key=KEY)
    world.run(3.5)
    assert "relay" in other.status()["partners"][0]["problem"] and grounds(home) == {}


def test_a_trusted_router_without_a_radio_is_no_way_in_for_a_guest(world, home):
    other = world.router(name="attic-bbbbbb", key=KEY)
    nas = world.router(name="nas-cccccc", network=None, key=NO_KEY)
    guest = world.router(name="laptop-999999", network=None, key=NO_KEY)
    home.send(Device("lamp").update())
    world.settle()
    assert set(grounds(nas).values()) == {"open"}
    trust(home, "nas")
    assert grounds(nas) == {home.name: "patron", other.name: "vouched", guest.name: None}
    assert grounds(other) == {home.name: "mesh", nas.name: "vouched", guest.name: None}
    guest.forget("lamp")
    world.settle()
    assert all("lamp" in router.table() for router in (home, other, nas))
    home.node.guard.revoke("nas")
    home.poll()
    world.settle()
    assert grounds(other)[nas.name] is None


def test_routers_without_a_link_and_holders_of_a_secret_trust_as_before(world):
    first, second = world.group(2, network=None, key=NO_KEY)
    first.send(Device("lamp").update())
    world.settle()
    second.forget("lamp")
    world.settle()
    assert first.table() == {} and grounds(first) == {"router2": "open"}
    first.stop(), second.stop()
    secret = "sixteen characters or more"
    routers = world.router(key=KEY, secret=secret), world.router(secret=secret, network=HOME)
    world.settle()
    assert grounds(routers[0]) == {"router4": "secret"}


def upgrade(router, key):
    router.stop()
    router.key, router.upgraded = key, True
    router.start()
    router.world.settle()


@pytest.mark.parametrize("version", ["0.1", "0.2"])
@pytest.mark.parametrize("is_away", [False, True])
@pytest.mark.parametrize("network", [HOME, None], ids=["radio", "no radio"])
def test_an_upgrade_keeps_the_partners_and_admits_no_later_guest(
    world, monkeypatch, version, is_away, network
):
    first, second = world.router(name="hall-aaaaaa"), world.router(name="attic-bbbbbb", network=network)
    if version == "0.1":
        tlvs = session.hello_tlvs
        monkeypatch.setattr(
            session,
            "hello_tlvs",
            lambda local, *rest: [each for each in tlvs(local, *rest) if local.trust or each[0] != Type.NAME],
        )
    world.settle()
    second.send(Device("lamp").update())
    world.settle()
    if is_away:
        second.stop()
        world.run(5)
    if version == "0.1":
        first.node.directory.forget_all()
    upgrade(first, KEY)
    guest = world.router(name="laptop-999999")
    if is_away:
        second.start()
    world.settle()
    assert grounds(first) == {second.name: "upgrade", guest.name: None}
    guest.stop()
    upgrade(second, KEY if network else NO_KEY)
    second.addresses[:] = [IPv6Address("fd77::22")]
    upgrade(second, second.key)
    assert grounds(first)[second.name] == ("mesh" if network else "upgrade")
    assert "lamp" in first.table() and "lamp" in second.table()


def test_an_address_that_stood_for_a_partner_is_not_left_for_the_next_to_have_it(world, home):
    home.node.local.trust.add(Known("fd77::22", Ground.UPGRADE, ("fd77::22",)))
    other = world.router(name="attic-bbbbbb", key=KEY)
    other.addresses.append(IPv6Address("fd77::22"))
    world.settle()
    assert [each.name for each in home.node.local.trust.known] == [other.name]


@pytest.mark.parametrize("stored", [b"\xff", b"[]", b'{"known": [{"name": 1}]}', b'{"known": 5}'])
def test_a_damaged_list_trusts_nobody(world, home, stored):
    home.stop()
    home.disk, home.upgraded = Disk(), True
    home.disk.set("trust", stored)
    world.router(name="laptop-999999")
    home.start()
    world.settle()
    assert grounds(home) == {"laptop-999999": None}
