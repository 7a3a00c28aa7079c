"""RFC 6891, rule by rule, on whatever reaches the dispatcher. tests/conformance/dns.md has the table."""

import asyncio
import contextlib

import dns.edns
import dns.flags
import dns.message
import dns.rrset
import pytest

from otbr_srpl.service.config import Config
from otbr_srpl.srp.request import read_answer
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.wire.codes import OPCODE_DSO, TYPE_OPT, TYPE_SOA, Rcode
from otbr_srpl.wire.message import Message, Question
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA as APEX
from otbr_srpl.wire.name import LOCAL
from otbr_srpl.wire.rdata import opt_record
from otbr_srpl.wire.writer import Section, Writer
from tests.lab.device import Device
from tests.query.test_answers import REACH, Server
from tests.service.desk import Desk
from tests.srp.bench import lease_option, name, raw_update
from tests.srp.test_validation import GOOD

OPT = opt_record(1232)


def query(*opts, asked=APEX, opcode=0, section=Section.ADDITIONAL, questions=1):
    writer = Writer(7, opcode << 11)
    for _ in range(questions):
        writer.add_question(Question(asked, TYPE_SOA))
    writer.add_all(section, opts)
    return writer.to_wire()


def rcode_of(reply):
    return reply.rcode | (reply.opt.ttl >> 24 << 4 if reply.opt else 0)


REQUESTS = {
    Rcode.NOERROR: {},
    Rcode.NXDOMAIN: {"asked": name("nobody")},
    Rcode.REFUSED: {"asked": LOCAL},
    Rcode.NOTIMP: {"opcode": OPCODE_DSO},
    Rcode.FORMERR: {"questions": 0},
}


@pytest.mark.parametrize("rcode", REQUESTS)
@pytest.mark.parametrize("opts", [[], [OPT]])
def test_a_reply_has_the_question_and_an_opt_only_if_the_request_has(rcode, opts):
    request = query(*opts, **REQUESTS[rcode])
    reply = Message.from_wire(Desk().send(request))
    assert (reply.rcode, reply.questions) == (rcode, Message.from_wire(request).questions)
    assert [record for record in reply.additionals if record.rtype == TYPE_OPT] == opts


def test_a_refused_update_gets_an_opt_too():
    desk, strict = Desk(), Desk(Config(srp=SrpSettings(allowed_sources=())))
    desk.send(Device("lamp").update())
    replies = [
        desk.send(Device("lamp").update()),
        desk.send(Device("cut").update()[:-5]),
        strict.send(Device("lamp").update()),
    ]
    assert [(m.rcode, m.additionals) for m in map(Message.from_wire, replies)] == [
        (rcode, [OPT]) for rcode in (Rcode.YXDOMAIN, Rcode.FORMERR, Rcode.REFUSED)
    ]


BAD_OPTS = {
    "two": query(OPT, OPT),
    "not on the root": query(OPT._replace(name=LOCAL)),
    "an option cut short": query(OPT._replace(rdata=b"\0\x0a\0\x08ab")),
    "its data cut short": query(OPT._replace(rdata=bytes(4)))[:-2],
    "among the answers": query(OPT, section=Section.ANSWER),
    "two in an update": raw_update(GOOD, [lease_option(60)] * 2),
    "not on the root in an update": raw_update(GOOD, [lease_option(60)._replace(name=LOCAL)]),
}


@pytest.mark.parametrize("case", BAD_OPTS)
def test_a_bad_opt_gets_formerr_with_an_opt(case):
    reply = Message.from_wire(Desk().send(BAD_OPTS[case]))
    assert (reply.rcode, reply.additionals) == (Rcode.FORMERR, [OPT])


def test_unknown_options_and_flags_are_ignored_and_not_repeated():
    unknown = opt_record(1232, [(65001, b"x")], ttl=0x7FFF)
    reply = Message.from_wire(Desk().send(query(unknown)))
    assert (reply.rcode, len(reply.answers), reply.additionals) == (0, 1, [OPT])
    lease = unknown._replace(rdata=unknown.rdata + lease_option(60, 600).rdata)
    assert read_answer(Desk().send(raw_update(GOOD, [lease]))) == (0, 60, 600)


@pytest.mark.parametrize("asked", [APEX, LOCAL])
def test_the_do_bit_is_copied(asked):
    assert Message.from_wire(Desk().send(query(OPT._replace(ttl=0x8000), asked=asked))).opt.ttl == 0x8000


@pytest.mark.parametrize(
    "wire", [query(OPT._replace(ttl=1 << 16, rdata=b"?")), raw_update(GOOD, [lease_option(60, ttl=1 << 16)])]
)
def test_another_version_gets_badvers_in_version_0(wire):
    reply = Message.from_wire(Desk().send(wire))
    assert (rcode_of(reply), reply.opt.ttl & 0xFFFFFF, reply.answers) == (Rcode.BADVERS, 0, [])


def test_each_querys_own_payload_size_counts_and_at_least_512():
    server = Server()
    for node in range(1, 21):
        server.accept(Device.matter(node).update())
    assert len(server.ask("_matter._tcp", "PTR", use_edns=0, payload=1200).answer[0]) == 20
    cut = server.ask("_matter._tcp", "PTR", use_edns=0, payload=600)
    assert (bool(cut.flags & dns.flags.TC), len(cut.question), cut.edns, cut.answer) == (True, 1, 0, [])
    assert len(server.ask("_x._udp", "PTR", use_edns=0, payload=1).additional) == 4


@contextlib.asynccontextmanager
async def resolver(records, host="127.0.0.1"):
    """A router whose resolver answers with as many records, and what that resolver has received and sent."""
    seen = []

    class Resolver(asyncio.DatagramProtocol):
        def datagram_received(self, wire, peer):
            reply = dns.message.make_response(dns.message.from_wire(wire))
            reply.use_edns(0, payload=4000, options=[dns.edns.GenericOption(65002, b"back")])
            addresses = [f"2001:db8::{number:x}" for number in range(records)]
            reply.answer.append(dns.rrset.from_text("example.com.", 5, "IN", "AAAA", *addresses))
            seen.extend((wire, reply.to_wire(max_size=4000)))
            transport.sendto(seen[-1], peer)

    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(Resolver, ("127.0.0.1", 0))
    with contextlib.closing(transport):
        yield Server(resolvers=(f"{host}:{transport.get_extra_info('sockname')[1]}",)).responder, seen


FORWARDED = dns.message.make_query(
    "example.com.", "AAAA", use_edns=0, payload=4096, options=[dns.edns.GenericOption(65001, b"out")]
).to_wire()


async def test_a_forwarded_opt_is_untouched_and_its_answer_may_pass_512_bytes():
    async with resolver(30) as (responder, seen):
        reply = await responder.answer(FORWARDED, "mesh", True, REACH)
    assert [wire[2:] for wire in seen] == [FORWARDED[2:], reply[2:]]
    assert len(reply) > 512


async def test_a_forwarded_answer_that_does_not_fit_the_mesh_is_truncated():
    async with resolver(60) as (responder, _):
        reply = dns.message.from_wire(await responder.answer(FORWARDED, "mesh", True, REACH))
    assert (reply.rcode(), bool(reply.flags & dns.flags.TC), reply.edns) == (0, True, 0)


async def test_a_resolver_may_be_given_by_name(monkeypatch):
    async def resolve(host):
        return {"pi-hole.lan": ["127.0.0.1"]}[host]

    monkeypatch.setattr("otbr_srpl.query.forward.resolve", resolve)
    async with resolver(1, "pi-hole.lan") as (responder, _):
        assert dns.message.from_wire(await responder.answer(FORWARDED, "mesh", True, REACH)).answer
