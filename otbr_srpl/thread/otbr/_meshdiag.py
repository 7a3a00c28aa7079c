"""Network diagnostics through otbr-agent's `meshdiag`.

The agent drops the management messages that its host sends, so its one command line has to do. Each question
gets a session of its own, and the agent's patience is cut from 5 s to about a ping's for as long as that
lasts, so that a silent router holds up nobody. An agent before 2026 cannot cut it. There, a router is asked
only when it has just answered a ping.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from ipaddress import IPv6Address

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread._diagnostics import (
    ChildSlot,
    Diagnostics,
    Neighbour,
    OwnRadio,
    RouterAnswer,
    UnsupportedError,
    known_rssi,
)
from otbr_srpl.thread.link import LinkError, LinkState
from otbr_srpl.thread.netdata import locator
from otbr_srpl.thread.otbr.cli import Cli, CommandError, has_guest
from otbr_srpl.thread.settings import ThreadSettings

PATIENCE = 0.6  # For one router.
PATIENCE_PER_ROUTER = 0.03  # More in a sweep, whose questions all leave at once.
COURTESY = 45.0  # How long someone's `ot-ctl` may put off a question.

_FEW_ROUTERS = 8
_NO_NEXT_HOP = 63
_ROUTE = re.compile(r"\| *\d+ \| 0x(?P<rloc16>[0-9a-f]{4}) \| +(?P<next_hop>\d+) \|.*\| +(?P<link>[01]) \|")
_AGENTS_PATIENCE = 5000  # Milliseconds.
_ROUTER = re.compile(r"id:\d+ rloc16:0x(?P<rloc16>[0-9a-f]{4}) ext-addr:(?P<ext>[0-9a-f]{16})\b")
_LINKS = re.compile(r"(?P<quality>[1-3])-links:\{(?P<ids>(?: \d\d)*) \}")
_SLOT = re.compile(r"rloc16:0x(?P<rloc16>[0-9a-f]{4}) lq:(?P<quality>[0-3]), mode:(?P<mode>\S+)")
_NEIGHBOUR = re.compile(r"rloc16:0x(?P<rloc16>[0-9a-f]{4}) ext-addr:(?P<ext>[0-9a-f]{16})\b")
_CHILD = re.compile(r"child-rloc16: 0x(?P<rloc16>[0-9a-f]{4})")
_CONNECTED = re.compile(r"conn-time:(?:(\d{1,5})d\.)?(\d\d):(\d\d):(\d\d)")
_NO_MESHDIAG = Problem("this otbr-agent cannot ask other routers", "build it with OT_MESH_DIAG")

_log = logging.getLogger(__name__)

Sessions = Callable[[], contextlib.AbstractAsyncContextManager[Cli]]


class AgentDiagnostics(Diagnostics):
    def __init__(self, sessions: Sessions, settings: ThreadSettings, state: Callable[[], LinkState]) -> None:
        self._sessions = sessions
        self._settings = settings
        self._state = state
        self._last: dict[int, RouterAnswer] = {}
        self._partition: int | None = None

    @property
    def is_free(self) -> bool:
        return not has_guest(self._settings)

    async def own_radio(self) -> OwnRadio:
        await self._wait_for_guest()
        async with self._sessions() as cli:
            ext_address = await cli.value("extaddr")
            counters = " ".join(await cli("counters mac"))
        if not re.fullmatch("[0-9a-f]{16}", ext_address):
            raise LinkError("otbr-agent does not tell its address")
        transmissions, cca_failures = (_number(counters, name) or 0 for name in ("TxTotal: ", "TxErrCca: "))
        return OwnRadio(bytes.fromhex(ext_address), transmissions, cca_failures)

    async def sweep(self, with_addresses: bool) -> list[RouterAnswer]:
        await self._wait_for_guest()
        async with self._sessions() as cli:
            routed = self._routed(await cli("router table"))
            can_hurry = await _patience_of(cli) is not None
        routers = list(routed)
        alive = [router for router in routers if routed[router] and (can_hurry or await self.answers(router))]
        self.frames_per_router = 2 if can_hurry else 4
        if self._state().partition_id != self._partition:
            self._partition, self._last = self._state().partition_id, {}
        # `topology` asks them all, and waits. One by one takes more frames, and finds no new router.
        are_known = self._last.keys() >= set(alive)
        if alive != routers and are_known and (len(alive) <= _FEW_ROUTERS or not can_hurry):
            self.frames_per_router += 3
            return [answer for router in alive if (answer := await self._one_by_one(router))]
        command = "topology children ip6-addrs" if with_addresses else "topology children"
        patience = PATIENCE + PATIENCE_PER_ROUTER * len(routers) * (2 if with_addresses else 1)
        lines, _ = await self._meshdiag(command, patience)
        answers = [_router_answer(head, rest, with_addresses) for head, rest in _blocks(lines, _ROUTER)]
        self._last = {answer.rloc16: answer for answer in answers}
        return answers

    async def answers(self, router: int) -> bool:
        prefix = self._state().mesh_local_prefix
        if prefix is None:
            raise LinkError("this router is not attached")
        if router == self._state().rloc16:
            return True
        size, count, interval, hop_limit = 8, 1, 0.2, 64
        await self._wait_for_guest()
        async with self._sessions() as cli:
            if not self._routed(await cli("router table")).get(router):
                return False
            lines = await cli(
                f"ping {locator(prefix, router)} {size} {count} {interval} {hop_limit} {PATIENCE}"
            )
        return any("bytes from" in line for line in lines)

    async def children(self, router: int) -> list[Neighbour] | None:
        return _neighbours(await self._table("childtable", router))

    async def child_addresses(self, router: int) -> dict[int, tuple[IPv6Address, ...]] | None:
        lines = await self._table("childip6", router)
        if lines is None:
            return None
        return {int(head["rloc16"], 16): _addresses(rest) for head, rest in _blocks(lines, _CHILD)}

    async def full_child_addresses(self, child: int) -> tuple[IPv6Address, ...] | None:
        """Those that the agent has sent to or heard from. Asking the child would take it 5 s."""
        await self._wait_for_guest()
        async with self._sessions() as cli:
            rows = [line.split() for line in await cli("eidcache")]
        return _addresses([row[0] for row in rows if row[1:2] == [f"{child:04x}"]])

    async def neighbours(self, router: int) -> list[Neighbour] | None:
        return _neighbours(await self._table("routerneighbortable", router))

    def _routed(self, table: list[str]) -> dict[int, bool]:
        """Whether the agent has a way to each router. A child leaves that to its parent."""
        state, routed = self._state(), {}
        for row in filter(None, map(_ROUTE.match, table)):
            rloc16 = int(row["rloc16"], 16)
            has_way = int(row["next_hop"]) != _NO_NEXT_HOP or row["link"] == "1"
            routed[rloc16] = has_way or rloc16 == state.rloc16 or state.role == "child"
        return routed

    async def _one_by_one(self, router: int) -> RouterAnswer | None:
        """The router's last answer, with the children that it has now."""
        last = self._last.get(router)
        lines = await self._table("childtable", router) if last else None
        if last is None or lines is None:
            return last
        qualities = {slot.rloc16: slot.quality for slot in last.children}
        slots = []
        for head, rest in _blocks(lines, _NEIGHBOUR):
            rloc16, text = int(head["rloc16"], 16), " ".join(rest)
            quality = qualities.get(rloc16) or _quality(_number(text, "margin:") or 0)
            slots.append(ChildSlot(rloc16, quality, sleepy="rx-on:no" in text, full="type:ftd" in text))
        return replace(last, children=tuple(slots), addresses=None)

    async def _table(self, name: str, router: int) -> list[str] | None:
        lines, complete = await self._meshdiag(f"{name} 0x{router:04x}", PATIENCE)
        return lines if complete else None

    async def _meshdiag(self, command: str, patience: float) -> tuple[list[str], bool]:
        """The output, and whether every router that was asked has answered."""
        await self._wait_for_guest()
        async with self._sessions() as cli:
            before = await _patience_of(cli)
            if before is not None:
                await cli(f"meshdiag responsetimeout {round(1000 * patience)}")
            start = time.monotonic()
            try:
                return await _output_of(cli, f"meshdiag {command}")
            finally:
                _log.debug("meshdiag was pending for %.3f s", time.monotonic() - start)
                if before is not None:  # Less than the default is ours, from a session that was cut short.
                    await cli(f"meshdiag responsetimeout {max(before, _AGENTS_PATIENCE)}")

    async def _wait_for_guest(self) -> None:
        for _ in range(int(COURTESY)):
            if self.is_free:
                return
            await asyncio.sleep(1)


async def _patience_of(cli: Cli) -> int | None:
    """None if the agent cannot change it."""
    try:
        return _number(await cli.value("meshdiag responsetimeout"), "")
    except CommandError:
        return None


async def _output_of(cli: Cli, command: str) -> tuple[list[str], bool]:
    try:
        return await cli(command), True
    except CommandError as error:
        if error.name == "InvalidCommand":
            raise UnsupportedError(_NO_MESHDIAG) from None
        if error.name not in ("ResponseTimeout", "NotFound"):
            raise
        return list(error.output), False


def _blocks(lines: list[str], head: re.Pattern[str]) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Each line that matches, with the indented lines below it."""
    starts = [(number, match) for number, line in enumerate(lines) if (match := head.match(line))]
    ends = [number for number, _ in starts[1:]] + [len(lines)]
    for (start, match), end in zip(starts, ends, strict=False):
        yield match, [line.strip() for line in lines[start + 1 : end]]


def _router_answer(head: re.Match[str], lines: list[str], with_addresses: bool) -> RouterAnswer:
    links: dict[int, int] = {}
    children = []
    for line in lines:
        if match := _LINKS.match(line):
            links |= {int(word) << 10: int(match["quality"]) for word in match["ids"].split()}
        elif match := _SLOT.match(line):
            rloc16, mode = int(match["rloc16"], 16), match["mode"]
            children.append(
                ChildSlot(rloc16, int(match["quality"]), sleepy="r" not in mode, full="d" in mode)
            )
    return RouterAnswer(
        rloc16=int(head["rloc16"], 16),
        ext_address=bytes.fromhex(head["ext"]),
        links=links,
        children=tuple(children),
        addresses=_addresses(lines) if with_addresses else None,
    )


def _neighbours(lines: list[str] | None) -> list[Neighbour] | None:
    if lines is None:
        return None
    return [_neighbour(head, " ".join(rest)) for head, rest in _blocks(lines, _NEIGHBOUR)]


def _neighbour(head: re.Match[str], text: str) -> Neighbour:
    rssi, connected = _number(text, "ave:"), _CONNECTED.search(text)
    days, hours, minutes, seconds = map(int, connected.groups("0")) if connected else (0, 0, 0, 0)
    return Neighbour(
        rloc16=int(head["rloc16"], 16),
        ext_address=bytes.fromhex(head["ext"]),
        rssi=None if rssi is None else known_rssi(rssi),
        connected_for=((days * 24 + hours) * 60 + minutes) * 60 + seconds,
        age=_number(text, "age:") or 0,
        timeout=_number(text, "timeout:") or 0,
    )


def _addresses(lines: list[str]) -> tuple[IPv6Address, ...]:
    addresses = []
    for line in lines:
        with contextlib.suppress(ValueError):
            addresses.append(IPv6Address(line))
    return tuple(addresses)


def _number(text: str, label: str) -> int | None:
    match = re.search(rf"(?<!\S){label}(-?\d{{1,10}})", text)
    return int(match[1]) if match else None


def _quality(margin: int) -> int:
    """Thread 1.3, 4.4.1.3."""
    return (margin > 2) + (margin > 10) + (margin > 20)
