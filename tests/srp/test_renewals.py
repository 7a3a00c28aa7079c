from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.srp import renewals
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.renewals import RenewalReader
from otbr_srpl.srp.update import parse_update
from otbr_srpl.wire.codes import Rcode
from tests.fuzz.unicast import updates
from tests.lab.device import Device
from tests.lab.mutation import mutations
from tests.srp.bench import Bench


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


def test_a_renewal_is_not_parsed_again_but_its_signature_is_checked(monkeypatch):
    bench, device = Bench(), Device.matter(1)
    device.key = PrivateKey(ec.derive_private_key(1, ec.SECP256R1()))  # One that looks like no pointer.
    bench.accept(device.update())
    monkeypatch.setattr(renewals, "parse_update", None)
    renewal = device.update()
    bench.refuse(renewal[:-64] + bytes(range(1, 65)), Rcode.REFUSED, "signature is wrong")
    bench.accept(renewal)


def test_a_key_that_is_kept_loaded_vouches_for_no_other():
    bench, victim, forger = Bench(), Device.matter(1), Device.matter(2)
    bench.accept(victim.update())
    bench.accept(forger.update())
    forger.key.public, victim.key = victim.key.public, forger.key
    bench.refuse(victim.update(), Rcode.REFUSED, "signature is wrong")
