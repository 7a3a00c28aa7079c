"""RFC 8490, rule by rule, on a session with a scripted peer. tests/conformance/dns.md has the table."""

import struct

import pytest

from otbr_srpl.replication.dialect import DRAFT
from otbr_srpl.replication.dso import U32, Dso, Type
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device
from tests.replication.peer import NEW_PARTNER, Peer, hello
from tests.replication.world import World

UNKNOWN = 0xF7FF, b"later"
SEND_CANDIDATES = Type.SEND_CANDIDATES, b""
PADDING = Type.PADDING, b"any bytes"


def keepalive(seconds=15):
    return Type.KEEPALIVE, struct.pack("!II", 15000, round(seconds * 1000))


def retry_delay(seconds):
    return Type.RETRY_DELAY, U32.pack(seconds * 1000)


@pytest.fixture
def router():
    return World().group(1)[0]


@pytest.fixture
def client(router):
    """A client of ours."""
    return Peer(router)


@pytest.fixture
def server(router):
    """A server that we have dialled, and synchronised with."""
    server = Peer(router, DRAFT)
    server.send(Dso(server.take().id, True, [hello()]))
    server.answer(server.take())
    assert server.request(SEND_CANDIDATES)
    return server


def send_bytes(peer, wire):
    peer.session.receive(wire, peer.router.now)
    sent = list(peer.session.outbox)
    peer.wait(0)
    return sent


def test_a_server_says_nothing_until_a_request_has_succeeded(router, client):
    client.wait(5)
    assert client.request(UNKNOWN).rcode == Rcode.DSOTYPENI
    router.node.stop()
    client.wait(0)
    assert client.unread == []


def test_a_client_sends_only_its_first_request_and_gives_up_after_30_seconds(router):
    server = Peer(router, DRAFT)
    server.wait(29)
    assert ([message.primary for message in server.unread], server.fault) == ([Type.SESSION], None)
    server.wait(1.5)
    assert server.fault == "it did not answer a SESSION request"


@pytest.mark.parametrize("rcode", [Rcode.NOTIMP, Rcode.DSOTYPENI])
def test_a_client_stops_when_its_first_request_fails(router, rcode):
    server = Peer(router, DRAFT)
    server.send(Dso(server.take().id, True, (), rcode))
    assert (server.unread, server.fault) == ([], f"it answered a SESSION request with RCODE {rcode:d}")


def test_counts_and_z_bits_are_sent_as_zero_and_z_bits_ignored(client):
    request = bytearray(Dso(7, False, [keepalive()]).to_wire())
    request[2:4] = b"\x37\xf0"
    (response,) = send_bytes(client, bytes(request))
    assert response[:12] == b"\0\x07\xb0\0" + bytes(8)


@pytest.mark.parametrize("offset", [5, 7, 9, 11])
def test_a_request_that_counts_records_gets_formerr(client, offset):
    request = bytearray(Dso(7, False, [keepalive()]).to_wire())
    request[offset] = 1
    send_bytes(client, bytes(request))
    assert (client.unread, client.fault) == ([Dso(7, True, [], Rcode.FORMERR)], None)


def test_an_id_in_use_is_not_taken_again(router):
    server = Peer(router, DRAFT)
    server.send(Dso(server.take().id, True, [hello()]))
    waiting = server.take()
    server.session._last_id = 0xFFFF
    ids = []
    for _ in range(3):
        server.wait(15)
        ids.append(server.take().id)
        server.send(Dso(ids[-1], True, [keepalive()]))
    assert (waiting.id, ids) == (2, [1, 3, 4])


def test_a_request_with_the_id_of_an_unanswered_one_is_fatal(router, client):
    router.send(Device("lamp").update())
    client.request(hello(), NEW_PARTNER)
    client.send(Dso(7, False, [SEND_CANDIDATES]))
    client.send(Dso(7, False, [keepalive()]))
    assert "not yet answered" in client.fault


FROM_A_CLIENT = {
    "a response with ID 0": Dso(0, True, [keepalive()]),
    "a response to nothing": Dso(99, True, [keepalive()]),
    "a request without a TLV": Dso(9, False, []),
    "an unknown unidirectional message": Dso(0, False, [UNKNOWN]),
    "a unidirectional Keepalive": Dso(0, False, [keepalive()]),
    "a Retry Delay": Dso(0, False, [retry_delay(1)]),
    "a Retry Delay request": Dso(9, False, [retry_delay(1)]),
}


@pytest.mark.parametrize("case", FROM_A_CLIENT)
def test_what_a_client_must_not_send_is_fatal_and_unanswered(client, case):
    client.synchronise()
    client.send(FROM_A_CLIENT[case])
    assert (bool(client.fault), client.unread) == (True, [])


FROM_A_SERVER = {
    "an unknown unidirectional message": Dso(0, False, [UNKNOWN, retry_delay(1)]),
    "a Keepalive request": Dso(9, False, [keepalive()]),
    "an interval under ten seconds": Dso(0, False, [keepalive(9.999)]),
}


@pytest.mark.parametrize("case", FROM_A_SERVER)
def test_what_a_server_must_not_send_is_fatal_and_unanswered(server, case):
    server.send(FROM_A_SERVER[case])
    assert (bool(server.fault), server.unread) == (True, [])


@pytest.mark.parametrize("tlvs", [[], [keepalive(), keepalive()], [UNKNOWN, keepalive()]])
def test_a_response_needs_its_primary_tlv_first_and_once(server, tlvs):
    server.wait(15)
    server.send(Dso(server.take().id, True, tlvs))
    assert server.fault


def test_an_unknown_request_gets_dsotypeni_and_unknown_additions_are_ignored(client):
    assert client.request(UNKNOWN)[2:] == ([], Rcode.DSOTYPENI)
    assert client.request(keepalive(), UNKNOWN)[2:] == ([keepalive()], Rcode.NOERROR)
    assert client.fault is None


def test_a_client_keeps_to_the_servers_keepalive_interval(server):
    server.send(Dso(0, False, [keepalive(10)]))
    server.wait(9.9)
    assert server.unread == []
    server.wait(0.2)
    request = server.take()
    assert (request.id != 0, request.tlvs) == (True, [keepalive(15)])


def test_after_a_retry_delay_a_server_is_silent(router, client):
    client.synchronise()
    router.node.stop()
    assert client.take() == Dso(0, False, [retry_delay(2)])
    assert client.request(keepalive()) is None


def test_a_client_sends_no_retry_delay(router, server):
    router.node.stop()
    server.wait(0)
    assert (server.unread, server.session.ending.graceful) == ([], True)


@pytest.mark.parametrize("rcode", [Rcode.NOERROR, Rcode.SERVFAIL, 15])
def test_a_client_waits_out_a_retry_delay_with_any_rcode(rcode):
    world = World()
    routers = world.group(2)
    dialler, other = sorted(routers, key=lambda router: not router.node.sessions[0].is_client)
    other.node.stop()
    other.node.sessions[0].outbox[:] = [Dso(0, False, [retry_delay(90)], rcode).to_wire()]
    other.poll()
    world.run(1)
    (partner,) = dialler.node.directory.partners
    assert partner.not_before - dialler.now == pytest.approx(89, abs=0.1)


def test_a_padded_request_gets_a_padded_response(router, client):
    router.send(Device("lamp").update())
    assert client.request(keepalive()).all(Type.PADDING) == []
    for request in (keepalive(), UNKNOWN):
        response = client.request(request, PADDING)
        assert (len(response.to_wire()), set(response.need(Type.PADDING))) == (468, {0})
    client.request(hello(), NEW_PARTNER)
    client.request(SEND_CANDIDATES, PADDING)
    client.answer(client.take(), (Type.CANDIDATE_NO, b""))
    late = client.take()
    assert (late.primary, late.is_response, len(late.all(Type.PADDING))) == (Type.SEND_CANDIDATES, True, 1)
