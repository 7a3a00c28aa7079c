"""RFC 8766, rule by rule, with a scripted LAN. tests/conformance/dns.md has the table."""

from ipaddress import ip_address

import dns.message
import dns.name
import pytest

from otbr_srpl.wire.codes import CLASS_IN, TYPE_A, TYPE_AAAA, TYPE_NSEC, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import Message
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.rdata import Srv
from tests.query.test_answers import LAN, ZONE, Server, lan_record, lines


def service(instance, target, *addresses):
    full = f"{instance}._y._tcp"
    packed = [ip_address(address).packed for address in addresses]
    return [
        lan_record("_y._tcp", TYPE_PTR, Name.from_text(full + ".local").wire),
        lan_record(full, TYPE_SRV, Srv(0, 0, 1, Name.from_text(target)).to_wire()),
        *(lan_record(target[:-6], TYPE_A if len(p) == 4 else TYPE_AAAA, p) for p in packed),
    ]


def test_local_names_are_translated_and_others_left_alone():
    server = Server(service("a", "a.local") + service("b", "cloud.example.com"))
    assert lines(server.ask("_y._tcp", "PTR", "mesh").additional) == [
        "a._y._tcp 10 IN SRV 0 0 1 a",
        "b._y._tcp 10 IN SRV 0 0 1 cloud.example.com.",
    ]
    assert {record.rclass for record in Message.from_wire(server.wire).additionals} == {CLASS_IN}
    assert all(name.endswith(".local.") and "cloud" not in name for name, _ in server.lan_questions)


def test_text_passes_as_it_is():
    label = "Küche 1".encode()
    instance = Name.from_text("_y._tcp.local").child(label)
    server = Server([lan_record("x", TYPE_TXT, b"\x04a=\xc3\xbc")._replace(name=instance)])
    query = dns.message.make_query(dns.name.Name((label, *dns.name.from_text(f"_y._tcp.{ZONE}"))), "TXT")
    (answer,) = server.send_query(query, "mesh").answer
    assert (answer.name[0], answer[0].strings) == (label, ("a=ü".encode(),))


@pytest.mark.parametrize("lan", [LAN, []])
def test_a_proxied_answer_lasts_ten_seconds_even_if_the_lan_is_silent(lan):
    reply = Server(lan).ask("_x._udp", "PTR", "mesh")
    assert {rrset.ttl for rrset in reply.answer + reply.additional} == {10}


def test_silence_is_no_error_and_is_remembered_for_ten_seconds():
    reply = Server().ask("silent", "AAAA", "mesh")
    (soa,) = reply.authority
    assert (reply.rcode(), reply.answer, soa.ttl, soa[0].minimum) == (0, [], 10, 10)


def test_the_soa_names_the_server_and_has_the_recommended_timers():
    server = Server()
    soa, ns = (server.ask(ZONE, rtype, "mesh").answer[0][0] for rtype in ("SOA", "NS"))
    assert (soa.mname, soa.refresh, soa.retry, soa.expire) == (ns.target, 7200, 3600, 86400)
    assert server.lan_questions == []


def test_what_only_works_on_the_lans_own_link_is_left_out():
    server = Server(
        service("both", "both.local", "fe80::1", "fd77::1")
        + service("four", "four.local", "fe80::2", "10.0.0.2")
        + service("link", "link.local", "fe80::3", "169.254.0.3")
    )
    reply = server.ask("_y._tcp", "PTR", "mesh")
    assert lines(reply.answer) == ["_y._tcp 10 IN PTR both._y._tcp", "_y._tcp 10 IN PTR four._y._tcp"]
    assert [line for line in lines(reply.additional) if " IN A" in line] == [
        "both 10 IN AAAA fd77::1",
        "four 10 IN A 10.0.0.2",
    ]
    assert server.ask("link._y._tcp", "SRV", "mesh").answer == []


@pytest.mark.parametrize("rtype", ["NSEC", "ANY"])
def test_an_nsec_record_is_not_passed_on(rtype):
    nsec = lan_record("hub", TYPE_NSEC, Name.from_text("hub.local").wire + b"\0\x01\x40")
    reply = Server([*LAN, nsec]).ask("hub", rtype, "mesh")
    assert TYPE_NSEC not in [rrset.rdtype for rrset in reply.answer + reply.additional]


@pytest.mark.parametrize(
    ("name", "rtype"),
    [
        *(("hub", rtype) for rtype in ("SOA", "NS", "DS")),
        *(
            (f"_dns-{service}", "SRV")
            for service in ("llq._udp", "llq._tcp", "llq-tls._tcp", "push-tls._tcp")
        ),
        *((f"_dns-update{service}", "SRV") for service in ("._udp", "._tcp", "-tls._tcp")),
        ("b._dns-sd._udp", "PTR"),
    ],
)
def test_questions_about_the_zone_itself_are_denied_at_once(name, rtype):
    server = Server(LAN)
    reply = server.ask(name, rtype, "mesh")
    assert (reply.rcode(), reply.answer, server.lan_questions) == (0, [], [])
