"""OpenThread's advertising proxy on the simulated link. `test_stock.py` holds it to a real agent's packets.

It behaves as the build of July 2025, which is the less forgiving: any live record on one of its names makes
it refuse the device or, if it has won the name, give it up.
"""

import math
from ipaddress import ip_address
from types import SimpleNamespace

from otbr_srpl.mdns.packet import Outgoing, Packet, asks_for_unicast
from otbr_srpl.mdns.records import UNIQUE, denial, goodbye
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.wire.codes import CLASS_IN, TYPE_ANY, TYPE_KEY, TYPE_PTR, TYPE_SRV
from otbr_srpl.wire.message import Record
from tests.mdns.simulation import KEY, LINK, probe, response

_PROBES = (0.1, 0.35, 0.6)
_WON = 0.85
_ANNOUNCEMENTS = (_WON, _WON + 1, _WON + 3)


class Stock:
    def __init__(self, world):
        self.world = world
        self.address = ip_address(f"fe80::{len(world.nodes) + 1}")
        self.settings = MdnsSettings()
        self.engine = SimpleNamespace(
            claims=SimpleNamespace(links=(LINK,)), next_wake=self._wake, poll=self._poll
        )
        self.connected = True
        self.sent = []
        self.refused = self.conflicts = 0
        self._devices = {}  # By host name: its records, and when its names are won.
        self._planned = []
        self._actions = []
        self._multicast = {}
        world.nodes.append(self)

    def register(self, sets):
        keys = [Record(data.name, TYPE_KEY, UNIQUE, 4500, KEY) for data in sets[1:]]
        unique = [*(record for data in sets for record in data.records), *keys]
        records = [*unique, *(record for data in sets for record in data.pointers)]
        host, now = sets[0].name, self.world.now
        self._devices[host] = records, now + _WON
        asking = probe([record._replace(rclass=CLASS_IN) for record in unique])
        self._planned += [(now + delay, host, asking) for delay in _PROBES]
        self._planned += [(now + delay, host, response(records)) for delay in _ANNOUNCEMENTS]

    def remove(self, host, says_goodbye=True):
        records, _ = self._devices.pop(host)
        if says_goodbye:
            ended = [goodbye(record) for record in records if record.rtype != TYPE_KEY]
            self._planned += [(self.world.now + delay, None, response(ended)) for delay in (0, 1, 3)]

    def at(self, when, action):
        self._actions.append((when, action))

    def restart(self):
        self._devices.clear()

    def holds(self, host):
        return host in self._devices and self._devices[host][1] <= self.world.now

    def receive(self, data, origin):
        if origin.address == self.address:
            return
        packet = Packet.from_wire(data, origin)
        if packet.message.is_response:
            self._contradicted(
                {record.name for record in packet.records if record.ttl and record.rtype != TYPE_PTR}
            )
            return
        for question in packet.message.questions:
            for host, (records, _) in self._devices.items():
                if self.holds(host) and not (asks_for_unicast(question) or origin.is_legacy):
                    self._answer(host, records, question, is_probe=bool(packet.records))

    def _contradicted(self, names):
        for host, (records, _) in list(self._devices.items()):
            if any(record.name in names for record in records):
                self.conflicts += self.holds(host)
                self.refused += not self.holds(host)
                del self._devices[host]

    def _answer(self, host, records, question, is_probe):
        now = self.world.now
        on_name = [record for record in records if record.name == question.name]
        answers = [record for record in on_name if question.rtype in (record.rtype, TYPE_ANY)]
        if on_name and not answers:
            types = [record.rtype for record in on_name]
            self._planned.append((now, host, response([denial(question.name, types, 4500)])))
        elif answers and (is_probe or now >= self._multicast.get(answers[0], -math.inf) + 1):
            self._multicast[answers[0]] = now
            if question.rtype in (TYPE_PTR, TYPE_SRV):
                answers += [r for r in records if r not in answers and r.rtype not in (TYPE_PTR, TYPE_KEY)]
            self._planned.append((now + 0.1 * (question.rtype == TYPE_PTR), host, response(answers)))

    def _wake(self):
        return min((item[0] for item in (*self._planned, *self._actions)), default=math.inf)

    def _poll(self, now):
        while self._actions and self._actions[0][0] <= now:
            self._actions.pop(0)[1]()
        due = [data for when, host, data in self._planned if when <= now and host in (None, *self._devices)]
        self._planned = [item for item in self._planned if item[0] > now]
        return [Outgoing(LINK, data) for data in due]
