"""The link beside otbr-agent.

One loop looks at the agent (see `watch`) and, only if something is amiss, sets it right over the command
line. Nothing signals a change of Network Data, so the loop looks every few seconds, and more often while a
change is on its way.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.link import (
    Datagram,
    FoundNetwork,
    Link,
    LinkError,
    LinkListener,
    LinkState,
    Progress,
    ServiceEntry,
)
from otbr_srpl.thread.netdata import NetworkData, NetworkDataError, locator
from otbr_srpl.thread.otbr import joining
from otbr_srpl.thread.otbr._reconciler import Reconciler, active_dataset
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli, CommandError, has_guest, session
from otbr_srpl.thread.otbr.firewall import PortCheck
from otbr_srpl.thread.otbr.readers import NcpMode, on_network, parse_dataset
from otbr_srpl.thread.otbr.udp import MeshSocket, is_local
from otbr_srpl.thread.otbr.watch import Watch, detached
from otbr_srpl.thread.policy import port_for
from otbr_srpl.thread.registrars import endpoint_of, find_registrars, pick, reached
from otbr_srpl.thread.settings import ThreadSettings

IDLE_INTERVAL = 5.0
BUSY_INTERVAL = 0.25
BUSY_TIME = 5.0  # How long after a change to look more often.
FIRST_RETRY, LAST_RETRY = 1.0, 60.0
WITHDRAW_TIMEOUT = 3.0
DEAF_TIME = 10.0  # How long the address that clients are sent to may be missing from the interface.
DEAF_RETRY = 600.0  # The first time, starting over at once may be enough.

_log = logging.getLogger(__name__)


class OtbrLink(Link):
    def __init__(self, settings: ThreadSettings, state_dir: Path, listener: LinkListener) -> None:
        self.kind = "otbr"
        self.device = settings.agent_interface
        self.state = LinkState(holds_dns_port=True, problem=Problem("otbr-agent has not answered yet"))
        self._settings = settings
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._watch = Watch(settings, self._hurry)
        self.reconciler = Reconciler(settings, state_dir)
        self._turn = asyncio.Lock()  # Our own sessions must not displace one another.
        self._skipped = False  # The loop found the turn taken.
        self._wake = asyncio.Event()
        self._job: asyncio.Task[object] | None = None
        self._edition = 0  # Goes up when a job has changed the agent.
        self._busy_until = 0.0
        self._insist = False  # The next look is worth displacing `ot-ctl` for.

        self._seen = self.state  # As the agent has it, without troubles of ours.
        self._blind = True  # The agent's state cannot be read.
        self._in_ncp_mode = False
        self._wanted: tuple[ServiceEntry, ...] = ()
        self._registrar_off = False  # Also while nothing is wanted.
        self._applied: tuple[int, tuple[ServiceEntry, ...], bool] | None = None  # To which agent, and what.
        self._retry_at, self._retry_delay = 0.0, FIRST_RETRY
        self._trouble: str | None = None
        self._refusal = -math.inf, ""  # Until when to publish nothing after the agent refused, and why.

        self._socket: MeshSocket | None = None
        self._check: PortCheck | None = None
        self._named_port: tuple[ServiceEntry, int] | None = None  # Beside which first entry, and the port.
        self._deaf_since: float | None = None
        self._deaf_until = -math.inf

    @property
    def generation(self) -> int:
        """Goes up when the agent has restarted, before the listener hears of its state."""
        return self._watch.generation

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch.run())
                tasks.create_task(self._follow())
        finally:
            self._listen(None)

    @contextlib.asynccontextmanager
    async def cli(self) -> AsyncIterator[Cli]:
        """A session with the agent, once none of ours is open. It displaces `ot-ctl`: keep it short."""
        try:
            async with self._turn, session(self._settings) as cli:
                yield cli
        finally:
            if self._skipped:
                self._wake.set()

    @property
    def has_guest(self) -> bool:
        """Someone else, such as `ot-ctl`, is on the agent's command line."""
        return not self._turn.locked() and has_guest(self._settings)

    def look_soon(self) -> None:
        """Read the agent's state at once, and often for the next few seconds."""
        self._insist = True
        self._hurry()

    async def active_dataset(self) -> bytes | None:
        """The agent's active operational dataset, as TLVs. Raises `LinkError` if it cannot be asked."""
        async with self.cli() as cli:
            text = await active_dataset(cli)
        return bytes.fromhex(text) if text else None

    async def is_alone(self) -> bool:
        async with self.cli() as cli:
            # A child's parent is not in that list.
            return await cli.value("state") != "child" and not (await cli.value("neighbor list")).strip()

    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        self._wanted = entries
        self._hurry()

    def keep_registrar_off(self, wanted: bool) -> None:
        if wanted != self._registrar_off:
            self._registrar_off = wanted
            self._hurry()

    async def withdraw(self) -> None:
        self._wanted, self._registrar_off = (), False
        if self._job:
            self._job.cancel()
        async with self._turn:
            held = self._held()
            try:
                await self.reconciler.hand_back()
            except LinkError as error:
                _log.error("cannot hand SRP back: %s; then run `otbr-srpl hand-back`", error)
                return
            self._applied = self.generation, (), False
            await self._until_gone(held)  # Updates can arrive until the leader has spread the news.

    def send(self, datagram: Datagram) -> None:
        if self._socket and self._socket.port == datagram.source_port:
            self._socket.send(datagram)

    async def join_dataset(self, dataset: bytes) -> None:
        new = Dataset.from_wire(dataset)
        async with self._session() as cli:
            old = await _dataset(cli)
            if self._seen.attached and _same_network(old, new):
                return  # The mesh's own copy is at least as recent.
            await self._stop_thread(cli)
            if old.network_key != new.network_key:  # Also after `leave`, which changed the key too.
                await joining.renew_address(cli)
            await joining.set_dataset(cli, new)
            await joining.attach_afresh(cli)
            self._assume(replace(on_network(self._seen, new), role="detached"))

    async def join_pskd(self, pskd: str, timeout: float, progress: Progress) -> None:
        async with self._session() as cli:
            await self._stop_thread(cli)
            await self.reconciler.clear_network(cli)
            try:
                await joining.commission(cli, pskd, timeout, progress)
            except (LinkError, asyncio.CancelledError):
                with contextlib.suppress(LinkError):
                    await cli("joiner stop")
                raise
            await cli("thread start")

    async def scan(self) -> list[FoundNetwork]:
        async with self._session() as cli:
            return await joining.scan(cli)

    async def leave(self) -> None:
        async with self._session() as cli:
            await self._stop_thread(cli)
            await joining.forget_network(cli)
            await self.reconciler.release(cli)
            await self.reconciler.forget()
            self._assume(on_network(self._seen, Dataset.from_wire(b"")))

    async def _follow(self) -> None:
        while True:
            self._wake.clear()
            self._skipped = self._turn.locked()
            if self._skipped:
                await self._look(may_connect=False)
            else:
                async with self._turn:
                    await self._look()
                    if not self._in_ncp_mode:
                        await self._set_right()
            self._report()
            busy = self._loop.time() < self._busy_until
            timer = self._loop.call_later(BUSY_INTERVAL if busy else IDLE_INTERVAL, self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()

    # Reading

    def _hurry(self) -> None:
        self._busy_until = self._loop.time() + BUSY_TIME
        self._wake.set()

    async def _look(self, cli: Cli | None = None, may_connect: bool = True) -> None:
        edition, insist = self._edition, self._insist
        self._insist = insist and not may_connect
        try:
            seen = await self._watch.look(cli, may_connect, insist)
            self._blind = self._in_ncp_mode = False
        except LinkError as error:
            self._blind, self._in_ncp_mode = True, isinstance(error, NcpMode)
            seen = replace(detached(self._seen, "disabled"), problem=Problem.of(error))
        if edition != self._edition:  # What was read may be from before that change.
            return
        stopped = seen.role == "disabled" and seen.extended_pan_id and not seen.problem
        if stopped and not (self._job or self._is_mid_join()):
            problem = Problem(
                "otbr-agent has stopped Thread", "run `ot-ctl ifconfig up; ot-ctl thread start`"
            )
            seen = replace(seen, problem=problem)
        self._seen = seen
        self._report()

    def _is_mid_join(self) -> bool:
        try:
            return self.reconciler.thread_stopped
        except LinkError:  # `_set_right` reports that.
            return False

    def _assume(self, state: LinkState) -> None:
        """What a job has just made of the agent, until the next look."""
        self._edition += 1
        self._watch.assume(state)
        self._seen = state
        self._report()

    def _network_data(self) -> NetworkData:
        try:
            return NetworkData.from_wire(self._seen.network_data)
        except NetworkDataError:
            return NetworkData()

    def _listed(self) -> tuple[ServiceEntry, ...]:
        rloc16 = self._seen.rloc16
        return () if rloc16 is None else self._network_data().entries_of(rloc16)

    def _report(self) -> None:
        state = replace(self._seen, problem=self._seen.problem or self._trouble)
        if state != self.state:
            if state.problem and state.problem != self.state.problem:
                _log.warning("%s", state.problem)
            if state.attached != self.state.attached:
                _log.info("otbr-agent is %s", "attached" if state.attached else "not attached")
            self.state = state
            self._listener.link_changed(state)

    # Changing

    async def _set_right(self) -> None:
        entries, obstacle = self._servable(self._loop.time())
        if entries and self._check:
            entries, obstacle = await self._past_firewall(entries, self._check)
        now = self._loop.time()
        registrar_off = bool(entries) or self._registrar_off
        target = self.generation, entries, registrar_off
        if target == self._applied and not (self._seen.attached and set(entries) - set(self._listed())):
            self._retry_at, self._retry_delay, self._trouble = now + FIRST_RETRY, FIRST_RETRY, obstacle
            return
        if (target == self._applied or self._applied is None) and now < self._retry_at:
            return
        if self._applied not in (None, target):
            self._retry_delay = FIRST_RETRY
        if target != self._applied:
            self._busy_until = now + BUSY_TIME * (self._retry_delay == FIRST_RETRY)
        try:
            await self._apply(entries, registrar_off)
            self._applied, self._trouble, self._insist = target, obstacle, True
        except LinkError as error:
            self._applied = None
            # A moment without the socket is normal: the agent is starting, or `ot-ctl` came between.
            self._trouble = Problem.of(error) if self._retry_delay > 2 * FIRST_RETRY else obstacle
        limit = LAST_RETRY if self._applied else IDLE_INTERVAL
        self._retry_at = self._loop.time() + min(self._retry_delay, limit)
        self._retry_delay = min(2 * self._retry_delay, LAST_RETRY)

    async def _apply(self, entries: tuple[ServiceEntry, ...], registrar_off: bool) -> None:
        try:
            async with session(self._settings) as cli:
                if not registrar_off:
                    await self.reconciler.release(cli)
                else:
                    try:
                        await self.reconciler.hold(cli, entries)
                    except CommandError as error:  # Half of a pair of entries would silence the mesh.
                        self._refusal = self._loop.time() + LAST_RETRY, Problem.of(error)
                        await self.reconciler.release(cli)
                        raise
                await self.reconciler.resume_thread(cli)
        except AgentAbsent:
            await self.reconciler.forget()
            raise

    def _servable(self, now: float) -> tuple[tuple[ServiceEntry, ...], str | None]:
        """The wanted entries if their clients would reach us; else none, and why."""
        if self._blind:  # The agent may well be on the mesh, where entries must not go unwatched.
            return (), None
        if now < self._refusal[0]:
            return (), self._refusal[1]
        named = next(filter(None, map(endpoint_of, self._wanted)), None)
        try:
            self._listen(self._port())
        except LinkError as error:
            return (), Problem.of(error)
        listed = self._listed()
        if not (named and listed and set(self._wanted) <= set(listed)) or is_local(named[0]):
            self._deaf_since = None
        elif self._deaf_since is None:
            self._deaf_since = now
        elif now > self._deaf_since + DEAF_TIME:
            again = now < self._deaf_until + DEAF_RETRY
            self._deaf_since, self._deaf_until = None, now + (DEAF_RETRY if again else BUSY_TIME)
        if now < self._deaf_until:
            return (), Problem(
                f"otbr-agent does not put the anycast locator on {self._settings.agent_interface}",
                'remove its other services (`ot-ctl service`), or set thread.entry = "unicast"',
            )
        return self._wanted, None

    def _port(self) -> int | None:
        """Where devices will write. It is known before an entry names it, so that it can be tried first."""
        if not self._wanted:
            self._named_port = None
            return None
        first = self._wanted[0]
        if named := next(filter(None, map(endpoint_of, self._wanted)), None):
            self._named_port = first, named[1]
        # The port outlasts its entry, or one that is of no use would let the anycast entry out again alone.
        if self._named_port and self._named_port[0] == first:
            return self._named_port[1]
        return port_for(self._settings, sequence=first.service_data[1])

    def _listen(self, port: int | None) -> None:
        if self._socket and self._socket.port != port:
            self._socket.close()
            self._socket = self._check = None
        if port and not self._socket:
            self._socket = MeshSocket(self._settings.agent_interface, port, self._received)
            self._check = PortCheck(self._settings.agent_interface, port)

    def _received(self, datagram: Datagram) -> None:
        if self._check and self._check.arrived(datagram.payload):
            self._listener.datagram_received(datagram)

    async def _past_firewall(
        self, entries: tuple[ServiceEntry, ...], check: PortCheck
    ) -> tuple[tuple[ServiceEntry, ...], str | None]:
        """The entries, unless their port is closed; and what is wrong with it."""
        rloc16, prefix = self._seen.rloc16, self._seen.mesh_local_prefix
        awaited = False
        if rloc16 is not None and prefix is not None:
            urgent = not check.is_tested
            if urgent or (check.is_due and not has_guest(self._settings)):
                with contextlib.suppress(LinkError):
                    async with session(self._settings, insist=urgent) as cli:
                        await check.test(cli, locator(prefix, rloc16))
            registrars = find_registrars(self._network_data(), prefix)
            chosen = pick(registrars)
            awaited = bool(chosen and chosen.port == check.port and reached(chosen, registrars) == {rloc16})
        check.note_awaited(awaited)
        return ((), check.obstacle) if check.obstacle else (entries, check.silence)

    @contextlib.asynccontextmanager
    async def _session(self) -> AsyncIterator[Cli]:
        """A session for a user's command. However that ends, Thread runs afterwards if it did before."""
        if self._in_ncp_mode:
            raise NcpMode
        async with self._turn:
            self._job = asyncio.current_task()
            try:
                async with session(self._settings) as cli:
                    yield cli
            finally:
                try:
                    with contextlib.suppress(LinkError):  # The loop tries again.
                        if self.reconciler.thread_stopped:
                            async with session(self._settings) as cli:
                                await self.reconciler.resume_thread(cli)
                finally:
                    self._job, self._applied, self._retry_at = None, None, 0.0
                    self._edition += 1
                    self._watch.refresh()

    async def _stop_thread(self, cli: Cli) -> None:
        """Leave no entry behind on the mesh, where it would stand for minutes."""
        await self.reconciler.vacate(cli)
        await self._until_gone(self._held(), cli)
        await self.reconciler.stop_thread(cli)

    def _held(self) -> set[ServiceEntry]:
        return set(self._applied[1] if self._applied else ())

    async def _until_gone(self, held: set[ServiceEntry], cli: Cli | None = None) -> None:
        deadline = self._loop.time() + WITHDRAW_TIMEOUT
        while held & set(self._listed()) and self._loop.time() < deadline:
            await asyncio.sleep(BUSY_INTERVAL / 2)
            await self._look(cli)


async def _dataset(cli: Cli) -> Dataset:
    return parse_dataset(bytes.fromhex(await active_dataset(cli) or ""))


def _same_network(one: Dataset, other: Dataset) -> bool:
    return (one.extended_pan_id, one.network_key) == (other.extended_pan_id, other.network_key)
