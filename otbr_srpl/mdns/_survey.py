"""What to ask the LAN so as to hear of the devices that were announced before we listened.

Only the types that Thread devices are known to use are browsed, and those that their routers list. Browsing
every type would wake every host on the LAN.
"""

from __future__ import annotations

import math
import re

from otbr_srpl.mdns._copies import SURVEY_INTERVAL, Copies
from otbr_srpl.mdns.packet import Packet
from otbr_srpl.mdns.records import SERVICE_TYPES, is_text
from otbr_srpl.wire.codes import TYPE_KEY, TYPE_PTR
from otbr_srpl.wire.message import Question
from otbr_srpl.wire.name import LOCAL, Name

_MATTER = LOCAL.child(b"_matter", b"_tcp")
_USUAL_TYPES = (_MATTER, LOCAL.child(b"_matterc", b"_udp"), LOCAL.child(b"_hap", b"_udp"))
_ROUTERS_OWN_TYPES = (b"_meshcop", b"_meshcop-e", b"_trel", b"_srpl-tls")
_OPERATIONAL = re.compile(rb"([0-9A-Fa-f]{16})-[0-9A-Fa-f]{16}")
_PAUSES = (1.5, 3.0, 60.0)  # After the first browses. One may be lost, and the next learns of more types.
_GATHER = 0.5
_FOLLOW_UPS = 2  # An instance leads to its host, and that to its addresses.
_MAX_TYPES = 32
_MAX_QUESTIONS = 256


class Survey:
    def __init__(self, copies: Copies) -> None:
        self.due = math.inf
        self._copies = copies
        self._listed: dict[Name, None] = {}  # By the routers that have devices.
        self._browses = 0
        self._browsed = -math.inf
        self._follow_ups = 0

    def restart(self, now: float) -> None:
        self._browses = self._follow_ups = 0
        self.due = max(now, self._browsed + _PAUSES[0])

    def hear(self, packet: Packet) -> None:
        listed = [Name(r.rdata) for r in packet.records if r.name == SERVICE_TYPES and r.rtype == TYPE_PTR]
        if listed and any(copy.router == packet.origin.address for copy in self._copies):
            for kind in listed:
                if len(self._listed) < _MAX_TYPES and kind.first.lower() not in _ROUTERS_OWN_TYPES:
                    self._listed[kind] = None

    def questions(self, now: float) -> list[Question]:
        """Call at `due`."""
        if self._follow_ups:
            self._follow_ups -= 1
            questions = self._missing()
        else:
            self._browses += 1
            self._browsed, self._follow_ups = now, _FOLLOW_UPS
            questions = [Question(name, TYPE_PTR) for name in (SERVICE_TYPES, *self._types())]
        pause = _PAUSES[self._browses - 1] if self._browses <= len(_PAUSES) else SURVEY_INTERVAL
        self.due = now + _GATHER if self._follow_ups else self._browsed + pause
        return [question for question in dict.fromkeys(questions) if is_text(question.name)][:_MAX_QUESTIONS]

    def _types(self) -> list[Name]:
        copied = [owner.name.parent for copy in self._copies for owner in copy.instances.values()]
        return list(dict.fromkeys([*_USUAL_TYPES, *copied, *self._listed]))

    def _missing(self) -> list[Question]:
        types = self._types()
        questions = [Question(*each) for each in self._copies.incomplete(self._browsed, types)]
        for copy in self._copies:
            if TYPE_KEY not in copy.host.rrsets and not self._follow_ups:
                questions.append(Question(copy.host.name, TYPE_KEY))
            for owner in copy.instances.values():  # A Matter controller browses for its own fabric's subtype.
                operational = _OPERATIONAL.fullmatch(owner.name.first)
                if operational and owner.name.parent == _MATTER and not owner.pointers:
                    questions.append(Question(_MATTER.child(b"_I" + operational[1], b"_sub"), TYPE_PTR))
        return questions
