import asyncio
import socket
import time

import pytest

from otbr_srpl.thread.spinel import connection as module
from otbr_srpl.thread.spinel import hdlc
from otbr_srpl.thread.spinel.codec import Frame, pack, unpack
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.constants import Command, Prop, Status
from otbr_srpl.thread.spinel.errors import ConnectionLostError, NoAnswerError, RefusedError
from tests.thread.spinel.helpers import until


class Wire:
    """A connection, and the firmware's end of it in the test's hands."""

    def __init__(self, response_timeout):
        self.near, self.far = socket.socketpair()
        self.far.setblocking(False)
        self.connection = Connection(self.near.fileno(), response_timeout)
        self.connection.expect_no_reset()
        self._decoder, self._requests = hdlc.Decoder(), []

    async def request(self):
        while not self._requests:
            self._requests += self._decoder.feed(await asyncio.get_running_loop().sock_recv(self.far, 4096))
        return Frame.from_wire(self._requests.pop(0))

    def say(self, tid, prop, value, command=Command.IS):
        self.far.send(hdlc.encode(Frame(tid, command, prop, value).to_wire()))

    def status(self, tid, status):
        self.say(tid, Prop.LAST_STATUS, pack("i", status))


@pytest.fixture
async def wire(request):
    wire = Wire(getattr(request, "param", 60.0))
    with wire.near, wire.far:
        yield wire
        wire.connection.close()


impatient = pytest.mark.parametrize("wire", [0.02], indirect=True)


async def test_many_requests_meet_their_own_answers_in_any_order(wire):
    calls = [asyncio.create_task(wire.connection.set(Prop.PHY_CHAN, bytes([n]))) for n in range(45)]
    for _ in range(3):
        batch = [await wire.request() for _ in range(15)]
        assert {request.tid for request in batch} == set(range(1, 16))
        for request in reversed(batch):
            wire.say(request.tid, request.prop, request.value)
    assert await asyncio.gather(*calls) == [bytes([n]) for n in range(45)]


async def test_an_answer_about_another_property_is_not_taken(wire):
    call = asyncio.create_task(wire.connection.get(Prop.PHY_CHAN))
    tid = (await wire.request()).tid
    wire.say(tid, Prop.NET_ROLE, b"\1")
    wire.say(tid, Prop.PHY_CHAN, b"\x0f")
    assert await call == b"\x0f"


@pytest.mark.parametrize(("status", "name"), [(Status.PROP_NOT_FOUND, "PROP_NOT_FOUND"), (99, "status 99")])
async def test_a_refusal_names_the_request_and_the_status(wire, status, name):
    call = asyncio.create_task(wire.connection.insert(Prop.SERVER_SERVICES, b""))
    wire.status((await wire.request()).tid, status)
    with pytest.raises(RefusedError, match=f"INSERT SERVER_SERVICES with {name}") as refusal:
        await call
    assert refusal.value.status == status


async def test_a_bad_value_costs_only_its_own_frame(wire):
    heard = []
    wire.connection.subscribe(lambda prop, value: heard.append((prop, *unpack("S", value))))
    wire.say(0, Prop.MAC_15_4_PANID, b"\1")
    wire.say(0, Prop.LAST_STATUS, b"")
    wire.far.send(b"junk" + hdlc.encode(b"\x00not Spinel"))
    wire.say(0, Prop.MAC_15_4_PANID, b"\xce\xfa")
    assert await until(lambda: heard) == [(Prop.MAC_15_4_PANID, 0xFACE)]
    assert wire.connection.bad_frames == 4


@impatient
async def test_a_set_is_repeated_but_a_stream_is_not(wire):
    with pytest.raises(NoAnswerError):
        await wire.connection.request(Command.SET, Prop.STREAM_RAW, b"once")
    with pytest.raises(NoAnswerError):
        await wire.connection.set(Prop.PHY_CHAN, b"again")
    assert [(await wire.request()).value for _ in range(4)] == [b"once", *[b"again"] * module.ATTEMPTS]


@impatient
async def test_an_answer_that_waited_out_a_stalled_loop_still_counts(wire):
    call = asyncio.create_task(wire.connection.request(Command.GET, Prop.PHY_CHAN))
    await asyncio.sleep(0)
    wire.say(1, Prop.PHY_CHAN, b"\x0f")
    time.sleep(0.05)
    assert (await call).value == b"\x0f"


@impatient
async def test_a_dongle_that_hangs_while_idle_is_noticed(wire):
    with pytest.raises(ConnectionLostError, match="stopped answering"):
        await wire.connection.watch(interval=0.01)


async def test_a_dongle_that_takes_nothing_is_not_buffered_for_ever(wire):
    wire.near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    calls = [wire.connection.request(Command.SET, Prop.STREAM_NET, bytes(10_000)) for _ in range(15)]
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert {str(error) for error in errors} == {"the dongle takes no more data"}


@pytest.mark.parametrize("end", ["unplugged", "RESET_WATCHDOG"])
async def test_a_loss_fails_every_request_at_once(wire, end):
    calls = [asyncio.create_task(wire.connection.get(Prop.PHY_CHAN)) for _ in range(20)]
    await wire.request()
    if end == "unplugged":
        wire.far.close()
    else:
        wire.status(0, Status.RESET_WATCHDOG)
    for call in (*calls, wire.connection.watch(), wire.connection.get(Prop.CAPS)):
        with pytest.raises(ConnectionLostError, match=end):
            await call


async def test_our_own_reset_is_no_loss_even_after_a_stale_notice(wire):
    reset = asyncio.create_task(wire.connection.reset())
    assert (await wire.request()).command == Command.RESET
    wire.status(0, Status.RESET_POWER_ON)
    request = await wire.request()
    wire.status(0, Status.RESET_SOFTWARE)
    wire.say(request.tid, request.prop, b"\4\3")
    await reset
    wire.status(0, Status.RESET_CRASH)
    with pytest.raises(ConnectionLostError, match="RESET_CRASH"):
        await wire.connection.watch()
