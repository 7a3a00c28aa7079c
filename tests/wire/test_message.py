import contextlib

import dns.exception
import dns.message
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.wire.codes import CLASS_IN, TYPE_AAAA, TYPE_PTR, TYPE_SRV, TYPE_TXT, Rcode
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import HEADER, Message, Question, Record
from otbr_srpl.wire.name import LOCAL, Name
from otbr_srpl.wire.rdata import Srv, key_checksum, options_from_wire, txt_from_wire, txt_to_wire
from otbr_srpl.wire.reader import Reader
from otbr_srpl.wire.writer import Section, Writer, error_reply
from tests.lab.mutation import mutations

TYPE = LOCAL.child(b"_matter", b"_tcp")
INSTANCE = TYPE.child(b"Lamp 1.0")
HOST = LOCAL.child(b"A1B2")
RECORDS = [
    Record(TYPE, TYPE_PTR, CLASS_IN, 120, INSTANCE.wire),
    Record(INSTANCE, TYPE_SRV, CLASS_IN, 120, Srv(1, 2, 5540, HOST).to_wire()),
    Record(INSTANCE, TYPE_TXT, CLASS_IN, 120, txt_to_wire([b"SII=500"])),
    Record(HOST, TYPE_AAAA, CLASS_IN, 120, bytes(range(16))),
]


def sample(**options):
    writer = Writer(7, 0x8400, **options)
    writer.add_question(Question(TYPE, TYPE_PTR))
    writer.add_all(Section.ANSWER, RECORDS)
    return writer.to_wire()


def records_by_dnspython(wire):
    message = dns.message.from_wire(wire, one_rr_per_rrset=True)
    return [
        (rrset.name.to_wire(), rrset.rdtype, rdata.to_wire())
        for rrset in message.answer + message.authority
        for rdata in rrset
    ]


@pytest.mark.parametrize("compress_srv", [False, True])
def test_dnspython_and_we_read_what_we_write(compress_srv):
    wire = sample(compress_srv=compress_srv)
    assert records_by_dnspython(wire) == [(r.name.wire, r.rtype, r.rdata) for r in RECORDS]
    assert Message.from_wire(wire).answers == RECORDS
    assert (HOST.wire in wire) is not compress_srv


def test_we_read_what_dnspython_writes():
    message = dns.message.make_response(dns.message.make_query("_x._tcp.local.", "PTR"))
    message.answer.append(dns.rrset.from_text("_x._tcp.local.", 9, "IN", "PTR", "a._x._tcp.local."))
    message.additional.append(dns.rrset.from_text("a._x._tcp.local.", 9, "IN", "SRV", "0 0 80 h.local."))
    read = Message.from_wire(message.to_wire())
    assert str(Name(read.answers[0].rdata)) == "a._x._tcp.local."
    assert Srv.from_wire(read.additionals[0].rdata) == (0, 0, 80, LOCAL.child(b"h"))


@given(mutations([sample(), sample(compress_srv=True)]))
def test_a_damaged_message_is_refused_or_read_as_dnspython_reads_it(wire):
    try:
        expected = records_by_dnspython(wire)
    except dns.exception.DNSException:
        with contextlib.suppress(WireError):
            Message.from_wire(wire)
        return
    message = Message.from_wire(wire)
    known = (TYPE_PTR, TYPE_SRV, TYPE_TXT, TYPE_AAAA)
    ours = message.answers + message.authorities
    if message.opcode == 0 and all(r.rtype in known and r.rclass == CLASS_IN for r in ours):
        assert [(r.name.wire, r.rtype, r.rdata) for r in ours] == expected


def test_what_does_not_fit_leaves_no_trace():
    writer = Writer(1, 0, limit=60)
    assert not writer.add_all(Section.ANSWER, RECORDS)
    assert writer.add(Section.ANSWER, RECORDS[3])
    assert records_by_dnspython(writer.to_wire()) == [(HOST.wire, TYPE_AAAA, bytes(range(16)))]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\xc0\x00", "backwards"),
        (b"\x01a\xc0\x00", "backwards"),
        (b"\x40", "unknown type"),
        (b"\x05ab", "cut short"),
        ((b"\x3f" + b"x" * 63) * 4 + b"\x00", "longer than 255"),
    ],
)
def test_bad_names(data, reason):
    with pytest.raises(WireError, match=reason):
        Reader(data).name()


def test_compression_depth_is_limited():
    data = b"\x00\x00" + b"".join((0xC000 | offset).to_bytes(2) for offset in range(0, 10, 2))
    assert Reader(data, 10, max_pointers=5).name().wire == b"\x00"
    with pytest.raises(WireError, match="more than 4 compression pointers"):
        Reader(data, 10, max_pointers=4).name()


@given(st.binary(min_size=HEADER.size, max_size=80), st.sampled_from(Rcode))
def test_an_error_reply_is_never_longer_than_the_request(request, rcode):
    reply = error_reply(request, rcode)
    assert len(reply) <= len(request)
    assert Message.from_wire(reply).rcode == rcode & 0xF


@given(st.binary(max_size=40))
def test_record_data_raises_only_its_own_error(rdata):
    for parse in (Srv.from_wire, options_from_wire, Name.from_wire):
        with contextlib.suppress(WireError):
            parse(rdata)
    with contextlib.suppress(WireError):
        assert txt_to_wire(txt_from_wire(rdata)) == (rdata or b"\0")


def test_key_checksum_is_the_sum_of_words():
    assert key_checksum(bytes.fromhex("ffffffff 00000003 01")) == 0x01000002


def test_a_pointer_may_not_lead_to_labels_that_run_over_it():
    header = bytes.fromhex("000000000002000000000000")
    # The second question points at the first one's last byte, which reads as a label of six bytes.
    with pytest.raises(WireError, match="backwards"):
        Message.from_wire(header + bytes.fromhex("0000010006 c01000010001 00"))
    # It points into the first one's label, and from there at that whole name, which has been read already.
    with pytest.raises(WireError, match="backwards"):
        Message.from_wire(header + bytes.fromhex("040178c00c0000010001 c00d00010001"))
