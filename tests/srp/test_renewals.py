import functools
from dataclasses import replace
from random import Random

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.srp import registrar, request
from otbr_srpl.srp.claim_format import claim_from_wire, claim_to_wire
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.renewals import RenewalReader, Renewals
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.srp.sig0 import sign
from otbr_srpl.srp.timeline import Stamp
from otbr_srpl.srp.update import parse_update
from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.name import Name
from tests.fuzz.unicast import updates
from tests.lab.device import Device
from tests.lab.mutation import mutations
from tests.srp.bench import Bench, name


def outcome(read, wire):
    try:
        return read(wire)
    except UpdateError as error:
        return error.rule


@given(mutations(updates()) | st.sampled_from(updates()), st.binary(min_size=66, max_size=66))
def test_a_remembered_update_reads_as_a_parsed_one(wire, other):
    reader = RenewalReader(32)
    if not isinstance(first := outcome(reader.read, wire), str):
        reader.keep(*first, limit=1)
    renewal = other[:2] + wire[2:-64] + other[2:]
    assert outcome(lambda data: reader.read(data)[0], renewal) == outcome(
        lambda d: parse_update(d, 32), renewal
    )


@given(mutations(updates()) | st.sampled_from(updates()), st.binary(min_size=66, max_size=66))
def test_bytes_are_known_only_if_they_parse_as_the_kept_update(wire, other):
    known, first = Renewals(), outcome(parse_update, wire)
    if not isinstance(first, str):
        known.keep(first, key=None, terms=None, reply=b"", limit=1)
    renewal = other[:2] + wire[2:-64] + other[2:]
    if accepted := known.find(renewal):
        signature = accepted.update.signature._replace(value=renewal[-64:])
        assert accepted.update._replace(wire=renewal, signature=signature) == parse_update(renewal)


def plain_key(number):
    """One whose bytes look like no compression pointer, so that its updates are remembered."""
    return PrivateKey(ec.derive_private_key(number, ec.SECP256R1()))


def renewing(bench, monkeypatch, **options):
    """A function that signs the same update anew, which `bench` has twice taken, and parsed once."""
    device = Device.matter(1)
    device.key = plain_key(1)
    bench.accept(device.update(**options))
    with monkeypatch.context() as patch:
        patch.setattr(registrar, "parse_update", None)
        bench.accept(device.update(**options))
    return lambda: device.update(**options)


def test_a_renewal_is_not_parsed_again_but_its_signature_is_checked(monkeypatch):
    bench = Bench()
    renewal = renewing(bench, monkeypatch)()
    monkeypatch.setattr(registrar, "parse_update", None)
    bench.refuse(renewal[:-64] + bytes(range(1, 65)), Rcode.REFUSED, "signature is wrong")
    bench.refuse(bytes([renewal[0] ^ 1]) + renewal[1:], Rcode.REFUSED, "signature is wrong")
    bench.accept(renewal)


def test_a_renewal_is_judged_by_the_settings_of_today(monkeypatch):
    bench = Bench()
    renewal = renewing(bench, monkeypatch, lease=7200)
    bench.registrar.reconfigure(replace(bench.settings, max_lease=600))
    assert bench.accept(renewal()).lease == 600
    bench.registrar.reconfigure(replace(bench.settings, banned_names=("*",)))
    bench.refuse(renewal(), Rcode.REFUSED, "banned_names")


def test_a_renewal_to_a_zone_that_is_no_longer_served_is_refused(monkeypatch):
    bench = Bench()
    bench.registrar.zone = Name.from_text("home.thread.home.arpa.")
    renewal = renewing(bench, monkeypatch, zone=bench.registrar.zone)
    bench.registrar.zone = None
    bench.refuse(renewal(), Rcode.NOTAUTH, "not served here")


def test_a_renewal_whose_signature_has_expired_is_refused(monkeypatch):
    bench = Bench()
    bench.wall_time = 1_800_000_000
    monkeypatch.setattr(request, "sign", functools.partial(sign, expiration=bench.wall_time + 60))
    renewal = renewing(bench, monkeypatch)
    bench.wall_time += 120
    bench.refuse(renewal(), Rcode.REFUSED, "signature expired")


def test_a_renewal_does_not_take_a_name_that_has_passed_to_another_key(monkeypatch):
    bench, heir = Bench(), Device.matter(1)
    renewal = renewing(bench, monkeypatch)
    assert bench.registry.forget(name(heir.name), bench.now)
    bench.accept(heir.update())
    bench.refuse(renewal(), Rcode.YXDOMAIN, "is held by")


def test_a_listener_can_be_spared_the_renewals(monkeypatch):
    bench, heard = Bench(), []
    bench.registry.subscribe(heard.append, renewals=False)
    renewing(bench, monkeypatch)
    assert [change.times_only for change in bench.changes] == [False, True]
    assert heard == bench.changes[:1]


def test_a_key_that_is_kept_loaded_vouches_for_no_other():
    bench, victim, forger = Bench(), Device.matter(1), Device.matter(2)
    bench.accept(victim.update())
    bench.accept(forger.update())
    forger.key.public, victim.key = victim.key.public, forger.key
    bench.refuse(victim.update(), Rcode.REFUSED, "signature is wrong")


CHOICES = {
    "host": ["lamp", "LAMP", "plug"],
    "key": [0, 1],
    "instances": [["a"], ["A"], ["b"], ["a", "b"], []],
    "removed": [[], ["c"]],
    "leases": [(100, 300), (50, 300), (100, 150), (0, 300), (0, 0)],
    "at_partner": [False, True],
}
PAUSES = 0, 1, 1, 1, 40, 40, 99, 250
JUMPS = *[(0, 0)] * 10, (1, 0), (1, -5_000_000)  # Of the timeline: its epoch, and its time.
KEYS = plain_key(1), plain_key(2)


def instance(label):
    return ServiceRequest(label, "_matter._tcp", 5540)


def signed(step):
    lease, key_lease = step["leases"]
    if not lease:
        return Device(step["host"], key=KEYS[step["key"]]).removal(key_lease=key_lease)
    device = Device(step["host"], services=map(instance, step["instances"]), key=KEYS[step["key"]])
    return device.update(lease=lease, key_lease=key_lease, removed=list(map(instance, step["removed"])))


def steps(random):
    """Updates that mostly repeat the last one, or differ from it in one thing."""
    step = {what: choices[0] for what, choices in CHOICES.items()}
    for _ in range(40):
        for what in random.sample(sorted(CHOICES), random.choice([0, 0, 1, 1, 3])):
            step[what] = random.choice(CHOICES[what])
        yield step


def told(bench):
    """All that a registry holds and has told, with its names' case."""
    registry = bench.registry
    changes = [replace(change, times_only=False) for change in bench.changes]
    return repr((list(registry.claims()), registry.hosts, registry.next_expiry(), changes, bench.claims))


def records_and_leases(host):
    services = [(each.description, each.expires - each.received) for each in host.services]
    leases = host.expires - host.received, host.key_expires - host.received
    return repr((host.active, host.name, host.addresses, leases, services))


@pytest.mark.parametrize("seed", range(30))
def test_the_short_way_of_a_renewal_ends_where_the_long_way_does(seed):
    random = Random(seed)
    short, long, partner = Bench(), Bench(), Bench()
    long.registry._is_plain_renewal = lambda terms, now: False
    for bench in (short, long, partner):
        bench.registry.timeline.set(Stamp(1, 0), bench.now)
        bench.claims = []
        bench.registry.subscribe_claims(lambda *change, bench=bench: bench.claims.append(change))
    for step in steps(random):
        wire, pause = signed(step), random.choice(PAUSES)
        epoch, ticks = random.choice(JUMPS)
        for bench in (partner, short, long):
            reading = bench.registry.timeline.stamp(bench.now)
            bench.registry.timeline.set(Stamp(reading.epoch + epoch, reading.time + ticks), bench.now)
            bench.reply = None
            bench.changes.clear()
            bench.claims.clear()
            bench.advance(pause)
            if step["at_partner"] == (bench is partner):
                bench.reply = bench.registrar.handle(wire, f"a device after {pause} s", bench.now).reply
            elif step["at_partner"]:
                for claim in partner.registry.claims():
                    bench.registry.merge(claim, bench.now)
        assert short.reply == long.reply
        assert told(short) == told(long)
        for change in short.changes:
            assert not change.times_only or records_and_leases(change.old) == records_and_leases(change.new)


def test_a_matter_device_renews_the_short_way_also_after_a_restart():
    bench, restarted, device = Bench(), Bench(), Device.matter(1)
    bench.accept(device.removal())
    bench.accept(device.update(removed=[instance("commissionable")]))
    for _ in range(2):
        bench.accept(device.update())
    assert [change.times_only for change in bench.changes] == [False, False, False, True]

    restarted.now = bench.now
    for claim in bench.registry.claims():
        restarted.registry.merge(claim_from_wire(claim_to_wire(claim, bench.now), bench.now), bench.now)
    restarted.accept(device.update())
    assert restarted.changes[-1].times_only


def test_a_renewal_makes_a_partners_host_our_own_and_its_age_certain():
    bench, partner, device = Bench(), Bench(), Device.matter(1)
    partner.accept(device.update())
    (theirs,) = partner.registry.claims()
    hearsay = theirs.entries[0]._replace(replicated=True, in_doubt=True)
    bench.now = partner.now
    bench.registry.merge(theirs._replace(entries=(hearsay,)), bench.now)
    bench.accept(device.update())

    change = bench.changes[-1]
    (entry,) = next(bench.registry.claims()).entries
    assert change.times_only
    assert (change.old.replicated, change.old.age_in_doubt) == (True, True)
    assert (change.new.replicated, change.new.age_in_doubt) == (False, False)
    assert (entry.replicated, entry.in_doubt) == (False, False)


def test_a_renewal_takes_back_an_instance_that_a_partner_saw_on_another_host():
    bench, partner = Bench(), Bench()
    lamp, plug = (Device(label, services=[instance("a")], key=KEYS[0]) for label in ("lamp", "plug"))
    bench.accept(lamp.update())
    partner.registry.timeline.set(bench.registry.timeline.stamp(bench.now), partner.now)
    partner.accept(plug.update())
    bench.advance(1)
    bench.registry.merge(next(partner.registry.claims()), bench.now)
    assert (bench.instances("lamp"), bench.instances("plug")) == (set(), {"a"})
    bench.accept(lamp.update())
    assert (bench.instances("lamp"), bench.instances("plug")) == ({"a"}, set())
