"""The service's one entrance to mDNS: it joins the engine to the sockets, the clock and Avahi."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from ipaddress import IPv4Network
from typing import NamedTuple

from otbr_srpl.mdns import own, report, trace
from otbr_srpl.mdns._copied import CopiedHost
from otbr_srpl.mdns._copying import Copying, CopyListener
from otbr_srpl.mdns.avahi import Avahi
from otbr_srpl.mdns.avahi_config import AvahiConfig
from otbr_srpl.mdns.engine import Engine
from otbr_srpl.mdns.entry import Entry, State
from otbr_srpl.mdns.found import FoundService
from otbr_srpl.mdns.packet import IP_AND_UDP_HEADERS, Link, Origin, Outgoing
from otbr_srpl.mdns.past import OwnPast
from otbr_srpl.mdns.records import RecordSet
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.mdns.sockets import Sockets
from otbr_srpl.mdns.status import Backend, HostStatus, MdnsStatus
from otbr_srpl.system.bounds import TokenBucket
from otbr_srpl.system.lan import Address, Lan
from otbr_srpl.system.netlink import Interface, Prefix
from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.message import Record
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, Name

__all__ = ["FoundService", "Mdns"]

_log = logging.getLogger(__name__)

_REVIEW_INTERVAL = 10.0  # For sockets that could not be opened, and for other programs on our port.
_WITHDRAWAL_WAIT = 4.0  # The service allows five seconds for closing.
_MIN_MTU, _MAX_MTU = 576, 1500  # A neighbour may not take jumbo frames.


class _Network(NamedTuple):
    """Where there may be new neighbours. IPv6 prefixes come and go on one LAN, and do not count."""

    link: Link
    subnet: IPv4Network | None


class Mdns:
    """Whenever Avahi is not serving, whatever the reason, the built-in responder answers in its place."""

    def __init__(self, settings: MdnsSettings, lan: Lan) -> None:
        self.settings = settings
        self._lan = lan
        self._loop = asyncio.get_running_loop()
        self._enabled = settings.backend != "off"
        self._running = False
        self._timer: asyncio.TimerHandle | None = None
        self._own = own.OwnServices(settings)
        self._own_past = OwnPast(None, lambda data: None)
        self._sockets = Sockets(lan, self._receive, settings.max_queued_packets)
        self._avahi = Avahi(self._avahi_keys, self._avahi_records, self._avahi_changed, self._avahi_refused)
        self._avahi_config = AvahiConfig()
        self._avahi_served = False
        self._engine = Engine(settings, self._loop.time(), self._avahi.changed)
        self._engine.claims.on_outcome = self._outcome
        self._engine.claims.is_withdrawing = self._avahi.is_withdrawing
        self._engine.claims.may_linger = self._avahi.may_linger
        self._engine.responder.avahi_lacks_pointers = lambda: self._avahi.catching_up
        self._engine.responder.avahi_lacks_devices = self._avahi_lacks_devices
        self._avahi_is_refilling = False
        self.copying = Copying(self._engine, lan, self._arm)
        self._networks: set[_Network] = set()
        self._hearing = report.Hearing()
        self._neighbour_checks = TokenBucket(1, 4, self._loop.time())
        self._log_lines = TokenBucket(1, 60, self._loop.time())
        self._conflict_listeners: list[Callable[[Name, str], None]] = []
        lan.subscribe(self._follow_lan)

    async def run(self) -> None:
        if not self._enabled:
            await asyncio.Event().wait()
        self._running = True
        try:
            if self._may_use_avahi:
                self._avahi_config = AvahiConfig.read()
            self._follow_lan()
            async with asyncio.TaskGroup() as tasks:
                if self._may_use_avahi:
                    tasks.create_task(self._avahi.run())
                while True:
                    await asyncio.sleep(_REVIEW_INTERVAL)
                    if self._sockets.errors:
                        self._follow_lan()
                    self._review_unicast()
        finally:
            self._stop()

    async def close(self) -> None:
        """Say goodbye to the router's own services. Devices get none: they outlive this router."""
        if self._running:
            with contextlib.suppress(TimeoutError):  # Avahi would answer a goodbye with the records.
                await asyncio.wait_for(self._avahi.withdrawn(), _WITHDRAWAL_WAIT)
            goodbyes = self._engine.close(self._loop.time())  # While it is known what Avahi has confirmed.
            self._avahi.stop()
            for outgoing in goodbyes:
                self._send(outgoing)
            self.copying.close()
        self._stop()

    def _stop(self) -> None:
        self._running = self._enabled = False
        self._sockets.close()
        if self._timer:
            self._timer.cancel()

    def advertise_own(self, service_type: str, instance: str, port: int, txt: Sequence[bytes] | None) -> None:
        """Publish one of the router's own services, or withdraw it if `txt` is None."""
        self._own.set(service_type, instance, port, txt)
        self._publish_own()

    def recall(self, records: Iterable[Record]) -> None:
        """Take `records` for our own from before this start, if a reflector repeats them. See `past`."""
        self._engine.claims.past.add(records, self._loop.time())

    def keep_own_past(self, stored: bytes | None, store: Callable[[bytes], None]) -> None:
        """Have the router's own records recalled at each start. `stored` is what `store` was last given."""
        self._own_past = OwnPast(stored, store)
        self.recall(self._own_past.records)

    def browse(self, service_type: str, callback: Callable[[list[FoundService]], None]) -> None:
        """Call `callback` with all resolved instances, our own included, after each change."""
        self._engine.querier.browse(own.service_type_name(service_type), callback, self._loop.time())
        self._arm()

    def search_again(self, service_type: str) -> None:
        """Ask now for a type that is being browsed."""
        self._engine.querier.search_again(own.service_type_name(service_type), self._loop.time())
        self._arm()

    async def lookup(self, name: Name, rtype: int, timeout: float) -> list[Record]:
        """The link's records of one name and type, soon after the first arrive; none after `timeout`."""
        answered = asyncio.Event()
        querier = self._engine.querier
        lookup = self._enabled and querier.start_lookup(name, rtype, answered.set, self._loop.time())
        if not lookup:
            return []
        self._arm()
        deadline = self._loop.call_later(timeout, answered.set)
        try:
            await answered.wait()
        finally:
            deadline.cancel()
            records = querier.end_lookup(lookup, self._loop.time())
            self._arm()
        return records

    def publish(
        self,
        key: Name,
        checksum: int,
        names: Sequence[tuple[RecordSet, float]],
        *,
        secondhand: bool = False,
        removed_at: float | None = None,
    ) -> None:
        """Advertise a device, or withdraw it if `names` is empty. See `Claims.set`."""
        if self._enabled:
            now = self._loop.time()
            self._engine.claims.set(key, checksum, names, now, secondhand=secondhand, removed_at=removed_at)
            self._arm()

    def renew(self, key: Name, times: Sequence[float]) -> bool:
        """See `Claims.renew`."""
        return not self._enabled or self._engine.claims.renew(key, times)

    def retry_stale(self) -> None:
        """See `Claims.retry_stale`."""
        self._engine.claims.retry_stale(self._loop.time())
        self._arm()

    def set_rank(self, partners: int, ahead: int) -> None:
        """`ahead` of the `partners` that have our devices answer the LAN before we do. See `standby`."""
        table, was_standing_by = self._engine.table, self._engine.table.standing_by
        self._engine.set_rank(partners, ahead)
        if table.standing_by != was_standing_by:
            _log.debug("%s answers the LAN's browses", "a partner" if table.standing_by else "this router")
            self._avahi.review()

    def set_giving_way(self, giving_way: bool) -> None:
        """While the mesh's devices may register with a stock registrar, its probes must go unanswered."""
        if giving_way != self._engine.table.giving_way:
            _log.debug("%s to other registrars", "giving way" if giving_way else "no longer giving way")
            self._engine.set_giving_way(giving_way, self._loop.time())
            self._avahi_is_refilling = not giving_way
            self._avahi.review()
            self._arm()

    def follow_succession(self, is_on_mesh: Callable[[Name], bool], on_moved: Callable[[Name], None]) -> None:
        """`on_moved` gets the key of each device that a stock registrar is heard to have taken."""

        def moved(key: Name) -> None:
            self._loop.call_soon(on_moved, key)

        self._engine.succession.is_on_mesh = is_on_mesh
        self._engine.succession.on_moved = moved

    def set_stalled(self, addresses: frozenset[Address]) -> None:
        """Partners whose service is frozen. Their Avahi goes on answering, with data that grows old."""
        self._engine.set_stalled(addresses)

    def copies(self) -> list[CopiedHost]:
        """The mesh's devices that other routers advertise."""
        return self.copying.hosts()

    def copy_of(self, name: Name) -> CopiedHost | None:
        """`name` lies under `.local.` or `default.service.arpa.`."""
        if name.is_under(DEFAULT_SERVICE_ARPA):
            name = name.rebase(DEFAULT_SERVICE_ARPA, LOCAL)
        return self.copying.host(name)

    def subscribe_copies(self, listener: CopyListener) -> None:
        """Call `listener` with a copy before and after each change but of its times, and the cause."""
        self.copying.subscribe(listener)

    def subscribe_conflicts(self, listener: Callable[[Name, str], None]) -> None:
        """Call `listener` with a device's key and a sentence when a conflict over a name begins or ends."""
        self._conflict_listeners.append(listener)

    def host_status(self, key: Name) -> HostStatus:
        if self.settings.backend == "off":
            return report.host_off()
        claim = self._engine.claims.by_key.get(key)
        return report.host(claim, self._engine.table, self._link_problem(), self._backend == "avahi")

    def status(self) -> MdnsStatus:
        claims = report.summary(self._engine.claims.by_key.values())
        names = {interface.index: interface.name for interface in self._lan.interfaces}
        status: MdnsStatus = {
            "backend": self._backend,
            "answering": None,
            "problem": None,
            "interfaces": sorted({names[k.interface] for k in self._sockets.links if k.interface in names}),
            "warnings": [],
            "hears_others": self._hearing.heard,
            "unicast_queries": self._sockets.takes_unicast,
            "dropped_queries": self._engine.responder.dropped,
            "hosts": claims["hosts"],
            "conflicts": claims["conflicts"],
            "avahi": None,
            "copies": self.copying.counts(),
        }
        if self._backend != "off":
            delegates = self._engine.responder.delegated and not self._engine.table.giving_way
            status["answering"] = "avahi" if delegates else "builtin"
            status["problem"] = (
                self._link_problem()
                or self._avahi_problem()
                or report.conflict_problem(claims)
                or self._hearing.problem(self._loop.time())
            )
        if self._avahi.present:
            status["warnings"] += self._avahi_config.problems()
        if self._backend == "avahi":
            status["warnings"] += report.size_warnings(claims["hosts"]["advertised"])
            status["avahi"] = self._avahi.counts()
        return status

    @property
    def _may_use_avahi(self) -> bool:
        return self.settings.backend in ("auto", "avahi")

    @property
    def _backend(self) -> Backend:
        if self.settings.backend == "auto":
            return "avahi" if self._avahi.present and not self._avahi.problem else "builtin"
        return self.settings.backend

    def _link_problem(self) -> Problem | None:
        if not self._running:
            return None
        return report.link_problem(self._lan, self._sockets.links, self._sockets.errors)

    def _avahi_problem(self) -> Problem | None:
        if self._avahi.problem and self.settings.backend == "avahi":
            return Problem(
                f"{self._avahi.problem}, so the built-in responder answers for now",
                "check `systemctl status avahi-daemon` and its settings, or use --mdns auto",
            )
        return None

    def _follow_lan(self) -> None:
        if not self._running:
            return
        networks = {
            _network(interface, prefix)
            for interface in self._lan.interfaces
            for prefix in interface.addresses
        }
        self._sockets.open(sorted({network.link for network in networks}))
        links, now = self._sockets.links, self._loop.time()
        networks = {network for network in networks if network.link in links}
        has_new_network = not networks <= self._networks
        self._networks = networks
        self._engine.set_links(links, has_new_network, now)
        self._hearing.set_listening(any(not i.loopback for i in self._lan.interfaces) and bool(links), now)
        self._avahi.set_interfaces({link.interface for link in links})
        self._delegate()
        self._publish_own()

    def _publish_own(self) -> None:
        if self._enabled:
            now = self._loop.time()
            names = [(data, now) for data in self._own.names(self._lan.interfaces)]
            self._own_past.add(record for data, _ in names for record in data.records)
            self._engine.claims.set(own.KEY, None, names, now)
            self._arm()

    def _delegate(self) -> None:
        names = {i.index: i.name for i in self._lan.interfaces if not i.loopback}
        self._engine.responder.delegated = frozenset(
            link
            for link in self._sockets.links
            if self._avahi.serving
            and link.interface in names
            and self._avahi_config.serves(names[link.interface], link.version)
        )
        self._review_unicast()

    def _review_unicast(self) -> None:
        self._sockets.take_unicast(self._running and self._backend == "builtin" and bool(self._sockets.links))

    def _receive(self, data: bytes, origin: Origin) -> None:
        now = self._loop.time()
        local = self._lan.is_own(origin.address)
        echo = local and self._engine.is_echo(data, origin)
        if not local and not origin.sent_to:
            self._hearing.heard = True
            self.copying.note_traffic(now)
        elif not echo and self._sockets.takes_unicast and self._neighbour_checks.take(now):
            self._loop.call_soon(self._review_unicast)  # Another responder may have started here.
        self._engine.receive(data, origin, now, echo)
        self._arm()

    def _arm(self) -> None:
        wake = self._engine.next_wake()
        if self._running and wake < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake, self._poll)

    def _poll(self) -> None:
        self._timer = None
        for outgoing in self._engine.poll(self._loop.time()):
            self._send(outgoing)
        self._arm()

    def _send(self, outgoing: Outgoing) -> None:
        _log.debug("%s", trace.Sent(outgoing))
        self._sockets.send(outgoing)

    def _outcome(self, entry: Entry) -> None:
        if entry.claim.checksum is None:
            if entry.state is State.CONFLICT:
                self._own.rename(entry.data.name)
                pause = self._engine.claims.conflict_pace.pause(self._loop.time())
                self._loop.call_later(pause, self._publish_own)
        elif line := report.outcome(entry):
            level, text = line
            if self._log_lines.take(self._loop.time()):
                _log.log(level, "%s", text)
            if entry.state is not State.STALE:
                for listener in self._conflict_listeners:
                    listener(entry.claim.key, text)

    def _avahi_lacks_devices(self) -> bool:
        self._avahi_is_refilling &= self._avahi.catching_up
        return self._avahi_is_refilling

    def _avahi_keys(self) -> list[Name]:
        return [*self._engine.claims.by_key, *self._engine.table.service_types()]

    def _avahi_records(self, key: Name) -> list[Record]:
        table, claim = self._engine.table, self._engine.claims.by_key.get(key)
        answers = [a for e in (claim.entries if claim else ()) if e.published for a in table.answers_of(e)]
        if kind := table.service_type(key):
            answers.append(kind)
        return [record for answer in answers if table.is_avahis(answer) for record in answer.records]

    def _avahi_refused(self, record: Record) -> None:
        if answer := self._engine.table.holding(record):
            answer.for_avahi = False

    def _avahi_changed(self) -> None:
        if self._avahi.serving:
            self._avahi_config = AvahiConfig.read()
            _log.info("Avahi answers for the devices on the LAN")
        elif self._avahi.problem and (self._avahi_served or self._avahi.present or self._avahi_problem()):
            _log.warning("%s; the built-in responder answers meanwhile", self._avahi.problem)
        self._avahi_served = self._avahi.serving
        self._delegate()


def _network(interface: Interface, prefix: Prefix) -> _Network:
    payload = min(max(interface.mtu, _MIN_MTU), _MAX_MTU) - IP_AND_UDP_HEADERS
    link = Link(interface.index, prefix.version, payload)
    return _Network(link, prefix.network if prefix.version == 4 else None)
