"""Our reading of a DNS message against dnspython's.

`dns.message.from_wire` judges classes, sections and the data of each type, which our reader leaves to its
callers. So the reference walks the message with dnspython's parser and name reader, and there both must
accept the same inputs and read the same fields. Then, if `dns.message` accepts the input too, its own
reading of every record must equal its reading of our uncompressed data.
"""

import dns.exception
import dns.message
import dns.name
import dns.rdata
import dns.wire

from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Message

# From RFC 1035, 2535, 2782 and 4034: bytes before the names, names, and whether anything may follow.
LAYOUTS = {
    2: (0, 1, False),
    5: (0, 1, False),
    6: (0, 2, True),
    12: (0, 1, False),
    24: (18, 1, True),
    33: (6, 1, False),
    47: (0, 1, True),
}


def compare(data):
    try:
        ours = Message.from_wire(data, max_pointers=len(data))
    except WireError:
        ours = None
    try:
        theirs = _reference(data)
    except dns.exception.DNSException:
        theirs = None
    assert _flatten(ours) == theirs
    if ours and not ours.trailing:
        _compare_meaning(data, ours)


def _flatten(message):
    if message is None:
        return None
    sections = message.questions, message.answers, message.authorities, message.additionals
    entries = [[(entry.name.wire, *entry[1:]) for entry in section] for section in sections]
    return message.id, message.flags, entries, message.trailing


def _reference(data):
    parser = dns.wire.Parser(data)
    message_id, flags, questions, *counts = parser.get_struct("!6H")
    sections = [[(_name(parser), *parser.get_struct("!HH")) for _ in range(questions)]]
    sections += [[_record(parser) for _ in range(count)] for count in counts]
    return message_id, flags, sections, parser.remaining()


def _name(parser):
    """`Parser.get_name` differs from one dnspython to the next."""
    name, size = dns.name.from_wire(parser.wire, parser.current)
    parser.get_bytes(size)
    return name.to_wire()


def _record(parser):
    name = _name(parser)
    rtype, rclass, ttl, length = parser.get_struct("!HHIH")
    fixed, names, has_tail = LAYOUTS.get(rtype, (0, 0, True)) if length else (0, 0, True)
    with parser.restrict_to(length):
        rdata = parser.get_bytes(fixed) + b"".join(_name(parser) for _ in range(names))
        if has_tail:
            rdata += parser.get_remaining()
    return name, rtype, rclass, ttl, rdata


def _compare_meaning(data, ours):
    try:
        theirs = dns.message.from_wire(data, one_rr_per_rrset=True)
    except Exception:  # Its mistakes on bad data are not ours.
        return
    for records, rrsets in ((ours.answers, theirs.answer), (ours.authorities, theirs.authority)):
        for record, rrset in zip(records, rrsets, strict=True):
            assert (record.name.labels, record.rtype) == (rrset.name.labels[:-1], rrset.rdtype)
            if record.rtype in LAYOUTS and rrset and not isinstance(rrset[0], dns.rdata.GenericRdata):
                alone = dns.rdata.from_wire(rrset.rdclass, rrset.rdtype, record.rdata, 0, len(record.rdata))
                assert alone.to_wire() == rrset[0].to_wire()
