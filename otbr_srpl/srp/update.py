"""Reading a DNS UPDATE as an SRP update (RFC 9665 3.3.1, 3.3.2 and 4).

The records are applied in order to empty names, and the result is judged: that is the only reading under
which a PTR may be deleted and added again in one update (3.2.5.5.2). What breaks RFC 2136 gets FORMERR or
NOTZONE; a valid UPDATE that is not an SRP update gets REFUSED.
"""

import struct
from ipaddress import IPv4Address, IPv6Address

from otbr_srpl.srp.blame import likely_host as likely_host
from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.model import Address, Description, Key, Signature, Update
from otbr_srpl.wire.codes import (
    CLASS_ANY,
    CLASS_IN,
    CLASS_NONE,
    OPCODE_UPDATE,
    TYPE_A,
    TYPE_AAAA,
    TYPE_ANY,
    TYPE_IXFR,
    TYPE_KEY,
    TYPE_PTR,
    TYPE_SIG,
    TYPE_SOA,
    TYPE_SRV,
    TYPE_TXT,
    Rcode,
    type_text,
)
from otbr_srpl.wire.edns import read_edns
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.message import Message, Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, Name
from otbr_srpl.wire.rdata import Srv, txt_from_wire
from otbr_srpl.wire.reader import MAX_POINTERS

OPTION_UPDATE_LEASE = 2
SIG_FIELDS = struct.Struct(
    "!HBBIIIH"
)  # Type covered, algorithm, labels, TTL, expiration, inception, key tag.

_PROTOCOLS = (b"\x04_tcp", b"\x04_udp")
_HOST_TYPES = frozenset({TYPE_A, TYPE_AAAA, TYPE_KEY})
_INSTANCE_TYPES = frozenset({TYPE_SRV, TYPE_TXT, TYPE_KEY})
_SMALLEST_RDATA = {TYPE_PTR: 1, TYPE_SRV: 7, TYPE_KEY: 5}
_ADDRESS_SIZE = {TYPE_A: 4, TYPE_AAAA: 16}


def parse_update(wire: bytes, max_pointers: int = MAX_POINTERS) -> Update:
    """Check everything that needs neither the registry nor the signature. Raises `UpdateError`."""
    try:
        return _read(wire, Message.from_wire(wire, max_pointers))
    except WireError as error:
        raise UpdateError(Rcode.FORMERR, str(error), likely_host(wire)) from None
    except UpdateError as error:
        error.host = likely_host(wire)
        raise


class _Owner:
    """What an update leaves on one name."""

    __slots__ = ("deletes", "name", "pointers", "rrsets", "unpointed", "wiped")

    def __init__(self, name: Name) -> None:
        self.name = name
        self.deletes = 0
        self.wiped = False  # A delete-all has taken away records that the update had added.
        self.rrsets: dict[int, list[Record]] = {}
        self.pointers: dict[bytes, Name] = {}  # PTRs to this name, by their owner.
        self.unpointed: dict[bytes, Name] = {}  # Those that are deleted and not added again.


def _refuse(rule: str) -> UpdateError:
    return UpdateError(Rcode.REFUSED, rule)


def _read(wire: bytes, message: Message) -> Update:
    if message.is_response or message.opcode != OPCODE_UPDATE:
        raise WireError("the message is not an UPDATE request")
    if message.trailing:
        raise WireError(f"{message.trailing} bytes follow the last record")
    if len(message.questions) != 1 or message.questions[0].rtype != TYPE_SOA:
        raise WireError("the zone section must hold exactly one SOA entry")
    zone, _, zone_class = message.questions[0]
    if zone_class != CLASS_IN:
        raise UpdateError(Rcode.NOTAUTH, "only class IN is served")
    _prescan(message.authorities, zone)
    lease, key_lease, short = _leases(message)
    if message.answers:
        raise _refuse("an SRP update has no prerequisites")
    signature = _signature(message)

    hosts: list[_Owner] = []
    instances: list[_Owner] = []
    for owner in _apply(message.authorities):
        is_instance = _is_instance(owner.name, zone)
        _check_name(owner, is_instance)
        if owner.deletes != 1:
            raise _refuse(f"{owner.name} needs exactly one delete-all, and has {owner.deletes}")
        if is_instance:
            instances.append(owner)
        else:
            hosts.append(owner)
    if len(hosts) != 1:
        named = "".join(f"; {host.name} is one" for host in hosts[:2])
        raise _refuse(f"an SRP update describes exactly one host, not {len(hosts)}{named}")
    host = hosts[0]
    key, addresses, ttl = _host_description(host, zone, lease)

    services, removed = [], []
    for instance in instances:
        description = _service_description(instance, host.name, key, zone)
        if description:
            services.append(description)
        else:
            removed.append(_rebase(instance.name, zone))
    return Update(
        wire=wire,
        zone=zone,
        host=_rebase(host.name, zone),
        key=key,
        addresses=addresses,
        ttl=ttl,
        services=tuple(services),
        removed=tuple(removed),
        lease=lease,
        key_lease=key_lease,
        short_lease_option=short,
        signature=signature,
    )


def _prescan(records: list[Record], zone: Name) -> None:
    """RFC 2136 3.4.1, and the shape of the data that is added."""
    for name, rtype, rclass, ttl, rdata in records:
        if not name.is_under(zone):
            raise UpdateError(Rcode.NOTZONE, f"{name} is outside the zone {zone}")
        if rclass == CLASS_ANY:
            valid = not ttl and not rdata and not TYPE_IXFR <= rtype < TYPE_ANY
        else:
            valid = (
                (rclass == CLASS_IN or (rclass == CLASS_NONE and not ttl))
                and not TYPE_IXFR <= rtype <= TYPE_ANY
                and len(rdata) >= _SMALLEST_RDATA.get(rtype, 0)
                and len(rdata) == _ADDRESS_SIZE.get(rtype, len(rdata))
            )
        if not valid:
            shape = f"class {rclass}, TTL {ttl}, {len(rdata)} bytes"
            raise WireError(f"the {type_text(rtype)} record on {name} is not a valid add or delete ({shape})")


def _leases(message: Message) -> tuple[int, int, bool]:
    """LEASE, KEY-LEASE, and whether the option had four bytes (RFC 9664 4.3)."""
    edns = read_edns(message)
    if edns and edns.version:
        raise UpdateError(Rcode.BADVERS, "only EDNS version 0 is known")
    options = edns.options if edns else []
    values = [value for code, value in options if code == OPTION_UPDATE_LEASE]
    if not values:
        raise _refuse("the Update Lease option is missing")
    if len(values) > 1 or len(values[0]) not in (4, 8):
        raise WireError("there must be one Update Lease option, of 4 or 8 bytes")
    lease, key_lease = int.from_bytes(values[0][:4]), int.from_bytes(values[0][-4:])
    if key_lease < lease:
        raise _refuse(f"the key lease ({key_lease} s) is shorter than the lease ({lease} s)")
    return lease, key_lease, len(values[0]) == 4


def _signature(message: Message) -> Signature:
    _, rtype, _, _, rdata = message.additionals[-1]
    if rtype != TYPE_SIG or not rdata or rdata[:2] != b"\0\0":
        raise _refuse("the last record is not a SIG(0) signature")
    _, algorithm, _, _, expiration, inception, _ = SIG_FIELDS.unpack_from(rdata)
    end = SIG_FIELDS.size + len(Name.from_wire(rdata[SIG_FIELDS.size :]).wire)
    return Signature(algorithm, inception, expiration, rdata[:end], rdata[end:], message.last_record_offset)


def _apply(records: list[Record]) -> list[_Owner]:
    owners: dict[bytes, _Owner] = {}
    ttls: dict[tuple[bytes, int], int] = {}
    for record in records:
        name, rtype, rclass, ttl, rdata = record
        is_pointer = rtype == TYPE_PTR and rclass != CLASS_ANY
        subject = Name(rdata) if is_pointer else name
        owner = owners.get(subject.key)
        if owner is None:
            owner = owners[subject.key] = _Owner(subject)
        if rclass == CLASS_IN:
            if ttls.setdefault((name.key, rtype), ttl) != ttl:
                raise _refuse(f"the {type_text(rtype)} records on {name} have different TTLs")
            if is_pointer:
                owner.pointers[name.key] = name
                owner.unpointed.pop(name.key, None)
            else:
                owner.rrsets.setdefault(rtype, []).append(record)
        elif is_pointer:
            owner.unpointed[name.key] = name
            owner.pointers.pop(name.key, None)
        elif rtype == TYPE_ANY:
            owner.name = name
            owner.wiped = owner.wiped or bool(owner.rrsets)
            owner.deletes += 1
            owner.rrsets.clear()
        else:
            raise _refuse(f"SRP cannot delete {type_text(rtype)} records on {name} alone")
    return list(owners.values())


def _is_instance(name: Name, zone: Name) -> bool:
    """Whether `name` is <instance>.<service>.<_tcp or _udp>.<zone>."""
    key = name.key[: -len(zone.key)]
    if not key.endswith(_PROTOCOLS):
        return False
    service = key[0] + 1
    return service < len(key) and service + key[service] + 1 == len(key) - 5


def _check_name(owner: _Owner, is_instance: bool) -> None:
    """Name the mistake of a misnamed host or instance, which would otherwise be taken for the other."""
    has_address = TYPE_AAAA in owner.rrsets or TYPE_A in owner.rrsets
    has_service = TYPE_SRV in owner.rrsets
    if is_instance and has_address and not has_service:
        raise _refuse(f"{owner.name} has addresses, but a host cannot have a service instance's name")
    if not is_instance and not has_address and (has_service or owner.unpointed):
        raise _refuse(f"the service {owner.name} is not named <instance>.<service>.<_tcp or _udp>")
    if owner.pointers and not owner.deletes and not owner.rrsets:
        raise _refuse(f"a PTR points at {owner.name}, which the update does not describe")


def _check_types(owner: _Owner, allowed: frozenset[int], what: str) -> None:
    if not allowed.issuperset(owner.rrsets):
        raise _refuse(
            f"{what} {owner.name} cannot have {type_text(min(owner.rrsets.keys() - allowed))} records"
        )
    for rtype in (TYPE_KEY, TYPE_SRV):
        if len(owner.rrsets.get(rtype, ())) > 1:
            raise _refuse(f"{owner.name} has more than one {type_text(rtype)} record")


def _host_description(host: _Owner, zone: Name, lease: int) -> tuple[Key | None, tuple[Address, ...], int]:
    relative = host.name.key[: -len(zone.key)]
    if not relative or relative.endswith(_PROTOCOLS):
        raise _refuse(f"{host.name} is neither a host name nor <instance>.<service>.<_tcp or _udp>")
    if host.pointers or host.unpointed:
        raise _refuse(f"a PTR points at {host.name}, which is not a service instance")
    _check_types(host, _HOST_TYPES, "the host")
    keys = host.rrsets.get(TYPE_KEY)
    key = Key(keys[0].rdata) if keys else None
    if not lease:  # OpenThread leaves its addresses in a removal.
        return key, (), 0
    records = host.rrsets.get(TYPE_AAAA, []) + host.rrsets.get(TYPE_A, [])
    if not key or not records:
        raise _refuse(f"the host description adds no {'address' if key else 'KEY'} after its delete-all")
    packed = dict.fromkeys(record.rdata for record in records)
    return key, tuple(map(_address, packed)), records[0].ttl


def _address(packed: bytes) -> Address:
    if len(packed) == _ADDRESS_SIZE[TYPE_A]:
        return IPv4Address(packed)
    return IPv6Address(packed)


def _service_description(instance: _Owner, host: Name, key: Key | None, zone: Name) -> Description | None:
    """The instance as it is added, or None if it is removed."""
    name, rrsets = instance.name, instance.rrsets
    _check_types(instance, _INSTANCE_TYPES, "the service instance")
    if TYPE_KEY in rrsets and (not key or Key(rrsets[TYPE_KEY][0].rdata).identity != key.identity):
        raise _refuse(f"the KEY on {name} is not the host's")
    _check_pointers(instance)
    if TYPE_SRV not in rrsets:
        _check_removal(instance)
        return None
    if TYPE_TXT not in rrsets:
        raise _refuse(f"{name} has an SRV record but no TXT record")
    if instance.unpointed:
        raise _refuse(f"a PTR to {name} is deleted while the service is added")
    srv = Srv.from_wire(rrsets[TYPE_SRV][0].rdata)
    if srv.target.key != host.key:
        raise _refuse(f"the SRV record on {name} points at {srv.target}, not at the update's host")
    txt = _txt(instance)
    pointers = tuple([_rebase(pointer, zone) for pointer in instance.pointers.values()])
    return Description(
        name=_rebase(name, zone),
        priority=srv.priority,
        weight=srv.weight,
        port=srv.port,
        txt=txt,
        pointers=pointers,
        ttl=rrsets[TYPE_SRV][0].ttl,
    )


def _check_pointers(instance: _Owner) -> None:
    name = instance.name
    service_type = name.key[name.key[0] + 1 :]
    for pointer in (*instance.pointers, *instance.unpointed):
        if pointer != service_type and pointer[pointer[0] + 1 :] != b"\x04_sub" + service_type:
            raise _refuse(f"{Name(pointer)} is neither the service type of {name} nor one of its subtypes")


def _check_removal(instance: _Owner) -> None:
    """An instance without an SRV record is removed, and may keep nothing but its KEY."""
    name = instance.name
    if instance.wiped and instance.pointers:
        raise _refuse(f"the delete-all on {name} comes after the records that it should precede")
    if instance.pointers:
        raise _refuse(f"{name} has a PTR record but no SRV record")
    if TYPE_TXT in instance.rrsets:
        raise _refuse(f"{name} has a TXT record but no SRV record")


def _txt(instance: _Owner) -> tuple[bytes, ...]:
    # No strings at all is read as one empty string (RFC 6763 6.1).
    txt = tuple(dict.fromkeys(record.rdata or b"\0" for record in instance.rrsets[TYPE_TXT]))
    for rdata in txt:
        try:
            txt_from_wire(rdata)
        except WireError as error:
            raise WireError(f"{error}, on {instance.name}") from None
    return txt


def _rebase(name: Name, zone: Name) -> Name:
    if zone.wire == DEFAULT_SERVICE_ARPA.wire:
        return name
    return name.rebase(zone, DEFAULT_SERVICE_ARPA)
