"""Browsing and resolving, with no I/O. python-zeroconf writes the queries and reads the answers.

Its `Zeroconf` class is not used: that binds the wildcard address of port 5353, where it would take unicast
from Avahi. Its cache is not used either, since that lets one responder's records flush another's, and a
disagreement is just what this looks for.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address

from zeroconf import (
    DNSAddress,
    DNSIncoming,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    DNSRecord,
    DNSService,
    DNSText,
)

from otbr_srpl.verify.model import Address, Instance, Registered, Seen, key_of
from otbr_srpl.wire.codes import CLASS_IN, TYPE_A, TYPE_AAAA, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import label_text
from otbr_srpl.wire.rdata import txt_from_wire

_MAX_RECORDS = 100_000
_QUESTIONS_A_PACKET = 16
_FLUSH_AFTER = 1.0  # RFC 6762 10.2.
_LOCAL = ".local."


@dataclass(slots=True)
class _Entry:
    record: DNSRecord
    heard: dict[Address, float] = field(default_factory=dict)  # When each responder last gave it.
    interface: str = ""


class Survey:
    """What the LAN says of these service types, and of the hosts that are expected there."""

    def __init__(self, types: Iterable[str], expected: Iterable[Registered] = ()) -> None:
        self._expected = list(expected)
        services = [service for host in self._expected for service in host.services]
        self._types = {key_of(each): each for each in (*types, *(service.type for service in services))}
        self._subtypes = {
            key_of(f"{subtype}._sub.{service.type}"): subtype.lower()
            for service in services
            for subtype in service.subtypes
        }
        self._services = {key_of(service.name): service for service in services}
        self._entries: dict[tuple[str, int], dict[object, _Entry]] = {}
        self._size = 0
        self._asked_hosts: set[str] = set()
        self._queried = False
        self.responders: set[Address] = set()

    def receive(self, packet: bytes, source: Address, interface: str, now: float) -> None:
        records = _records(packet)
        if records and len(self.responders) < _MAX_RECORDS:
            self.responders.add(source)
        for record in records:
            if (data := _data(record)) is not None:
                self._note(record, data, source, interface, now)

    def queries(self) -> list[bytes]:
        """The next round: every browse, and a question for each record that is still missing."""
        instances = self.instances()
        packets = []
        for name in (*self._types, *self._subtypes):
            packets += self._browse(name, instances)
        # The first browse brings most records with it.
        questions = list(self._questions(instances)) if self._queried else []
        self._queried = True
        for start in range(0, len(questions), _QUESTIONS_A_PACKET):
            packets += _query(questions[start : start + _QUESTIONS_A_PACKET]).packets()
        return packets

    def is_complete(self) -> bool:
        """Whether all that was expected or browsed has resolved, and each host has been asked for itself."""
        instances = self.instances()
        for key, service in self._services.items():
            wanted = {subtype.lower() for subtype in service.subtypes}
            if key not in instances or not instances[key].browsed or wanted - instances[key].subtypes:
                return False
        hosts = self._wanted_hosts(instances)
        resolved = all(instance.resolved for instance in instances.values())
        if any(host.lacks_ipv6_answer for host in self.hosts().values()):
            return False
        return resolved and all(host in self._asked_hosts and self._addresses(host) for host in hosts)

    def instances(self) -> dict[str, Instance]:
        """Those that were browsed, and those that were expected and answer to their name, by `key_of`."""
        subtypes: dict[str, set[str]] = {}
        for name, subtype in self._subtypes.items():
            for key in self._pointers(name):
                subtypes.setdefault(key, set()).add(subtype)

        found = {}
        for key, service in self._services.items():
            if self._live(key, TYPE_SRV):
                found[key] = self._instance(key, service.name, service.type, False, subtypes)
        for type_key, service_type in self._types.items():
            for key, spelled in self._pointers(type_key).items():
                if key.endswith("." + type_key):
                    label = label_text(spelled[: -len(type_key) - 1].encode())
                    found[key] = self._instance(key, f"{label}.{service_type}", service_type, True, subtypes)
        return found

    def hosts(self) -> dict[str, Seen]:
        """The hosts that instances lead to, and the expected ones, by `key_of`."""
        names = {key_of(host.name): host.name for host in self._expected}
        offered: dict[str, list[Instance]] = {}
        for key, instance in self.instances().items():
            for server in {record.server.lower(): record.server for record in self._servers(key)}.values():
                names.setdefault(server.lower(), _host_name(server))
                offered.setdefault(server.lower(), []).append(instance)
        return {
            key: Seen(name, self._addresses(key), tuple(offered.get(key, ()))) for key, name in names.items()
        }

    def _note(self, record: DNSRecord, data: object, source: Address, interface: str, now: float) -> None:
        name = record.name.lower(), record.type
        if self._size >= _MAX_RECORDS and data not in self._entries.get(name, ()):
            return
        entries = self._entries.setdefault(name, {})
        if data not in entries:
            entries[data] = _Entry(record, interface=interface)
            self._size += 1
        if record.ttl == 0:  # A goodbye ends the record in every cache, whoever gave it (RFC 6762 10.1).
            entries[data].heard.clear()
            return
        entries[data].heard[source] = now
        if record.unique and record.type != TYPE_PTR:
            for entry in entries.values():
                if now - entry.heard.get(source, now) > _FLUSH_AFTER:
                    del entry.heard[source]

    def _live(self, key: str, record_type: int) -> list[_Entry]:
        return [entry for entry in self._entries.get((key, record_type), {}).values() if entry.heard]

    def _pointers(self, name: str) -> dict[str, str]:
        """Each instance's key, and its name as it was spelled."""
        records = (entry.record for entry in self._live(name, TYPE_PTR))
        return {record.alias.lower(): record.alias for record in records if isinstance(record, DNSPointer)}

    def _servers(self, key: str) -> list[DNSService]:
        return [entry.record for entry in self._live(key, TYPE_SRV) if isinstance(entry.record, DNSService)]

    def _instance(
        self, key: str, name: str, service_type: str, browsed: bool, subtypes: dict[str, set[str]]
    ) -> Instance:
        texts = [entry.record for entry in self._live(key, TYPE_TXT)]
        return Instance(
            name=name,
            type=service_type,
            browsed=browsed,
            subtypes=frozenset(subtypes.get(key, ())),
            targets=tuple((_host_name(record.server), record.port) for record in self._servers(key)),
            txts=tuple(_strings(record.text) for record in texts if isinstance(record, DNSText)),
            sources=frozenset(source for entry in self._live(key, TYPE_SRV) for source in entry.heard),
        )

    def _addresses(self, key: str) -> dict[Address, frozenset[Address]]:
        found = {}
        for entry in (*self._live(key, TYPE_AAAA), *self._live(key, TYPE_A)):
            assert isinstance(entry.record, DNSAddress)
            address = ip_address(entry.record.address)
            if address.version == 6 and address.is_link_local:
                address = ip_address(f"{address}%{entry.interface}")
            found[address] = frozenset(entry.heard)
        return found

    def _wanted_hosts(self, instances: dict[str, Instance]) -> set[str]:
        served = {record.server.lower() for key in instances for record in self._servers(key)}
        return served | {key_of(host.name) for host in self._expected if host.active and host.addresses}

    def _browse(self, name: str, instances: dict[str, Instance]) -> list[bytes]:
        """An instance counts as a known answer only once it has resolved, so that it is sent again if not."""
        query = _query([(name, TYPE_PTR)])
        for entry in self._live(name, TYPE_PTR):
            assert isinstance(entry.record, DNSPointer)
            instance = instances.get(entry.record.alias.lower())
            if instance and instance.resolved and _can_be_written(instance.name):
                query.add_answer_at_time(entry.record, 0)
        packets: list[bytes] = query.packets()
        return packets

    def _questions(self, instances: dict[str, Instance]) -> Iterator[tuple[str, int]]:
        names = {key: service.name for key, service in self._services.items()}
        names.update({key: instance.name for key, instance in instances.items()})
        for key, name in names.items():
            for record_type in (TYPE_SRV, TYPE_TXT):
                if not self._live(key, record_type) and _can_be_written(name):
                    yield name + _LOCAL, record_type

        # Each host is asked for once even if its address is known: another responder may have another.
        wanted = self._wanted_hosts(instances)
        for key, host in self.hosts().items():
            is_answered = host.addresses and not host.lacks_ipv6_answer
            if key in self._asked_hosts and (is_answered or key not in wanted):
                continue
            self._asked_hosts.add(key)
            if _can_be_written(host.name):
                yield host.name + _LOCAL, TYPE_AAAA
                yield host.name + _LOCAL, TYPE_A


def _query(questions: Iterable[tuple[str, int]]) -> DNSOutgoing:
    """None asks for a unicast reply, which would go to whoever has the wildcard address."""
    query = DNSOutgoing(0)
    for name, record_type in questions:
        query.add_question(DNSQuestion(name, record_type, CLASS_IN))
    return query


def _records(packet: bytes) -> list[DNSRecord]:
    """Those of a response."""
    message = DNSIncoming(packet)
    if not (message.valid and message.is_response()):
        return []
    answers: object = message.answers  # A property in early versions, and a method in later ones.
    records = answers() if callable(answers) else answers
    assert isinstance(records, list)
    return [record for record in records if record.class_ == CLASS_IN]


def _data(record: DNSRecord) -> object:
    """What tells a record from others of its name and type. None for one that is of no use."""
    if isinstance(record, DNSPointer) and record.type == TYPE_PTR:
        return record.alias.lower()
    if isinstance(record, DNSService):
        return record.server.lower(), record.port
    if isinstance(record, DNSText):
        return _strings(record.text)
    if isinstance(record, DNSAddress) and len(record.address) == (4 if record.type == TYPE_A else 16):
        return record.address
    return None


def _strings(text: bytes) -> tuple[bytes, ...]:
    with contextlib.suppress(WireError):
        return tuple(filter(None, txt_from_wire(text)))
    return (text,)


def _host_name(server: str) -> str:
    name = server[: -len(_LOCAL)] if server.lower().endswith(_LOCAL) else server
    return ".".join(label_text(label.encode()) for label in name.split("."))


def _can_be_written(name: str) -> bool:
    """python-zeroconf cannot write a label with a dot in it, or one that is not UTF-8."""
    return "\\" not in name and "\ufffd" not in name and "" not in name.split(".")
