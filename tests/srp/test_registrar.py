"""What a client sees of names, leases and the operator's policy."""

import base64

import dns.message
import pytest

from otbr_srpl.srp.keys import Algorithm, PrivateKey
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device
from tests.srp.bench import Bench, lease_option, raw_update
from tests.srp.test_validation import GOOD

ONE, TWO = ServiceRequest("one", "_x._udp", 1), ServiceRequest("two", "_x._udp", 2)


@pytest.mark.parametrize("algorithm", Algorithm)
def test_each_algorithm_signs_and_a_flipped_bit_is_caught(algorithm):
    key = PrivateKey.from_pem(PrivateKey.generate(algorithm).to_pem())
    update = Device("lamp", services=[ONE], key=key).update()
    bench = Bench()
    bench.refuse(update[:-9] + bytes([update[-9] ^ 1]) + update[-8:], Rcode.REFUSED, "signature is wrong")
    bench.accept(update)
    assert bench.host("lamp").key.algorithm == algorithm


def test_dnspython_reads_the_answer():
    bench = Bench()
    answer = dns.message.from_wire(bench.registrar.handle(raw_update(GOOD), "test", 0).reply)
    assert (answer.id, answer.opcode(), answer.rcode()) == (0x1234, 5, 0)
    assert [(o.otype, o.to_wire().hex()) for o in answer.options] == [(2, "00001c2000015180")]


def test_names_are_first_come_first_served():
    bench = Bench()
    bench.accept(Device("lamp", services=[ONE]).update())
    bench.refuse(Device("LAMP").update(), Rcode.YXDOMAIN, "for another 13d 23h")
    bench.refuse(Device("other", services=[ONE]).update(), Rcode.YXDOMAIN, "lamp")
    bench.refuse(Device("other").update(removed=[ONE]), Rcode.YXDOMAIN, "lamp")
    bench.refuse(Device("lamp").removal(), Rcode.YXDOMAIN, "lamp")


def test_names_are_checked_before_the_signature():
    bench = Bench()
    bench.accept(Device("lamp").update())
    bench.refuse(Device("lamp").update()[:-4] + bytes(4), Rcode.YXDOMAIN, "")


def test_a_name_is_held_for_the_key_lease_and_then_free():
    bench, rival = Bench(), Device("lamp", services=[ONE])
    bench.accept(Device("lamp", services=[ONE]).update(lease=100, key_lease=1000))
    bench.advance(500)
    assert not bench.host("lamp").active
    bench.refuse(rival.update(), Rcode.YXDOMAIN, "")
    bench.refuse(Device("other", services=[ONE]).update(), Rcode.YXDOMAIN, "")
    bench.advance(500)
    bench.accept(rival.update())


def test_a_removal_keeps_or_frees_the_name_as_asked():
    bench, device = Bench(), Device("lamp", services=[ONE])
    bench.accept(device.update())
    bench.accept(device.removal())
    bench.refuse(Device("lamp").update(), Rcode.YXDOMAIN, "")
    assert bench.accept(device.removal(key_lease=0)) == (0, 0, 0)
    bench.accept(Device("lamp", services=[ONE]).update())


def test_partial_updates_merge_and_each_service_has_its_own_lease():
    bench, device = Bench(), Device("lamp")
    bench.accept(device.update(services=[ONE], lease=100))
    bench.accept(device.update(services=[TWO], lease=1000))
    bench.accept(device.update(addresses=["fd00::2"], lease=1000))
    assert bench.instances("lamp") == {"one", "two"}
    assert [str(address) for address in bench.host("lamp").addresses] == ["fd00::2"]
    bench.advance(100)
    assert bench.instances("lamp") == {"two"}
    bench.refuse(Device("other", services=[ONE]).update(), Rcode.YXDOMAIN, "")


def test_the_end_of_the_hosts_lease_takes_every_service():
    bench, device = Bench(), Device("lamp")
    bench.accept(device.update(services=[ONE], lease=5000))
    bench.accept(device.update(lease=100))
    bench.advance(101)
    assert bench.instances("lamp") == set()
    bench.accept(device.update())
    assert bench.instances("lamp") == set()


def test_subtypes_are_replaced_as_a_set():
    bench, device = Bench(), Device("lamp")
    bench.accept(device.update(services=[ONE._replace(subtypes=["_a", "_b"])]))
    bench.accept(device.update(services=[ONE._replace(subtypes=["_b", "_c"])]))
    assert {p.first for p in bench.host("lamp").services[0].description.pointers} == {b"_x", b"_b", b"_c"}


def test_one_service_is_removed():
    bench, device = Bench(), Device("lamp", services=[ONE, TWO])
    bench.accept(device.update())
    bench.accept(device.update(services=[], removed=[ONE]))
    assert bench.instances("lamp") == {"two"}


@pytest.mark.parametrize(
    ("asked", "granted"),
    [
        ((1, 1), (30, 30)),
        ((7200, 86400), (7200, 86400)),
        ((10**7, 10**8), (86400, 1209600)),
        ((0, 5), (0, 30)),
    ],
)
def test_leases_are_granted_within_the_limits(asked, granted):
    assert Bench().accept(raw_update(GOOD, [lease_option(*asked)]))[1:] == granted


def test_a_four_byte_lease_option_is_answered_in_kind():
    bench = Bench()
    reply = bench.registrar.handle(raw_update(GOOD, [lease_option(600)]), "test", 0).reply
    assert reply.endswith(bytes.fromhex("0002 0004 00000258"))
    assert bench.host("lamp").key_expires == bench.host("lamp").expires == 600


@pytest.mark.parametrize(("asked", "lease", "served"), [(1, 600, 10), (3600, 60, 60), (10**6, 86400, 7200)])
def test_ttls_are_clamped_and_never_refused(asked, lease, served):
    bench = Bench()
    bench.accept(Device("lamp").update(ttl=asked, lease=lease))
    assert bench.registrar.policy.ttl(bench.host("lamp").ttl, lease) == served


def test_banned_and_reserved_names_get_refused_not_yxdomain():
    bench = Bench(banned_names=("www", "*._ipp._tcp"))
    bench.refuse(Device("WWW").update(), Rcode.REFUSED, "banned_names")
    bench.refuse(Device("a", services=[ServiceRequest("p", "_ipp._tcp")]).update(), Rcode.REFUSED, "banned")
    bench.refuse(Device("srp-registrar").update(), Rcode.REFUSED, "registrar's own name")
    bench.refuse(Device("a", services=[ServiceRequest("p", "_srpl-tls._tcp")]).update(), 5, "reserved")
    bench.accept(Device("www2").update())


def test_only_pre_registered_keys_are_taken_when_there_are_any():
    known = Device("lamp")
    bench = Bench(allowed_keys=(base64.b64encode(known.key.public.public_key).decode(),))
    bench.refuse(Device("other").update(), Rcode.REFUSED, "allowed_keys")
    bench.accept(known.update())


def test_signature_times_are_checked_only_against_a_trusted_clock():
    update = raw_update(GOOD, inception=10_000, expiration=10_600)
    bench = Bench()
    bench.accept(update)
    bench.wall_time = 10_300
    bench.accept(update)
    bench.wall_time = 10_720
    bench.refuse(update, Rcode.REFUSED, "expired 2m ago")
    bench.accept(raw_update(GOOD))
    bench.wall_time = 9_000
    bench.refuse(update, Rcode.REFUSED, "not valid for another")
    lenient = Bench(check_signature_time=False)
    lenient.wall_time = 9_000
    lenient.accept(update)


def test_past_a_limit_newcomers_are_refused_and_known_hosts_renew():
    bench, device = Bench(max_hosts=1, max_services=1, max_addresses=1, max_subtypes=1), Device("lamp")
    bench.accept(device.update(services=[ONE]))
    bench.refuse(Device("other").update(), Rcode.REFUSED, "max_hosts")
    bench.refuse(device.update(services=[TWO]), Rcode.REFUSED, "max_services")
    bench.refuse(device.update(addresses=["fd00::1", "fd00::2"]), Rcode.REFUSED, "max_addresses")
    bench.refuse(device.update(services=[ONE._replace(subtypes="ab")]), Rcode.REFUSED, "max_subtypes")
    bench.accept(device.update(services=[ONE]))
    bench.accept(device.update(services=[TWO], removed=[ONE]))
    Bench(max_message_size=100).refuse(device.update(), Rcode.REFUSED, "max_message_size")


@pytest.mark.parametrize(
    "values",
    [
        {"min_lease": 0},
        {"min_lease": 100, "max_lease": 99},
        {"tls_port": 65536},
        {"listen": ("eth0",)},
        {"allowed_sources": ("lan",)},
        {"allowed_keys": ("AAAA",)},
    ],
)
def test_a_bad_setting_names_its_key(values):
    with pytest.raises(ValueError, match=f"^{next(iter(values))}: "):
        SrpSettings(**values)


def test_the_client_sends_zero_flags_one_ttl_and_both_leases():
    update = Device("lamp", ["fd00::1", "fd00::2"], [ONE]).update()
    unsigned = update[:11] + b"\1" + update[12:]  # dnspython cannot read a SIG(0) record.
    message = dns.message.from_wire(unsigned, ignore_trailing=True)
    added = [rrset for rrset in message.update if rrset.deleting is None]
    assert {rrset.ttl for rrset in added} == {7200}
    assert [rrset[0].to_wire()[:4] for rrset in added if rrset.rdtype == 25] == [bytes([0, 0, 3, 13])]
    assert message.options[0].to_wire() == (7200).to_bytes(4) + (1209600).to_bytes(4)
