"""The client's side of the messages: building an update and reading its answer."""

import secrets
from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.sig0 import sign
from otbr_srpl.srp.update import OPTION_UPDATE_LEASE
from otbr_srpl.wire.codes import (
    CLASS_ANY,
    CLASS_IN,
    CLASS_NONE,
    OPCODE_UPDATE,
    TYPE_A,
    TYPE_AAAA,
    TYPE_ANY,
    TYPE_KEY,
    TYPE_PTR,
    TYPE_SOA,
    TYPE_SRV,
    TYPE_TXT,
)
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Message, Question, Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, ROOT, Name
from otbr_srpl.wire.rdata import UDP_PAYLOAD_SIZE, Srv, opt_record, options_from_wire, txt_to_wire
from otbr_srpl.wire.writer import Section, Writer


class ServiceRequest(NamedTuple):
    """A service to register. `instance` and the subtypes are single labels, dots and all."""

    instance: str | bytes
    service_type: str  # Such as "_matter._tcp".
    port: int = 0
    txt: Sequence[str | bytes] = ()
    subtypes: Sequence[str | bytes] = ()
    priority: int = 0
    weight: int = 0

    def name(self, zone: Name = DEFAULT_SERVICE_ARPA) -> Name:
        return Name.from_text(self.service_type).rebase(ROOT, zone).child(_bytes(self.instance))


class Answer(NamedTuple):
    rcode: int
    lease: int | None  # None if the registrar did not say: the request then stands.
    key_lease: int | None


def build_update(
    key: PrivateKey,
    host: str,
    addresses: Iterable[str | Address] = (),
    services: Iterable[ServiceRequest] = (),
    removed: Iterable[ServiceRequest] = (),
    *,
    lease: int = 7200,
    key_lease: int = 1209600,
    ttl: int = 7200,
    zone: Name = DEFAULT_SERVICE_ARPA,
    message_id: int | None = None,
) -> bytes:
    """A signed update. A lease of 0 removes the host. Raises `WireError` for names that DNS cannot carry."""
    host_name = Name.from_text(host).rebase(ROOT, zone)
    records = []
    for service in removed:
        name = service.name(zone)
        records += [Record(name.parent, TYPE_PTR, CLASS_NONE, 0, name.wire), _delete_all(name)]
    for service in services:
        name = service.name(zone)
        pointers = [name.parent, *(name.parent.child(_bytes(label), b"_sub") for label in service.subtypes)]
        srv = Srv(service.priority, service.weight, service.port, host_name)
        records += [Record(pointer, TYPE_PTR, CLASS_IN, ttl, name.wire) for pointer in pointers]
        records += [
            _delete_all(name),
            Record(name, TYPE_SRV, CLASS_IN, ttl, srv.to_wire()),
            Record(name, TYPE_TXT, CLASS_IN, ttl, txt_to_wire(map(_bytes, service.txt))),
        ]
    records.append(_delete_all(host_name))
    for address in map(ip_address, addresses):
        records.append(
            Record(host_name, TYPE_A if address.version == 4 else TYPE_AAAA, CLASS_IN, ttl, address.packed)
        )
    records.append(Record(host_name, TYPE_KEY, CLASS_IN, ttl, key.public.rdata))

    message_id = secrets.randbits(16) if message_id is None else message_id
    writer = Writer(message_id, OPCODE_UPDATE << 11, 65000, compress_srv=True)
    writer.add_question(Question(zone, TYPE_SOA))
    if not writer.add_all(Section.AUTHORITY, records):
        raise WireError("the update does not fit in one DNS message")
    leases = lease.to_bytes(4) + key_lease.to_bytes(4)
    writer.limit += 100  # Room was kept for this record and the signature.
    writer.add(Section.ADDITIONAL, opt_record(UDP_PAYLOAD_SIZE, [(OPTION_UPDATE_LEASE, leases)]))
    return sign(writer.to_wire(), key, host_name)


def read_answer(wire: bytes) -> Answer:
    """Raises `WireError` unless `wire` is the answer to an update."""
    message = Message.from_wire(wire)
    if not message.is_response or message.opcode != OPCODE_UPDATE:
        raise WireError("the message is not the answer to an update")
    opt = message.opt
    rcode = message.rcode | (opt.ttl >> 24 << 4 if opt else 0)
    value = dict(options_from_wire(opt.rdata)).get(OPTION_UPDATE_LEASE, b"") if opt else b""
    if len(value) not in (4, 8):
        return Answer(rcode, None, None)
    return Answer(rcode, int.from_bytes(value[:4]), int.from_bytes(value[-4:]))


def _delete_all(name: Name) -> Record:
    return Record(name, TYPE_ANY, CLASS_ANY, 0, b"")


def _bytes(text: str | bytes) -> bytes:
    return text.encode("utf-8", "surrogateescape") if isinstance(text, str) else text
