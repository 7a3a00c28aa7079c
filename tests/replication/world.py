"""Routers made of the real protocol cores, on a virtual clock and a LAN that can be cut.

Only the adapters are played here: TLS connections with TCP's timers, DNS-SD and the disk.
"""

import heapq
import itertools
from collections import deque
from ipaddress import IPv6Address
from random import Random

from otbr_srpl.replication import report
from otbr_srpl.replication._handshake import mesh_key
from otbr_srpl.replication._hearsay import Hearsay
from otbr_srpl.replication._trust import Trust
from otbr_srpl.replication.channel import Ending
from otbr_srpl.replication.connections import PROBE_INTERVAL, SILENCE_TIMEOUT
from otbr_srpl.replication.directory import Sighting
from otbr_srpl.replication.hello import Local
from otbr_srpl.replication.naming import Naming
from otbr_srpl.replication.node import Close, Node, Send
from otbr_srpl.replication.partner import CONNECT_TIMEOUT, Endpoint
from otbr_srpl.replication.replica import Replica
from otbr_srpl.replication.secret import Secret
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.replication.shared import Date, SharedValues
from otbr_srpl.srp.claim_format import claim_from_wire, claim_to_wire
from otbr_srpl.srp.registrar import Registrar
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.request import read_answer
from otbr_srpl.srp.resume import Moment, in_doubt, resume
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.srp.timeline import Timeline
from tests.srp.bench import name

PORT = 853
HOME = b"Home", bytes.fromhex("dead00beef00cafe")
NO_KEY = b""
FIRST_RETRANSMISSION = 0.2  # Linux's; each later one waits twice as long.
SYN_INTERVAL = 1.0  # Likewise.
MDNS_TTL = 120.0
UNHURRIED = 0.05  # As in the store: how long a partner's changes may stay off the disk.


class World:
    def __init__(self, seed=0, delay=(0.001, 0.003)):
        self.random = Random(seed)
        self.delay = delay
        self.now = 0.0
        self.routers = []
        self.ends = []
        self.messages = []  # (Sender, bytes), if `recording`.
        self.recording = False
        self.silence_timeout = SILENCE_TIMEOUT
        self._events = []
        self._last_cut = None
        self._order = itertools.count()

    def router(self, **options):
        self.routers.append(Router(self, len(self.routers) + 1, **options))
        self.routers[-1].start()
        return self.routers[-1]

    def group(self, count, **options):
        """Routers that are in routine operation with one another."""
        routers = [self.router(**options) for _ in range(count)]
        self.settle()
        return routers

    def after(self, delay, function, *arguments):
        heapq.heappush(self._events, (self.now + max(delay, 0), next(self._order), function, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, function, arguments = heapq.heappop(self._events)
            function(*arguments)
        self.now = end

    def settle(self):
        """Run until every router is synchronised with all that it can reach, and has nothing to send."""
        steady = 0
        for _ in range(300):
            self.run(1)
            steady = steady + 1 if all(router.is_settled for router in self.routers if router.node) else 0
            if steady == 4:
                return
        raise AssertionError(f"no rest: {[router.status() for router in self.routers if router.node]}")

    def cut(self, *routers, quietly=False):
        """Part `routers` from the rest. With none, heal. `quietly`: no browse finds out."""
        for router in self.routers:
            router.side = router in routers
        for end in self.ends:
            end.watch()
        if not quietly:
            self.spread_adverts()
        self.after(MDNS_TTL, self._expire_adverts, self.now)
        self._last_cut = self.now

    def _expire_adverts(self, cut):
        for router in self.routers if cut == self._last_cut else ():
            router.browse(expire=True)

    def spread_adverts(self):
        for router in self.routers:
            self.after(self.random.uniform(0.1, 1.5), router.browse)

    def latency(self):
        return self.random.uniform(*self.delay)


class End:
    """One end of a TCP connection. Across a cut, what it sends waits for a retransmission."""

    def __init__(self, router):
        self.router, self.world = router, router.world
        self.session = self.peer = None
        self.queue = deque()  # None stands for the close.
        self._moving = self._watching = False
        self._unanswered_since = None
        self.world.ends.append(self)

    @property
    def is_open(self):
        return self.router.ends.get(self.session) is self

    @property
    def is_cut(self):
        return self.router.side != self.peer.router.side or not (self.peer.router.node or self.peer.queue)

    @property
    def is_held_up(self):
        return bool(self.queue) and self.peer.is_open and (self.is_cut or self._unanswered_since is not None)

    def send(self, message):
        self.queue.append(message)
        self._move()

    def watch(self):
        """Keepalive probes, which are played only while something may be amiss."""
        if self.is_open and not self._watching:
            self._watching = True
            self.world.after(PROBE_INTERVAL, self._probe, self.world.now)

    def _probe(self, answered):
        if not self.is_open:
            return
        if self.queue:  # Retransmissions take their place.
            self.world.after(PROBE_INTERVAL, self._probe, answered)
        elif not self.is_cut:
            self._watching = False
            if not (self.peer.is_open or self.peer.queue):
                self._fail(Ending("the connection was closed"))
        elif self.world.now >= answered + self.world.silence_timeout:
            self._fail(Ending("it fell silent", silent=True))
        else:
            self.world.after(PROBE_INTERVAL, self._probe, answered)

    def _fail(self, ending):
        self.queue.clear()
        if self.is_open:
            self.session.end(ending)
            self.router.poll()
            self.queue.clear()  # The kernel has dropped the connection, and sends no close.

    def _move(self, delay=None):
        if self.queue and not self._moving:
            self._moving = True
            self.world.after(delay or self.world.latency(), self._deliver)

    def _deliver(self):
        self._moving = False
        if not self.queue:
            return
        if self.is_cut:
            self._retransmit()
            return
        self._unanswered_since, far = None, self.peer
        if far.router.stalled:  # Its kernel acknowledges, and it reads nothing.
            self._move(1.0)
            return
        message = self.queue.popleft()
        if far.is_open:
            if message is None:
                far.session.end(Ending("the connection was closed", by_partner=True))
            else:
                far.session.receive(message, far.router.now)
            far.router.poll()
        elif not far.queue:
            self._fail(Ending("the connection was closed"))  # A reset.
        self._move()

    def _retransmit(self):
        if self._unanswered_since is None:
            self._unanswered_since = self.world.now
        waited = self.world.now - self._unanswered_since
        left = self.world.silence_timeout - waited
        self._moving = True
        if waited + FIRST_RETRANSMISSION < left:
            self.world.after(waited + FIRST_RETRANSMISSION, self._deliver)
        else:
            self.world.after(left, self._fail, Ending("it fell silent", silent=True))


class Disk:
    def __init__(self):
        self.rows, self.settings, self.checkpoint = {}, {}, None

    def get(self, key):
        return self.settings.get(key)

    def set(self, key, value):
        self.settings[key] = value


class Router:
    """`clock_error` is how wrong its time of day is while it believes it; None: it does not.

    `key` is the network key, or `NO_KEY`. Without either it knows nothing of trust, like a released version.
    """

    def __init__(self, world, number, network=HOME, srp=None, name=None, key=None, **settings):
        self.world, self.name, self.network = world, name or f"router{number}", network
        self.addresses = [IPv6Address(f"fd77::{number}")]
        self.dead_addresses = []  # Advertised, but nothing answers there.
        self.settings, self.srp = ReplicationSettings(**settings), SrpSettings(**srp or {})
        self.disk, self.node, self.ends = Disk(), None, {}
        self.side = self.stalled = False
        self.clock_error = 0.0
        self.txt = None
        self.key, self.moves, self.upgraded = key, 0, False
        self._boots, self._booted_at = 0, world.now - 10
        self._sightings, self._dirty, self._timer = {}, {}, None

    def __repr__(self):
        return self.name

    @property
    def now(self):
        return self.world.now - self._booted_at

    @property
    def is_settled(self):
        node = self.node
        reachable = [each for each in self.world.routers if each.node and each.side == self.side]
        datasets = {each.node.local.state.dataset_id for each in reachable}
        working = [
            s for s in node.synchronised if self.ends[s].peer in self.ends[s].peer.router.ends.values()
        ]
        return (
            len(datasets) == 1
            and not node.local.starting
            and len(node.sessions) == len(working) == len(reachable) - 1
            and not any(s.exchange.backlog or s.exchange.deadline for s in working)
        )

    def start(self):
        random, disk = Random(self.world.random.getrandbits(64)), self.disk
        self.registry = registry = Registry(self.srp, Timeline(random.getrandbits(64) | 1))
        self._checkpoint = first = resume(disk.checkpoint, self._moment(), registry.timeline)
        for boot, written, data in disk.rows.values():
            claim = claim_from_wire(data, min(written - first.base, self.now))
            registry.merge(claim if boot == first.boot else in_doubt(claim), self.now, "restored")
        registry.subscribe_claims(self._changed)
        self.registrar = Registrar(registry, self.srp, self._wall_clock)
        naming = Naming(self.settings, disk)
        secret = self.settings.secret and Secret(self.settings.secret.encode())
        replica = Replica(registry, self.registrar.policy, self._wall_clock)
        self.shared = SharedValues(disk, lambda: registry.timeline.stamp(self.now).time, self._date)
        local = Local(
            self.settings, replica, random, secret, PORT, naming.scope, name=self.name, shared=self.shared
        )
        if self.key is not None:
            local.trust = Trust(disk, random, bool(secret), self.upgraded)
            local.trust.mesh_key = mesh_key(self.key) if self.key else None
            local.trust.moves, local.hearsay = self.moves, Hearsay(replica, disk)
        self.node = Node(local, naming, disk, self.addresses.__contains__, lambda: None)
        self.node.on_twin = self._give_up_identity
        if self.network:
            self.node.set_network(*self.network, self.now)
        self.node.start(self.now)
        self._sightings, self._timer = {}, None
        self._commit()
        self.world.after(random.uniform(0.1, 1.5), self.browse)
        self.poll()

    def stop(self):
        self.node.stop()
        self.poll()
        self._commit()
        self.node = None

    def kill(self):
        """The kernel closes its connections. Its advertisement stays in the caches."""
        for end in self.ends.values():
            end.send(None)
        self.node, self.ends, self._dirty = None, {}, {}

    def cut_power(self):
        for end in self.ends.values():
            end.queue.clear()
            end.peer.watch()
        self.node, self.ends, self._dirty = None, {}, {}
        self._boots, self._booted_at = self._boots + 1, self.world.now

    def step_clock(self, error):
        self.clock_error = error
        self._commit()  # The store's next checkpoint.

    def send(self, wire):
        """A device's update. Returns the RCODE."""
        rcode = read_answer(self.registrar.handle(wire, "a device", self.now).reply).rcode
        self._commit()
        self.poll()
        return rcode

    def forget(self, label):
        known = self.registry.forget(name(label), self.now)
        self._commit()
        self.poll()
        return known

    def share(self, key, value):
        self.shared.set(key, value)
        self.poll()

    def host(self, label):
        self.registry.expire(self.now)
        return self.registry.hosts.get(name(label))

    def table(self):
        """For each held name: the key's ID, the addresses, and each instance's TXT data."""
        self.registry.expire(self.now)
        return {
            host.name.first.decode(): (
                host.key.checksum,
                [str(address) for address in host.addresses],
                {each.description.name.first.decode(): each.description.txt for each in host.services},
            )
            for host in self.registry.hosts.values()
        }

    def status(self):
        return report.status(self.node)

    def browse(self, expire=False):
        if not self.node:
            return
        for other in self.world.routers:
            if expire:
                if other.side != self.side:
                    self._sightings.pop(other, None)
            elif other.side == self.side and other.txt:
                txt = {key.decode(): value for key, _, value in (s.partition(b"=") for s in other.txt)}
                endpoints = tuple(Endpoint(each, PORT) for each in other.dead_addresses + other.addresses)
                self._sightings[other] = Sighting(other.name, txt, endpoints)
            elif other.side == self.side:
                self._sightings.pop(other, None)
        self.node.discovered(self._sightings.values(), self.now)
        self.poll()

    def poll(self):
        node, world = self.node, self.world
        for action in node.poll(self.now):
            if isinstance(action, Send):
                for message in action.messages:
                    self.ends[action.session].send(message)
                    if world.recording:
                        world.messages.append((self, message))
            elif isinstance(action, Close):
                end = self.ends.pop(action.session)
                if not action.graceful:
                    end.queue.clear()
                end.send(None)
            else:
                world.after(2 * world.latency(), self._dial, node, action)
        if node.deadline is not None and (self._timer is None or node.deadline < self._timer):
            self._timer = node.deadline
            world.after(node.deadline - self.now + 1e-6, self._time_is_up, node, node.deadline)
        if (txt := node.advert and node.advert.to_txt(self.settings.apple)) != self.txt:
            self.txt = txt
            world.spread_adverts()

    def binding(self):
        return self.name.encode()

    def _give_up_identity(self, twin):
        self.name = self.node.local.name = f"{self.name[:-6]}{self.world.random.getrandbits(24):06x}"
        self.node.local.trust.draw_key()

    def _time_is_up(self, node, deadline):
        if node is self.node and deadline == self._timer:
            self._timer = None
            self.poll()

    def _dial(self, node, dial, waited=0.0):
        if node is not self.node:
            return
        server = next((each for each in self.world.routers if dial.endpoint.address in each.addresses), None)
        if not (server and server.node and server.side == self.side):
            retry = 2 * waited + SYN_INTERVAL
            if retry < dial.timeout:
                self.world.after(retry - waited, self._dial, node, dial, retry)
            else:
                self.world.after(dial.timeout - waited, self._give_up, node, dial, True)
            return
        if server.stalled:
            self.world.after(CONNECT_TIMEOUT, self._give_up, node, dial, False)
            return
        if session := node.connected(dial, server.binding(), self.now):
            near, far = End(self), End(server)
            near.peer, far.peer, near.session, self.ends[session] = far, near, session, near
            if accepted := server.node.accepted(self.addresses[0], server.name.encode(), server.now):
                far.session, server.ends[accepted] = accepted, far
        self.poll()

    def _give_up(self, node, dial, silent):
        if node is self.node:
            node.dial_failed(dial, "it does not answer", self.now, silent)
            self.poll()

    def _wall_clock(self):
        return None if self.clock_error is None else 1.8e9 + self.world.now + self.clock_error

    def _date(self):
        wall = self._wall_clock()
        return Date(self.registry.timeline.epoch, round((wall or 0) * 1e6), wall is not None)

    def _moment(self):
        return Moment(f"{self.name} {self._boots}", self.now, self._wall_clock())

    def _changed(self, host, key, claim, _):
        if not self._dirty:
            self.world.after(UNHURRIED, self._commit)
        self._dirty[host.key, key.identity] = claim

    def _commit(self):
        if not self.node:
            return
        self.disk.checkpoint = point = self._checkpoint.at(self._moment(), self.registry.timeline)
        for key, claim in self._dirty.items():
            if claim:
                self.disk.rows[key] = point.boot, self.now + point.base, claim_to_wire(claim, self.now)
            else:
                self.disk.rows.pop(key, None)
        self._dirty = {}
