"""The option on the wire, against packets of Apple's mdnsd and of Avahi."""

import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.mdns.packet import Origin, Packet
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.tsr import (
    MAX_AGE,
    Order,
    Stamp,
    age_of,
    compare,
    compare_closely,
    options_for,
    read_stamps,
)
from otbr_srpl.wire.codes import TYPE_ANY, TYPE_PTR
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.rdata import options_from_wire
from tests.mdns.simulation import (
    CHECKSUM,
    HOST,
    INSTANCE,
    LINK,
    MATTER,
    STRANGER,
    World,
    device,
    message,
    name,
    probe,
    records_of,
    response,
)

_FILE = Path(__file__).parents[1] / "data" / "mdns-tsr.json"
RECORDED = {key: bytes.fromhex(text) for key, text in json.loads(_FILE.read_text())["packets"].items()}
ORIGIN = Origin(LINK, STRANGER, 0.0)


@pytest.mark.parametrize(
    ("packet", "label", "age"),
    [("apple_probe", "cap", 300), ("apple_announce", "cap", 301), ("apple_defence", "older", 114)],
)
def test_apples_packets(packet, label, age):
    names = name(f"{label}.local"), name(f"{label}._matter._tcp.local")
    stamps = Packet.from_wire(RECORDED[packet], ORIGIN).stamps
    assert stamps == {owner.key: Stamp(CHECKSUM, age) for owner in names}


def test_avahis_defence_has_no_stamps():
    packet = Packet.from_wire(RECORDED["avahi_defence_no_tsr"], ORIGIN)
    assert (len(packet.records), packet.stamps) == (3, {})


@pytest.mark.parametrize(("age", "state"), [(400, "stale"), (200, "advertised")])
@pytest.mark.parametrize("packet", ["apple_probe", "apple_announce"])
def test_apples_packets_decide_by_time(packet, age, state):
    world = World()
    node = world.holder(device(host=b"cap"), age)
    world.transmit(RECORDED[packet])
    world.run(3)
    assert node.state(name("cap.local")) == node.state(name("cap._matter._tcp.local")) == state


def test_both_field_orders():
    deployed, draft = options_for(1, CHECKSUM, 300, 65010)
    assert deployed == (65002, bytes.fromhex("0000012c 11223344 0001"))
    assert draft == (65010, bytes.fromhex("0001 11223344 0000012c"))
    records = records_of(device())
    for option in (deployed, draft):
        assert read_stamps([option], records, 65010) == {HOST.key: Stamp(CHECKSUM, 300)}
    assert read_stamps([draft], records, None) == {}


def test_a_configured_code_is_sent_beside_the_deployed_one():
    world = World()
    node = world.node(tsr_draft_code=65010)
    node.register(device())
    world.run(3)
    for sent in node.take():
        assert [code for code, _ in options_from_wire(sent.message.opt.rdata)] == [65002, 65010] * 2


def test_bad_options_are_ignored():
    records = records_of(device())
    options = [*options_for(len(records), 1, 1, None), *options_for(65535, 1, 1, None), (65002, bytes(9))]
    assert read_stamps(options, records, None) == {}


def test_a_broken_opt_record_leaves_the_records():
    data = bytearray(response(device()[0].records, age=1))
    data[-11] = 200  # The option's length.
    packet = Packet.from_wire(bytes(data), ORIGIN)
    assert (len(packet.records), packet.stamps) == (2, {})


def test_one_option_for_each_owner_name_and_none_for_pointers():
    world = World()
    node = world.node()
    node.register(device(["fd11::1", "fd11::2"]), age=100)
    world.run(4)
    world.transmit(message(questions=[(MATTER, TYPE_PTR)]))
    world.run(1)
    sent = node.take()
    assert [item.kind for item in sent] == ["probe"] * 3 + ["response"] * 3
    for item in sent:
        assert len(options_from_wire(item.message.opt.rdata)) == 2
        stamp = Stamp(CHECKSUM, int(100 + item.time - 1000))
        assert item.packet.stamps == {HOST.key: stamp, INSTANCE.key: stamp}


def test_ages_are_capped_and_never_negative():
    assert (age_of(0, 10 * MAX_AGE), age_of(5, 4)) == (604800, 0)
    assert (
        read_stamps(options_for(0, 1, 2**32 - 1, None), records_of(device()), None)[HOST.key].age == MAX_AGE
    )
    assert compare(Stamp(1, MAX_AGE), 3 * MAX_AGE, 0) is Order.EQUAL
    assert compare(Stamp(1, MAX_AGE - 5), 3 * MAX_AGE, 0) is Order.NEWER


@given(st.floats(0, 1000), st.floats(-10, 10))
def test_comparison_is_never_wrong(age, lead):
    stamp, ours = Stamp(1, age_of(5000 - age, 5000)), 5000 - age - lead
    right = Order.NEWER if lead > 0 else Order.OLDER
    allowed = {right} if abs(lead) > 2.51 else {Order.EQUAL} if abs(lead) < 1.49 else {right, Order.EQUAL}
    assert compare(stamp, 5000, ours) in allowed
    assert compare_closely(stamp, 5000, ours) in ({right} if abs(lead) > 1.06 else {right, Order.EQUAL})


@pytest.mark.parametrize(
    "settings", [{"tsr_draft_code": 65002}, {"tsr_draft_code": 0}, {"host_ttl": 0}, {"max_lookups": 0}]
)
def test_bad_settings_name_their_key(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))}: "):
        MdnsSettings(**settings)


SEEDS = [
    *RECORDED.values(),
    probe(records_of(device(["fd11::7"])), age=3),
    response([*records_of(device()), *device()[1].pointers], age=5),
    message(0x200, [(MATTER, TYPE_PTR), (HOST, TYPE_ANY, 0x8001)], device()[1].pointers),
]


@st.composite
def damaged(draw):
    data = bytearray(draw(st.sampled_from(SEEDS)))
    for _ in range(draw(st.integers(0, 4))):
        data[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(data[: draw(st.just(len(data)) | st.integers(0, len(data)))])


@given(damaged() | st.binary(max_size=64))
def test_the_parser_raises_only_its_own_error(data):
    with contextlib.suppress(WireError):
        packet = Packet.from_wire(data, ORIGIN, 65010)
        assert all(0 <= stamp.age <= MAX_AGE for stamp in packet.stamps.values())


@given(st.lists(st.tuples(damaged(), st.sampled_from([5353, 5353, 4000]), st.floats(0, 1)), max_size=8))
def test_no_packet_upsets_the_engine(packets):
    world = World()
    node = world.node()
    node.register(device())
    node.register(device(host=b"bystander"))
    node.engine.querier.browse(MATTER, lambda found: None, world.now)
    for data, port, pause in packets:
        world.transmit(data, port=port)
        world.run(pause)
    world.run(5)
    assert node.state(name("bystander.local")) == "advertised"
