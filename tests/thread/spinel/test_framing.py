import contextlib
import io
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from spinel.hdlc import Hdlc

from otbr_srpl.thread.spinel import hdlc
from otbr_srpl.thread.spinel.codec import Frame, pack, unpack, unpack_array
from otbr_srpl.thread.spinel.constants import Capability, Command, Prop, Status
from otbr_srpl.thread.spinel.errors import MalformedError
from tests.lab.mutation import mutations
from tests.thread.spinel.helpers import recording

LINES = [*recording("rcp-attach")["frames"], *itertools.chain(*recording("ncp-session")["phases"].values())]
RECORDED = sorted({bytes.fromhex(line[3:]) for line in LINES})


def test_the_specification_s_reset_frame():
    assert hdlc.encode(Frame(0, Command.RESET).to_wire()).hex() == "7e800102927e"


@pytest.mark.parametrize("size", [1, 7, 100_000])
def test_frames_are_found_however_the_stream_is_cut(size):
    stream, decoder = b"".join(map(hdlc.encode, RECORDED)), hdlc.Decoder()
    found = [frame for start in range(0, len(stream), size) for frame in decoder.feed(stream[start:][:size])]
    assert (found, decoder.errors) == (RECORDED, 0)


@given(st.binary(min_size=1, max_size=300) | st.sampled_from([b"\x7e\x7d\x7d\x7e", b"\x7d" * 1300]))
def test_the_decoder_agrees_with_pyspinel_s(frame):
    class Stream(io.BytesIO):
        def read(self):
            return super().read(1)[0]

    wire = hdlc.encode(frame)
    assert hdlc.Decoder().feed(wire) == [Hdlc(Stream(wire)).collect()] == [frame]


def test_bytes_that_only_the_firmware_escapes_are_understood():
    wire = hdlc.encode(b"\x80\x11\x13").replace(b"\x11\x13", b"\x7d\x31\x7d\x33")
    assert hdlc.Decoder().feed(wire) == [b"\x80\x11\x13"]


@given(mutations([hdlc.encode(frame)[:-3] for frame in RECORDED[:20]]) | st.binary())
def test_noise_does_not_cost_the_next_frame(noise):
    assert hdlc.Decoder().feed(noise + hdlc.encode(b"\x80\x06\x00\x70"))[-1] == b"\x80\x06\x00\x70"


def test_a_stream_without_flags_is_not_hoarded():
    decoder = hdlc.Decoder()
    for _ in range(100):
        assert decoder.feed(b"boot log " * 400) == []
    assert len(decoder._partial) <= hdlc.MAX_ESCAPED_SIZE + 1
    assert (decoder.feed(hdlc.encode(b"\x80\x00")), decoder.errors) == ([b"\x80\x00"], 1)


def test_recorded_frames_are_read_and_written_back():
    assert [Frame.from_wire(frame).to_wire() for frame in RECORDED] == RECORDED
    assert Frame.from_wire(bytes.fromhex("80060070")).status == Status.RESET_POWER_ON
    capabilities = Frame.from_wire(bytes.fromhex("810605050c182281044041"))
    assert (capabilities.prop, capabilities.status) == (Prop.CAPS, None)
    assert {Capability.CONFIG_RADIO, Capability.MAC_RAW} < set(unpack_array("i", capabilities.value))


@pytest.mark.parametrize(
    ("letters", "values", "wire"),
    [
        ("i", (0,), "00"),
        ("ii", (127, 0x153C), "7fbc2a"),
        ("cC", (-20, 236), "ecec"),
        ("Ub", (b"caf\xe9", 1), "636166e90001"),
        ("SLdD", (0xFACE, 20, b"ab", b"c"), "cefa140000000200616263"),
    ],
)
def test_values(letters, values, wire):
    assert pack(letters, *values).hex() == wire
    assert unpack(letters, bytes.fromhex(wire)) == values


@pytest.mark.parametrize(
    ("letter", "wire"), [("E", "0102"), ("d", "0500aa"), ("U", "61"), ("i", "80"), ("L", "")]
)
def test_a_short_value_is_an_error_and_not_a_shorter_value(letter, wire):
    with pytest.raises(MalformedError):
        unpack(letter, bytes.fromhex(wire))


@given(mutations(RECORDED) | st.binary(max_size=8), st.text("bCcSsLliE6Ud", min_size=1, max_size=4))
def test_only_its_own_error_comes_from_the_codec(data, letters):
    with contextlib.suppress(MalformedError):
        assert len(unpack(letters, data)) == len(letters)
    with contextlib.suppress(MalformedError):
        assert len(unpack_array(letters[0], data)) <= len(data)
    try:
        frame = Frame.from_wire(data)
    except MalformedError:
        return
    assert Frame.from_wire(frame.to_wire()) == frame
    with contextlib.suppress(MalformedError):
        assert (frame.status is not None) == ((frame.command, frame.prop) == (Command.IS, Prop.LAST_STATUS))


def test_a_frame_does_not_show_its_value():
    assert "secret" not in repr(Frame(1, Command.SET, Prop.NET_NETWORK_KEY, b"secret"))
