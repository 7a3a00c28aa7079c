"""The discovery proxy (RFC 8766): what the LAN's mDNS knows, under the names that Thread devices ask for."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from ipaddress import ip_address

from otbr_srpl.query.answer import matching, move_records
from otbr_srpl.query.zone import is_routable
from otbr_srpl.wire.codes import CLASS_IN, TYPE_A, TYPE_AAAA, TYPE_ANY, TYPE_PTR, TYPE_SRV, TYPE_TXT
from otbr_srpl.wire.message import Question, Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, Name
from otbr_srpl.wire.rdata import Srv

MdnsLookup = Callable[[Name, int, float], Awaitable[list[Record]]]

_TYPES = (TYPE_PTR, TYPE_SRV, TYPE_TXT, TYPE_AAAA, TYPE_A)
_MAX_TTL = 10  # 5.5.1: a unicast client hears no goodbye.
_DETAIL_TIMEOUT = 0.5
_DETAILED_INSTANCES = 6  # No more fit in one answer with their SRV, TXT and addresses.


class LanSearch:
    """The records found on the LAN for one query."""

    def __init__(self, lookup: MdnsLookup, known: Callable[[Name], bool]) -> None:
        self._lookup = lookup
        self._known = known  # Names that the registry answers for; the LAN only has copies of those.
        self._found: dict[Name, dict[tuple[int, bytes], Record]] = {}

    def records(self, name: Name) -> list[Record]:
        return list(self._found.get(name, {}).values())

    async def ask(self, questions: Iterable[Question], timeout: float) -> None:
        """Look for the answers, and then briefly for what a client would ask next (RFC 6763 12)."""
        wanted = [(q.name, t) for q in questions for t in _TYPES if q.rtype in (t, TYPE_ANY)]
        answers = await self._gather(wanted, timeout)
        instances = [Name(record.rdata) for record in matching(answers, TYPE_PTR)]
        unknown = [name for name in instances if not self._known(name) and not name.first.startswith(b"_")]
        wanted = [(name, rtype) for name in unknown[:_DETAILED_INSTANCES] for rtype in (TYPE_SRV, TYPE_TXT)]
        answers += await self._gather(wanted, _DETAIL_TIMEOUT)
        hosts = {Srv.from_wire(record.rdata).target for record in matching(answers, TYPE_SRV)}
        await self._gather([(host, TYPE_AAAA) for host in hosts if not self._known(host)], _DETAIL_TIMEOUT)

    async def _gather(self, wanted: list[tuple[Name, int]], timeout: float) -> list[Record]:
        lookups = (self._lookup(name.rebase(DEFAULT_SERVICE_ARPA, LOCAL), t, timeout) for name, t in wanted)
        heard = [record for records in await asyncio.gather(*lookups) for record in records]
        usable = []
        for name, rtype, _, ttl, rdata in move_records(matching(heard, *_TYPES), LOCAL, DEFAULT_SERVICE_ARPA):
            if rtype in (TYPE_A, TYPE_AAAA) and not _is_usable_address(rtype, rdata):
                continue
            record = Record(name, rtype, CLASS_IN, min(ttl, _MAX_TTL), rdata)
            self._found.setdefault(name, {})[rtype, rdata] = record
            usable.append(record)
        return usable


def _is_usable_address(rtype: int, rdata: bytes) -> bool:
    """5.5.2: an address that only works on the LAN's own link is of no use on the mesh."""
    if len(rdata) != (4 if rtype == TYPE_A else 16):
        return False
    address = ip_address(rdata)
    return is_routable(address) and not address.is_loopback
