"""Apple's dialect, and a session recorded between two of Apple's srp-mdns-proxy."""

import itertools
import json
from pathlib import Path

import pytest

from otbr_srpl.replication.dialect import APPLE
from otbr_srpl.replication.directory import Sighting
from otbr_srpl.replication.dso import U16, U32, U64, Dso, Type
from otbr_srpl.replication.partner import Endpoint
from otbr_srpl.replication.session import Phase
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device
from tests.replication.peer import ADDRESS, NEW_PARTNER, Peer, hello

FILE = Path(__file__).parents[1] / "data" / "apple-replication-session.json"
RECORDED = [
    (each["t"], each["dir"][0], each["b_is"], Dso.from_wire(bytes.fromhex(each["hex"])))
    for each in json.loads(FILE.read_text())["messages"]
]
VERSION_5 = Type.VERSION, U16.pack(5)


def instances(router):
    return {label: len(host[2]) for label, host in router.table().items() if host[1]}


class Replay:
    """Our router takes one side's place, and gets the updates that devices sent to that side."""

    def __init__(self, router, side):
        self.router, self.side = router, side
        self.peer = self.held = None
        self.declined = False
        self.hosts_sent = []

    def run(self):
        start, known = self.router.world.now, set()
        for time, sender, b_is, message in RECORDED:
            self.router.world.now = max(self.router.world.now, start + time)
            if message.primary == Type.SESSION and not message.is_response:
                self._connect(client=sender == self.side)
            wires = [value[12:] for value in message.all(Type.HOST_MESSAGE)]
            if sender != self.side:
                self._hear(message)
            else:
                self._register([wire for wire in wires if wire not in known])
            known.update(wires)
            assert self.peer.fault is None, (time, b_is, self.peer.fault)

    def _connect(self, client):
        if self.peer:
            assert self.peer.session.phase is Phase.ROUTINE
            self.router.node.sessions.remove(self.peer.session)
        self.router.node.local.partner_id = next(
            each.number(Type.SESSION, U64) for _, sender, _, each in RECORDED if sender == self.side
        )
        self.peer = Peer(self.router, APPLE if client else None)

    def _register(self, wires):
        for wire in wires:
            self.router.registrar.handle(wire, "a device", self.router.now)
            self.peer.wait(0)
            self._take_ours()

    def _hear(self, message):
        peer = self.peer
        if message.primary == Type.HOST and not message.is_response and self.declined:
            self.declined = False  # Apple wants even the hosts that it has. We do not.
        elif not message.is_response:
            peer.send(message)
            self._take_ours()
        elif message.primary in (Type.SESSION, Type.SEND_CANDIDATES):
            peer.send(message._replace(id=self._take_ours().id))
            self._take_ours()
        elif message.primary == Type.HOST and message.rcode:  # Its two answers to a removal.
            peer.send(message._replace(id=self.hosts_sent[-1].id))

    def _take_ours(self):
        """Say yes to every candidate, as Apple does. Returns our request that waits for a recorded answer."""
        peer = self.peer
        while peer.unread:
            ours = peer.take()
            if ours.is_response:
                assert ours.rcode == 0
                self.declined = ours.primary == Type.CANDIDATE and ours.get(Type.CANDIDATE_YES) is None
            elif ours.primary == Type.CANDIDATE:
                peer.answer(ours, (Type.CANDIDATE_YES, b""))
            elif ours.primary == Type.HOST:
                self.hosts_sent.append(ours)
                is_removal = ours.all(Type.HOST_MESSAGE)[-1][:4] == bytes(4)
                if not (is_removal and peer.session.phase is Phase.ROUTINE):
                    peer.answer(ours)
            else:
                self.held = ours
        return self.held


@pytest.mark.parametrize("side", "AB")
def test_either_side_of_the_recorded_session_replays(world, side):
    (router,) = world.group(1, apple=True)
    replay = Replay(router, side)
    replay.run()
    # h00000 was removed with a key lease, which Apple does not replicate. So only A still holds it.
    expected = {"h00001": 2, "h00003": 2} | ({"h00000": 1} if side == "B" else {})
    assert instances(router) == expected
    assert replay.hosts_sent
    for request in replay.hosts_sent:
        assert request.name(Type.HOSTNAME).labels[1:] == (b"local",)
        ages = [int.from_bytes(value[8:12]) for value in request.all(Type.HOST_MESSAGE)]
        assert all(older > newer for older, newer in itertools.pairwise(ages))


def test_our_session_request_is_the_recorded_one(world):
    router = world.router(apple=True)
    recorded = RECORDED[0][3]
    router.node.local.partner_id = recorded.number(Type.SESSION, U64)
    assert Peer(router, APPLE).take().tlvs == recorded.tlvs


@pytest.mark.parametrize(
    ("apple", "version", "fault"),
    [(True, 3, None), (True, 4, None), (True, 5, None), (True, 2, "too old"), (False, 5, "apple is off")],
)
def test_versions_3_to_5_are_taken_if_the_setting_is_on(world, apple, version, fault):
    peer = Peer(*world.group(1, apple=apple))
    response = peer.request(hello(), (Type.VERSION, U16.pack(version)), NEW_PARTNER)
    assert fault in peer.fault if fault else response.number(Type.VERSION, U16) == 5


def test_an_apple_router_on_our_mesh_is_pointed_out(world):
    (router,) = world.group(1)
    txt = {"dn": b"openthread.thread.home.arpa.", "pid": b"1", "did": b"2", "xpanid": b"dead00beef00cafe"}
    router.node.discovered([Sighting("Kitchen", txt, (Endpoint(ADDRESS, 853),))], router.now)
    status = router.status()
    assert (status["apple_routers"], status["partners"]) == (["Kitchen"], [])
    assert "set apple = true" in status["problem"]


def test_apple_gets_300_seconds_of_silence_and_its_retry_delay_is_in_seconds(world):
    (router,) = world.group(1, apple=True)
    peer = Peer(router)
    peer.synchronise(VERSION_5)
    peer.wait(300)
    router.registrar.handle(Device("lamp").update(), "a device", router.now)
    peer.send(Dso(peer.take().id, True, [(Type.RETRY_DELAY, U32.pack(300))], Rcode.NOERROR))
    assert peer.session.ending.retry_delay == 300
