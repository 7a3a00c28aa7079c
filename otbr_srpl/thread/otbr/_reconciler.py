"""Making otbr-agent's settings what the service wants, and giving them back as they were.

Every step reads what the agent has, records how that stood, changes it, and reads it back. So a step can be
repeated after an interruption at any point, and another process can undo it after a crash.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.link import LinkError, ServiceEntry
from otbr_srpl.thread.otbr import _srp_server
from otbr_srpl.thread.otbr._inquiry import partition_weight, read_facts
from otbr_srpl.thread.otbr._record import Borrowed, Record, Unrecorded
from otbr_srpl.thread.otbr._routing_settings import (
    ELIGIBLE,
    LAN,
    MESH,
    PREFERENCES,
    PREFIX,
    SETTINGS,
    STOCK,
    THREAD,
    WEIGHT,
    AgentFacts,
    RoutingSettings,
    original,
)
from otbr_srpl.thread.otbr.cli import AgentAbsent, Cli, CommandError, Interrupted, session
from otbr_srpl.thread.settings import ThreadSettings

OpenSession = Callable[[], contextlib.AbstractAsyncContextManager[Cli]]

_ATTEMPTS = 5
_NUDGES = 6
_DETACH_LOOKS, _DETACH_PAUSE = 40, 0.05

_log = logging.getLogger(__name__)


class Reconciler:
    def __init__(self, settings: ThreadSettings, state_dir: Path, record: Record | None = None) -> None:
        self.actual: dict[str, str] = {}  # The borrowed routing settings, as the agent last told them.
        self._record = record or Record(settings, state_dir)
        self._run: str | None = None
        self._written: dict[str, str] = {}  # What this process has set in that run of the agent.

    @property
    def problem(self) -> Problem | None:
        return self._record.problem

    # Routing

    async def meet(self, cli: Cli) -> AgentFacts:
        """Learn what the agent can do. Call it first, and again after each of the agent's restarts."""
        originals = self._record.read().originals
        return await read_facts(cli, originals.get(WEIGHT), PREFIX in originals)

    async def apply(self, cli: Cli, levers: RoutingSettings, outranking: bool = False) -> None:
        """Make the routing settings these. With `outranking`, the preferences outlast the service."""
        self._follow_run()
        wanted = levers.arguments()
        # Both preferences are borrowed at once, so that a failover need not wait for the disk.
        reserved = {LAN, MESH} if wanted.keys() & {LAN, MESH} else set()
        await self._borrow(cli, reserved)
        owed = self._record.read().originals
        for command in SETTINGS:
            if command == ELIGIBLE and levers.child_only:
                await self._detach(cli)
            if command in wanted:
                await self._set(cli, command, wanted[command])
            elif command in owed or (command == THREAD and levers.child_only):
                await self._restore(cli, command, stays_borrowed=command in reserved)
        borrowed = self._record.read()
        if borrowed.outranking != (outranking and bool(reserved)):
            await self._record.write(replace(borrowed, outranking=not borrowed.outranking))
        await self._record.flush()

    async def advertise(self, cli: Cli) -> None:
        """Each change of preference asks for an advertisement in 2 to 4 s, and the earliest wins."""
        wanted = self._written.get(LAN)
        if wanted not in PREFERENCES:
            return
        other = "low" if wanted == "med" else "med"
        for _ in range(_NUDGES):
            await cli(f"{LAN} {other}")
            await cli(f"{LAN} {wanted}")

    async def lead(self, cli: Cli, max_weight: int) -> bool:
        """Start a partition that the mesh will follow. False if that would need more than `max_weight`."""
        weight = await partition_weight(cli) + 1
        if weight > min(max_weight, 255):
            return False
        await self._borrow(cli, [WEIGHT])
        self._written.pop(WEIGHT, None)
        await cli(f"{WEIGHT} {weight}")
        await cli("state leader")
        await self._restore(cli, WEIGHT)
        return True

    async def give_back(self, cli: Cli, keep_prefix: bool) -> None:
        """With `keep_prefix`, the service may only be restarting: what holds the home together stays."""
        self._written = {}  # A command of ours may have been cut short.
        for command in self._routing_owed(keep_prefix):
            await self._restore(cli, command)

    async def hand_back_routing(self, keep_prefix: bool, open_session: OpenSession | None = None) -> None:
        if self._routing_owed(keep_prefix):
            await self._in_session(lambda cli: self.give_back(cli, keep_prefix), open_session)
        elif self._record.read() == Borrowed():
            await self._record.write(Borrowed())  # The file may be of the agent's last run.

    def _routing_owed(self, keep_prefix: bool) -> list[str]:
        borrowed = self._record.read()
        kept = {PREFIX, LAN, MESH} if borrowed.outranking else {PREFIX}
        owed = [command for command in SETTINGS if command in borrowed.originals]
        return [command for command in owed if not (keep_prefix and command in kept)]

    def _follow_run(self) -> None:
        if (run := self._record.agent_run()) != self._run:
            self._run, self._written, self.actual = run, {}, {}

    async def _set(self, cli: Cli, command: str, argument: str) -> None:
        read = SETTINGS[command].read
        actual = await read(cli) if read else self._written.get(command)
        if command == PREFIX and actual is not None and not self._may_replace(actual):
            await self._release(command)
            return
        # A preference that the agent has chosen itself would change with its role.
        if actual != argument or (command in (LAN, MESH) and self._written.get(command) != argument):
            await self._borrow(cli, [command])
            self._written.pop(command, None)
            await cli(f"{command} {argument}")
            actual = await read(cli) if read else argument
        if actual != argument:
            self.actual[command] = actual or ""
            cause = f"otbr-agent has `{command} {actual}`, though it was set to `{argument}`"
            raise LinkError(Problem(cause, "see whether another program sets it, or restart the agent"))
        self._written[command] = self.actual[command] = argument

    async def _restore(self, cli: Cli, command: str, stays_borrowed: bool = False) -> None:
        argument = self._record.read().originals.get(command)
        if argument is None:
            return
        if self._written.get(command) != argument:
            self._written.pop(command, None)
            try:
                if await self._differs(cli, command, argument):
                    await cli(f"{command} {argument}")
            except CommandError as error:
                if error.name != "InvalidCommand":  # In doubt, settings that this agent lacks are owed too.
                    raise
            self._written[command] = argument
        self.actual.pop(command, None)
        if not stays_borrowed:
            await self._release(command)

    async def _differs(self, cli: Cli, command: str, argument: str) -> bool:
        read = SETTINGS[command].read
        if read is None or command in (LAN, MESH):
            return True
        actual = await read(cli)
        return actual != argument and (command != PREFIX or self._may_replace(actual))

    def _may_replace(self, configured: str) -> bool:
        """A prefix that the user has set is never borrowed, also if it comes after ours."""
        if configured == STOCK[PREFIX]:
            return True
        is_borrowed = PREFIX in self._record.read().originals
        return is_borrowed and configured.endswith(" low") and self._written.get(PREFIX) in (None, configured)

    async def _borrow(self, cli: Cli, commands: Collection[str]) -> None:
        borrowed = self._record.read()
        new = {name: await original(cli, name) for name in commands if name not in borrowed.originals}
        if not new:
            return
        borrowed = replace(borrowed, originals={**borrowed.originals, **new})
        if all(STOCK.get(command, argument) == argument for command, argument in new.items()):
            await self._record.write_or_doubt(borrowed)
        else:
            await self._record.write(borrowed, needed=True)

    async def _release(self, command: str) -> None:
        self._written.pop(command, None)
        self.actual.pop(command, None)
        borrowed = self._record.read()
        originals = {name: argument for name, argument in borrowed.originals.items() if name != command}
        if originals != borrowed.originals:
            outranking = borrowed.outranking and LAN in originals
            await self._record.write(replace(borrowed, originals=originals, outranking=outranking))

    async def _detach(self, cli: Cli) -> None:
        """This way the leader frees its router ID, and the mesh forgets its routes at once."""
        if await cli.value("state") != "router":
            return
        await self._borrow(cli, [ELIGIBLE, THREAD])
        await cli("detach async")
        for _ in range(_DETACH_LOOKS):
            if await cli.value("state") == "disabled":
                return
            await asyncio.sleep(_DETACH_PAUSE)

    # The SRP server

    async def hold(self, cli: Cli, entries: Sequence[ServiceEntry]) -> None:
        """Switch the agent's SRP server off, and make `entries` its only DNS/SRP services."""
        await self._take(cli, await _srp_server.read_mode(cli), await _srp_server.read_entries(cli))
        await _srp_server.set_entries(cli, entries)

    async def release(self, cli: Cli) -> None:
        """Remove our entries, and set the agent's SRP server as it was."""
        mode = await _srp_server.read_mode(cli)
        entries = await _srp_server.read_entries(cli)
        if _srp_server.any_of_ours(entries):
            with contextlib.suppress(Unrecorded):  # A full disk must not keep a dead entry on the mesh.
                await self._take(cli, mode, entries)
            await _srp_server.switch_off(cli, mode)
        elif mode != "disabled" or self._record.read().srp_server is None:  # A new agent, or nothing taken.
            await self._record.write(replace(self._record.read(), srp_server=None))
            return
        borrowed = self._record.read()
        await _srp_server.set_entries(cli, ())
        await _srp_server.switch_on(cli, mode if mode != "disabled" else borrowed.srp_server or "auto")
        await self._record.write(replace(borrowed, srp_server=None))
        _log.info("handed SRP back to otbr-agent")

    async def vacate(self, cli: Cli) -> None:
        """Remove our entries, but keep the agent's SRP server off until `release`."""
        if await _srp_server.read_mode(cli) == "disabled" and self._record.read().srp_server is not None:
            await _srp_server.set_entries(cli, ())
        else:
            await self.release(cli)

    async def hand_back(self) -> None:
        """The SRP server and half a join, in a session of its own. If neither is owed, none is opened."""

        async def undo(cli: Cli) -> None:
            await self.release(cli)
            await self.resume_thread(cli)

        borrowed = self._record.read()
        if borrowed.srp_server or borrowed.is_mid_join:
            await self._in_session(undo)

    async def _take(self, cli: Cli, mode: str, entries: list[ServiceEntry]) -> None:
        borrowed = self._record.read()
        if mode != "disabled" or borrowed.srp_server is None:
            # Entries of ours without a record mean that the state folder was lost. Stock agents use auto.
            was = "auto" if mode == "disabled" and _srp_server.any_of_ours(entries) else mode
            await self._record.write(replace(borrowed, srp_server=was), needed=True)
            _log.info("taking SRP over from otbr-agent")
        await _srp_server.switch_off(cli, mode)

    # Joining

    @property
    def thread_stopped(self) -> bool:
        borrowed = self._record.read()
        return borrowed.is_mid_join or THREAD in borrowed.originals

    async def stop_thread(self, cli: Cli) -> None:
        """Stop Thread until `resume_thread`."""
        if await cli.value("state") != "disabled":
            await self._record.write(replace(self._record.read(), thread_stopped=True), needed=True)
            await cli("thread stop")

    async def clear_network(self, cli: Cli) -> None:
        """The joiner looks only in the agent's own PAN, and clearing that erases the agent's dataset."""
        if dataset := await active_dataset(cli):
            await self._record.write(replace(self._record.read(), dataset=dataset), needed=True)
        await cli("panid 0xffff")

    async def resume_thread(self, cli: Cli) -> None:
        """Start Thread if we stopped it: on the network that the agent has joined, or else on its old one."""
        borrowed = self._record.read()
        if not borrowed.is_mid_join:
            return
        with contextlib.suppress(CommandError):  # A build without a joiner.
            await cli("joiner stop")
        if borrowed.dataset and not await active_dataset(cli):
            await cli(f"dataset set active {borrowed.dataset}")
        if borrowed.thread_stopped:
            await cli("ifconfig up")
            await cli("thread start")
        await self._record.write(replace(borrowed, thread_stopped=False, dataset=None))

    async def forget(self) -> None:
        """The agent is gone, or has left its network. Only the loss of its dataset would outlast that."""
        borrowed = self._record.read()
        thread_stopped = borrowed.thread_stopped and borrowed.dataset is not None
        await self._record.write(replace(borrowed, srp_server=None, thread_stopped=thread_stopped))

    async def _in_session(
        self, job: Callable[[Cli], Awaitable[None]], open_session: OpenSession | None = None
    ) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                async with open_session() if open_session else session(self._record.agent_settings()) as cli:
                    await job(cli)
                return
            except AgentAbsent:
                await self.forget()
                return
            except Interrupted:
                if not attempts_left:
                    raise
                await asyncio.sleep(0.2)


class RoutingReconciler(Reconciler):
    """For programs written against version 0.2, whose `hand_back` is that of the routing."""

    async def hand_back(self, keep_prefix: bool = False, open_session: OpenSession | None = None) -> None:
        await self.hand_back_routing(keep_prefix, open_session)


async def active_dataset(cli: Cli) -> str | None:
    try:
        return await cli.value("dataset active -x")
    except CommandError as error:
        if error.name != "NotFound":
            raise
        return None
