import contextlib
import hmac
from ipaddress import IPv6Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.failover import memory
from otbr_srpl.failover.beat import Beat, Mark
from otbr_srpl.failover.core import Failover, Memory
from otbr_srpl.failover.model import Condition, Partner, Role, Standing
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.thread.otbr._routing_settings import Preference
from otbr_srpl.wire.errors import WireError

PREFIX = IPv6Network("fd11:22::/64")
STANDING = Standing(
    "pi-b",
    Condition.APART,
    Role.ROUTER,
    0x400,
    0,
    False,
    True,
    Preference.LOW,
    True,
    True,
    True,
    PREFIX,
    True,
    0,
)
BEAT = Beat(Mark(b"run of b", 7), Mark(b"run of a", 1), b"network1", STANDING)


def prove(secret):
    return lambda body: hmac.digest(secret, body, "sha256")


@pytest.mark.parametrize("standing", [STANDING, Standing("pi-b")])
def test_a_beat_arrives_as_it_was_sent_also_with_later_fields(standing):
    beat = Beat(BEAT.mark, BEAT.echo, BEAT.network, standing)
    assert Beat.from_wire(beat.to_wire(prove(b"s")), prove(b"s")) == beat
    assert Beat.from_wire(beat.to_wire(None) + b"more", None) == beat


@pytest.mark.parametrize("theirs", [None, prove(b"other")])
def test_a_beat_without_the_secret_is_refused(theirs):
    with pytest.raises(WireError, match="secret"):
        Beat.from_wire(BEAT.to_wire(theirs), prove(b"s"))


@given(st.integers(0, 80), st.binary(max_size=4), st.integers(0, 90))
def test_a_damaged_beat_is_refused_or_is_a_beat(at, noise, length):
    wire = BEAT.to_wire(None)
    with contextlib.suppress(WireError):
        beat = Beat.from_wire((wire[:at] + noise + wire[at + len(noise) :])[:length], None)
        assert Beat.from_wire(beat.to_wire(None), None) == beat


def test_only_a_partners_fresh_beats_count():
    core = Failover(FailoverSettings(), "pi-a", b"run of a", Memory(b"network1"))
    assert not core.beat_received(BEAT, 0), "it is no partner yet"
    core.set_partners([Partner("pi-b")], 0)
    core.poll(0)
    assert not core.beat_received(Beat(BEAT.mark, Mark(b"old run.", 1), BEAT.network, STANDING), 0)
    assert not core.beat_received(Beat(BEAT.mark, BEAT.echo, b"network2", STANDING), 0)
    assert core.beat_received(BEAT, 0)
    assert not core.beat_received(BEAT, 1), "it is played again"

    for second in range(60):
        core.poll(second)
    assert not core.beat_received(Beat(Mark(b"older b.", 9), BEAT.echo, BEAT.network, STANDING), 60)


@pytest.mark.parametrize(("boot", "draining"), [("this", True), ("next", False), (None, False)])
def test_a_drain_lasts_until_the_next_boot(boot, draining):
    stored = memory.to_stored(Memory(b"network1", PREFIX, draining=True), "this")
    assert memory.from_stored(stored, boot) == Memory(b"network1", PREFIX, draining)


@pytest.mark.parametrize("stored", [b"", b"\xff", b"[]", b"{}", b'{"network": "zz"}', b'{"network": 1}'])
def test_a_damaged_memory_is_a_new_one(stored):
    assert memory.from_stored(stored, "boot") == Memory()


def test_an_untrusted_partner_is_believed_only_once_it_is_heard_through_the_mesh():
    core = Failover(FailoverSettings(), "pi-a", b"run of a", Memory(b"network1"))
    core.set_partners([Partner("pi-b", rloc16=0x400, trusted=False)], 0)
    for second in range(30):
        actions = core.poll(second)
        echo = actions.beats["pi-b"].mark if actions.beats else BEAT.echo
        beat = Beat(Mark(b"run of b", second), echo, BEAT.network, STANDING)
        core.mesh_beat_received(b"run of b", second, through_mesh=False)
        assert not core.beat_received(beat, second)
        assert (actions.probes, actions.pings, core.heard, core.memory.routers) == ([], {}, [], ())

    core.mesh_beat_received(b"run of b", 30, through_mesh=True)
    assert core.beat_received(beat, 30)


@pytest.mark.parametrize(("now", "for_0_2"), [(Condition.BLOCKED, 4), (Condition.DEGRADED, 2)])
def test_a_new_condition_has_a_value_that_version_0_2_knows(now, for_0_2):
    wire = Beat(BEAT.mark, BEAT.echo, BEAT.network, Standing("pi-b", now)).to_wire(None)
    end_of_name = wire.index(b"pi-b") + 4
    assert Beat.from_wire(wire, None).standing.condition is now
    assert Beat.from_wire(wire[:end_of_name], None).standing.condition == for_0_2


def test_a_guest_cannot_borrow_a_partners_mesh_beat():
    core = Failover(FailoverSettings(), "pi-a", b"run of a", Memory(b"network1"))
    core.set_partners([Partner("pi-b"), Partner("guest", trusted=False)], 0)
    core.poll(0)
    guests = Beat(BEAT.mark, BEAT.echo, BEAT.network, Standing("guest", Condition.READY, prefix=PREFIX))
    assert core.beat_received(BEAT, 0)
    assert not core.beat_received(guests, 0)
    core.mesh_beat_received(BEAT.mark.run, 1, through_mesh=True)
    assert not core.beat_received(guests, 1)
