"""A registrar without sockets, and updates made record by record."""

import json
from pathlib import Path

from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.registrar import Registrar
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.request import read_answer
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.sig0 import sign
from otbr_srpl.wire.codes import OPCODE_UPDATE, TYPE_SOA
from otbr_srpl.wire.message import Question
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA as ZONE
from otbr_srpl.wire.name import ROOT, Name
from otbr_srpl.wire.rdata import opt_record
from otbr_srpl.wire.writer import Section, Writer

KEY = PrivateKey.generate()


def name(text):
    return Name.from_text(text).rebase(ROOT, ZONE)


def scenarios(file):
    return json.loads((Path(__file__).parents[1] / "data" / file).read_text())["scenarios"]


def lease_option(*leases, ttl=0):
    return opt_record(1232, [(2, b"".join(lease.to_bytes(4) for lease in leases))], ttl)


def raw_update(records, additionals=None, prerequisites=(), zones=None, key=KEY, **times):
    writer = Writer(0x1234, OPCODE_UPDATE << 11)
    for zone in [Question(ZONE, TYPE_SOA)] if zones is None else zones:
        writer.add_question(zone)
    writer.add_all(Section.ANSWER, prerequisites)
    writer.add_all(Section.AUTHORITY, records)
    writer.add_all(Section.ADDITIONAL, [lease_option(7200, 86400)] if additionals is None else additionals)
    return sign(writer.to_wire(), key, name("lamp"), **times) if key else writer.to_wire()


class Bench:
    def __init__(self, **settings):
        self.now = 1000.0
        self.wall_time = None
        self.settings = SrpSettings(**settings)
        self.registry = Registry(self.settings)
        self.registrar = Registrar(self.registry, self.settings, lambda: self.wall_time)
        self.changes = []
        self.registry.subscribe(self.changes.append)
        self.error = None

    def send(self, wire):
        self.advance(1)
        outcome = self.registrar.handle(wire, "fd00::1 (udp)", self.now)
        self.error = outcome.error
        assert outcome.reply[:2] == wire[:2]
        return read_answer(outcome.reply)

    def accept(self, wire):
        answer = self.send(wire)
        assert answer.rcode == 0, self.error
        return answer

    def refuse(self, wire, rcode, rule):
        self.advance(1)
        before = len(self.changes)
        self.now -= 1
        assert self.send(wire).rcode == rcode, self.error
        assert rule in self.error.rule
        assert len(self.changes) == before

    def advance(self, seconds):
        self.now += seconds
        self.registry.expire(self.now)

    def host(self, text):
        return self.registry.hosts.get(name(text))

    def instances(self, text):
        return {service.description.name.first.decode() for service in self.host(text).services}
