"""Targets for what comes from a dongle, from the air and from a user's clipboard."""

import contextlib
import dataclasses

from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.joiner.records import Reassembly
from otbr_srpl.thread.netdata import NetworkData
from otbr_srpl.thread.packet import coap, ip6
from otbr_srpl.thread.packet.packing import PacketError, Tlvs
from otbr_srpl.thread.rcp import discovery, lowpan, mle
from otbr_srpl.thread.rcp.mac import Frame
from otbr_srpl.thread.spinel import codec, hdlc
from otbr_srpl.thread.spinel.constants import Command, Prop
from otbr_srpl.thread.spinel.errors import MalformedError
from tests.fuzz.target import join, recorded, split
from tests.thread import commissioning
from tests.thread.rcp import test_recorded as attach
from tests.thread.rcp.helpers import World

_LETTERS = "bCSLcsliE6UdD"


def spinel(data):
    decoder = hdlc.Decoder()
    frames = decoder.feed(data[: len(data) // 2]) + decoder.feed(data[len(data) // 2 :])
    assert frames == hdlc.Decoder().feed(data)
    for wire in (*frames, data):
        with contextlib.suppress(MalformedError):
            frame = codec.Frame.from_wire(wire)
            letters = "".join(_LETTERS[byte % len(_LETTERS)] for byte in wire[-3:])
            assert (frame.status is not None) == (
                (frame.command, frame.prop) == (Command.IS, Prop.LAST_STATUS)
            )
            codec.unpack(letters, frame.value)
            codec.unpack_array(letters[0].replace("D", "d"), frame.value)


def spinel_frames():
    phases = recorded("ncp-session")["phases"].values()
    wires = sorted({bytes.fromhex(line[3:]) for lines in phases for line in lines if line.startswith("rx")})
    return [*wires, *map(hdlc.encode, wires)]


def mac(data):
    frame = Frame.from_wire(data)
    with contextlib.suppress(PacketError):
        discovery.Response.read(frame, 15, -20)
    World().start().hear(data, -20)
    if frame.security:
        frame.open(attach.KEYS.mac(0), attach.PARENT)


def radio_frames():
    return attach.recorded("rx") + attach.recorded("tx")


def sixlowpan(data):
    link, reassembler = Frame.from_wire(attach.recorded("rx")[-1]).addressing, lowpan.Reassembler(2)
    for now, payload in enumerate(split(data)):
        with contextlib.suppress(PacketError):
            if packet := reassembler.add(payload, link, attach.CONTEXTS, now):
                packet.to_datagram() if packet.protocol == 17 else packet.echo_body(ip6.ECHO_REQUEST)


def frame_payloads():
    frames = [Frame.from_wire(each) for each in attach.recorded("rx")]
    payloads = [f.open(attach.KEYS.mac(0), attach.PARENT) if f.security else f.payload for f in frames]
    return [join(payloads), *(join([payload]) for payload in payloads)]


def mesh_link(data):
    """The parent's own message of one kind, with TLVs replaced by the input's, reaches a real child."""
    if not data:
        return
    world, command, changes = World(), data[0], Tlvs.from_wire(data[1:])
    send = world.parent.send_mle

    def tampered(kind, tlvs, *arguments, **options):
        return send(kind, {**tlvs, **changes} if kind == command else tlvs, *arguments, **options)

    world.parent.send_mle = tampered
    station = world.start()
    world.run(2)
    send(command, changes, station.identity.extended_address)
    world.run(2)


def mle_messages():
    real = attach.messages(attach.recorded("rx"), attach.PARENT)
    fixed = {mle.Tlv.RESPONSE, mle.Tlv.CHALLENGE}
    seeds = [
        bytes([command]) + Tlvs({kind: value}).to_wire()
        for command, message in real.items()
        for kind, value in message.tlvs.items()
        if kind not in fixed
    ]
    answer = real[mle.Command.CHILD_ID_RESPONSE].tlvs.to_wire()
    return seeds + [bytes([command]) + answer for command in mle.Command]


def constrained(data):
    message = coap.Message.from_wire(data)
    message.acknowledge().to_wire()
    Tlvs.from_wire(message.payload)


def coap_messages():
    sides = (attach.recorded("rx"), attach.PARENT), (attach.recorded("tx"), attach.CHILD)
    return [d.payload for side in sides for d in attach.datagrams(*side) if d.source_port == coap.TMF_PORT]


def dtls(data):
    with contextlib.suppress(PacketError):
        fragments = Reassembly()
        for part in split(data):
            fragments.add(part)
            fragments.take()
    exchange, model = commissioning.new_exchange("J01NME"), commissioning.datagrams("J01NME", "rx")[0]
    exchange.expire(0)
    for part in split(data):
        exchange.receive(dataclasses.replace(model, payload=part), 0)


def handshakes():
    attempts = commissioning.RECORDING["attempts"]
    return [join(each.payload for each in commissioning.datagrams(pskd, "rx")) for pskd in attempts]


def dataset(data):
    with contextlib.suppress(DatasetError):
        Dataset.from_text(data.decode(errors="replace"))
    parsed = Dataset.from_wire(data)
    assert Dataset.from_wire(parsed.to_wire()) == parsed
    for name, member in vars(Dataset).items():
        if isinstance(member, property):
            getattr(parsed, name)
    parsed.as_active().check_joinable()


def datasets():
    text = recorded("rcp-attach")["active_dataset"]
    return [bytes.fromhex(text), f"> dataset active -x\r\n{text}\r\nDone".encode()]


def network_data(data):
    parsed = NetworkData.from_wire(data)
    for rloc16 in (*parsed.border_routers, 0xA401):
        parsed.entries_of(rloc16)
        parsed.anycast_locators(rloc16)


def network_datas():
    real = attach.messages(attach.recorded("rx"), attach.PARENT).values()
    found = [each.tlvs[mle.Tlv.NETWORK_DATA] for each in real if mle.Tlv.NETWORK_DATA in each.tlvs]
    return [*found, World().network.network_data()]
