"""The service's one view of the Thread mesh: it chooses the link, and applies the policy to it."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Callable
from dataclasses import fields
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from pathlib import Path
from typing import TYPE_CHECKING

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import endpoint
from otbr_srpl.thread import _code, choice, otbr
from otbr_srpl.thread._sharers import Sharers
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import Datagram, FoundNetwork, Link, LinkError, LinkKind, LinkState, Progress
from otbr_srpl.thread.netdata import NetworkData, NetworkDataError
from otbr_srpl.thread.otbr import setup
from otbr_srpl.thread.policy import Decision, Offer, Policy
from otbr_srpl.thread.registrars import DNS_PORT, endpoint_of, reached
from otbr_srpl.thread.report import ThreadStatus, is_published, report
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel.tasks import until_first
from otbr_srpl.thread.trial import Trial, active_dataset, is_same_network, until
from otbr_srpl.wire.name import bytes_text

if TYPE_CHECKING:
    from otbr_srpl.thread.otbr._sharing import Invitation, Sharing

__all__ = ["Mesh", "Offer", "hand_back"]

# A node that may soon become a router holds its entries back, for up to two minutes.
_OVERDUE = 150.0
_ATTACH_WAIT = 15.0  # With a dataset that is kept either way.
_ABSENCE_AGE = 2.0  # Looking for a link reads /proc and /sys, so not for each `status`.

_log = logging.getLogger(__name__)


class Mesh:
    def __init__(
        self, settings: ThreadSettings, state_dir: Path, on_datagram: Callable[[Datagram], None]
    ) -> None:
        self.state = LinkState()
        self.has_had_network = False  # The router has been attached, and has not left. The service keeps it.
        self._settings = settings
        self._state_dir = state_dir
        self._on_datagram = on_datagram
        self._loop = asyncio.get_running_loop()
        self._subscribers: list[Callable[[], None]] = []
        self._policy = Policy(settings)
        self._data = NetworkData()
        self._offer: Offer | None = None
        self._withdrawn = False
        self._timer: asyncio.TimerHandle | None = None
        self._ports = {DNS_PORT}
        self._prefixes: set[IPv6Network] = set()
        self._settled = self._loop.time()  # When last there was no entry on its way to the leader.
        self._pending = False
        self._logged = ""
        self._link: Link | None = None
        self._trial = Trial(state_dir, on_end=self._trial_ended)
        self._choice: choice.Choice = "none"
        self._adopted = asyncio.Event()
        self._noted = False  # The kind of link that has attached is on disk.
        self._absence: tuple[float, choice.Absence] | None = None  # With when it was found.
        self._adopt(choice.choose(settings, state_dir))

    @property
    def kind(self) -> LinkKind:
        return self._link.kind if self._link else "none"

    @property
    def link(self) -> Link | None:
        """The link in use. With `link = "auto"` there can be none at first, then a dongle, then the agent."""
        return self._link

    @property
    def network_data(self) -> NetworkData:
        """The leader's Network Data, parsed: the last good copy."""
        return self._data

    @property
    def decision(self) -> Decision:
        """What the policy wants in Network Data, and why."""
        return self._policy.decision

    def subscribe(self, callback: Callable[[], None]) -> None:
        """Call `callback` after `state` changed."""
        self._subscribers.append(callback)

    async def run(self) -> None:
        try:
            if self._settings.link == "auto" and self._choice != "otbr":
                await until_first(self._run_link(), self._until_agent())
                self._adopt("otbr")
            await self._run_link()
        finally:
            if self._timer:
                self._timer.cancel()

    def offer(self, offer: Offer | None) -> None:
        """Say whether the service is able to take registrations."""
        if offer != self._offer and not self._withdrawn:
            self._offer = offer
            self._decide()

    async def withdraw(self) -> None:
        """Leave Network Data for good, before a stop."""
        self.offer(None)
        self._withdrawn = True
        if self._link:
            try:
                await self._trial.stop(self._link)
            except LinkError as error:
                _log.error("cannot return to the old Thread network before the next start: %s", error)
            await self._link.withdraw()

    def send(self, datagram: Datagram) -> None:
        if self._link:
            _log_datagram("to", datagram)
            self._link.send(datagram)

    def is_mesh_address(self, address: IPv4Address | IPv6Address) -> bool:
        return any(address in prefix for prefix in self._prefixes)

    async def join_dataset(self, text: str) -> None:
        """Store a dataset in place of the old one, whether it works or not."""
        dataset = await asyncio.to_thread(_joinable, text)
        link = await self._free_link()
        await link.join_dataset(dataset.to_wire())

    async def join(self, text: str, timeout: float, progress: Progress, force: bool = False) -> bool:
        """Take a dataset, and say whether the router has attached with it.

        Unless forced, a router that has a network to lose raises `LinkError` instead, and returns to that.
        """
        new = await asyncio.to_thread(_joinable, text)
        _check_timeout(timeout)
        link = await self._free_link()
        old = await active_dataset(link)
        if old and not force:
            if self.state.attached and is_same_network(old, new):
                progress("this router is on that network already")
                return True
            if (self.state.attached or self.has_had_network) and old != new:
                await self._trial.attempt(link, old, new, timeout, progress)
                return True
        await link.join_dataset(new.to_wire())
        progress("the network's credentials are stored; attaching")
        return await until(lambda: self.state.attached, min(timeout, _ATTACH_WAIT))

    async def dataset_by_code(
        self, text: str, sharers: Sharers, chosen: str | None, timeout: float, progress: Progress
    ) -> Dataset:
        """What `join` takes. A code works only once, so all that would make `join` refuse comes first."""
        from otbr_srpl.thread.joiner._by_code import fetch

        code = _code.read(text)
        _check_timeout(timeout)
        await active_dataset(await self._free_link())
        dataset = await fetch(code, sharers, chosen, progress)
        try:
            dataset.check_joinable()
        except DatasetError as error:
            raise LinkError(f"the code was right, but {Problem.of(error).cause}") from None
        progress(f"got the credentials of {bytes_text(dataset.network_name or b'')}; the code is used up")
        return dataset

    async def share(self, lifetime: float, port: int, show: Callable[[Invitation], None]) -> None:
        """Have otbr-agent give the dataset to one client with a new code. Raises `LinkError` if none came."""
        sharing = self._sharing()
        if sharing is None:
            remedy = "run `share` on a router that has one, or get a code from the app of the network's hub"
            raise LinkError(Problem("only otbr-agent can share a network, and this router has none", remedy))
        await self._free_link()
        if not self.state.attached:
            why = Problem.of(self.state.problem or Problem("it is not attached", "`join` one first"))
            raise LinkError(Problem(f"this router has no Thread network to share ({why.cause})", why.remedy))
        await sharing.share(lifetime, port, show)

    async def join_pskd(self, pskd: str, timeout: float, progress: Progress) -> None:
        pskd = pskd.strip("\ufeff \t\r\n")
        # Thread 1.3, 8.2: upper case, without the letters that look like digits.
        if not re.fullmatch("[0-9A-HJ-NPR-Y]{6,32}", pskd, re.ASCII | re.IGNORECASE):
            raise LinkError("a PSKd is 6 to 32 digits and letters, without I, O, Q and Z, such as J01NME")
        _check_timeout(timeout)
        link = await self._free_link()
        await link.join_pskd(pskd.upper(), timeout, progress)

    async def scan(self) -> list[FoundNetwork]:
        link = await self._free_link()
        return await link.scan()

    async def leave(self) -> None:
        link = await self._free_link(takes_dongle=False)
        await link.leave()

    def status(self) -> ThreadStatus:
        overdue = self._pending and self._loop.time() > self._settled + _OVERDUE
        status = report(self.state, self._data, self._policy, overdue)
        hint = None
        if self._link is None:
            absence = self._explain_absence()
            status["why"] = "this router has no Thread link"
            if absence.is_fault:
                status["problem"] = absence.why
            else:
                status["problem"], hint = None, absence.why
        elif self.kind == "ncp" and self.state.holds_dns_port and not status["problem"]:
            status["problem"] = Problem(
                "the dongle's firmware answers devices' DNS queries itself, and knows no names",
                "flash RCP firmware, or NCP firmware without OT_DNSSD_SERVER",
            )
        device = self._link.device if self._link else None
        return {"link": self.kind, "device": device, "hint": hint, **status}

    def link_changed(self, state: LinkState) -> None:
        state = self._trial.mask(state)
        if state == self.state:
            return
        if state.network_data != self.state.network_data:
            # The last good copy is a safer guess than an empty one, which would hide foreign registrars.
            try:
                self._data = NetworkData.from_wire(state.network_data)
            except NetworkDataError as error:
                _log.warning("ignoring the leader's Network Data: %s", error)
        _log_changes(self.state, state)
        self.state = state
        if state.attached and not self._noted:
            self._noted = True
            self._loop.run_in_executor(None, choice.note_attached, self._state_dir, self._choice)
        self._prefixes = {offered.prefix for offered in self._data.prefixes if offered.on_mesh}
        if state.mesh_local_prefix:
            self._prefixes.add(state.mesh_local_prefix)
        self._decide()
        for callback in self._subscribers:
            callback()

    def datagram_received(self, datagram: Datagram) -> None:
        unicast = not (datagram.destination.is_multicast or datagram.source.is_multicast)
        if unicast and datagram.destination_port in self._ports:
            _log_datagram("from", datagram)
            self._on_datagram(datagram)

    async def _run_link(self) -> None:
        await self._adopted.wait()
        assert self._link
        await until_first(self._link.run(), self._trial.run(self._link), self._end_old_sharing())

    async def _end_old_sharing(self) -> None:
        """Nobody is watching a code that was shown before a crash."""
        if sharing := self._sharing():
            try:
                await sharing.hand_back()
            except LinkError as error:
                _log.warning("otbr-agent may share until its code expires: %s", error)
        await asyncio.Future()

    def _sharing(self) -> Sharing | None:
        if self._choice != "otbr":
            return None
        from otbr_srpl.thread.otbr._sharing import Sharing
        from otbr_srpl.thread.otbr.link import OtbrLink

        link = self._link
        assert isinstance(link, OtbrLink)
        return Sharing(self._settings, self._state_dir, lambda: link.cli())

    async def _until_agent(self) -> None:
        await setup.until_present(self._settings)
        if self._link:
            _log.warning("otbr-agent has started, so the dongle is given up")
            self._link.surrender()

    def _adopt(self, chosen: choice.Choice) -> None:
        self._choice, self._noted = chosen, False
        _log.debug("the Thread link is %s", chosen)
        # Each link pulls in libraries that the other does not need.
        if chosen == "otbr":
            from otbr_srpl.thread.otbr.link import OtbrLink

            self._link = OtbrLink(self._settings, self._state_dir, self)
        elif chosen == "spinel":
            from otbr_srpl.thread.spinel.link import SpinelLink

            self._link = SpinelLink(self._settings, self._state_dir, self)
        if self._link:
            self._adopted.set()
            self.link_changed(self._link.state)

    def _explain_absence(self) -> choice.Absence:
        now = self._loop.time()
        if self._absence is None or now > self._absence[0] + _ABSENCE_AGE:
            self._absence = now, choice.explain(self._settings, self.has_had_network)
        return self._absence[1]

    def _trial_ended(self) -> None:
        if self._link:
            self.link_changed(self._link.state)

    async def _free_link(self, takes_dongle: bool = True) -> Link:
        """The link, for a user's command."""
        if self._link is None:
            self._absence = None
            if takes_dongle and self._explain_absence().dongle_waits:
                self._adopt("spinel")
        if self._link is None:
            why = self._explain_absence().why
            if self._settings.link == "none":
                raise LinkError(why)
            raise LinkError(Problem(f"the service has no Thread link ({why.cause})", why.remedy))
        await self._trial.settle(self._link)
        return self._link

    def _decide(self) -> None:
        now, before = self._loop.time(), self._policy.decision
        # The policy keeps an entry through a short detachment, and the link would take it along.
        offer = None if self._trial.is_away else self._offer
        decision = self._policy.decide(self.state, self._data, offer, now)
        if self._timer:
            self._timer.cancel()
        self._timer = None if decision.wake is None else self._loop.call_at(decision.wake, self._decide)

        # A partner's preferred entry can name another port of a locator that we share.
        registrars = self._policy.registrars
        self._ports = {DNS_PORT} | {r.port for r in registrars if self.state.rloc16 in reached(r, registrars)}
        self._ports |= {named[1] for named in map(endpoint_of, decision.entries) if named}

        published = is_published(self.state, self._policy)
        if not self._pending:
            self._settled = now
        self._pending = decision.reason == "serving" and not published
        if published or decision.reason in ("foreign", "enough", "full", "deferring"):
            self._log_once(published, decision.reason)
        if self._link and decision.reason != "detached":
            self._link.keep_registrar_off(decision.reason == "deferring")
        if self._link and decision.entries != before.entries:
            _log.debug("entries wanted in Network Data: %d (%s)", len(decision.entries), decision.reason)
            self._link.publish(decision.entries)

    def _log_once(self, published: bool, reason: str) -> None:
        if reason != self._logged:
            self._logged = reason
            why = report(self.state, self._data, self._policy, False)["why"]
            level = logging.WARNING if reason == "full" else logging.INFO
            _log.log(level, "%s in Network Data: %s", "published" if published else "not", why)


async def hand_back(settings: ThreadSettings, state_dir: Path) -> None:
    """After a crash, undo what outlives the service in otbr-agent or an NCP: entries, half a join, a code."""
    await otbr.hand_back(settings, state_dir)
    chosen, trial = choice.choose(settings, state_dir), Trial(state_dir, on_end=lambda: None)
    if chosen == "otbr":
        from otbr_srpl.thread.otbr._sharing import Sharing
        from otbr_srpl.thread.otbr.link import OtbrLink

        await trial.settle(OtbrLink(settings, state_dir, _Nobody()))
        await Sharing(settings, state_dir).hand_back()
    elif chosen == "spinel":
        from otbr_srpl.thread.spinel.link import SpinelLink

        link = SpinelLink(settings, state_dir, _Nobody())
        await trial.settle(link)
        await link.hand_back()


def _log_datagram(direction: str, datagram: Datagram) -> None:
    if _log.isEnabledFor(logging.DEBUG):
        source = endpoint(datagram.source, datagram.source_port)
        destination = endpoint(datagram.destination, datagram.destination_port)
        _log.debug(
            "UDP %s the mesh: %s > %s, %d bytes", direction, source, destination, len(datagram.payload)
        )


def _log_changes(old: LinkState, new: LinkState) -> None:
    if _log.isEnabledFor(logging.DEBUG):
        changes = []
        for field in fields(LinkState):
            value = getattr(new, field.name)
            if value != getattr(old, field.name):
                changes.append(f"{field.name} {_show(field.name, value)}")
        _log.debug("the link has changed: %s", ", ".join(changes))


def _show(name: str, value: object) -> str:
    if isinstance(value, bytes):
        return bytes_text(value) if name == "network_name" else value.hex() or "empty"
    if isinstance(value, int) and name.endswith(("rloc16", "pan_id")):
        return f"0x{value:04x}"
    return str(value)


def _joinable(text: str) -> Dataset:
    try:
        dataset = Dataset.from_text(text)
        dataset.check_joinable()
    except DatasetError as error:
        raise LinkError(Problem.of(error)) from None
    return dataset


def _check_timeout(timeout: float) -> None:
    if not 0 < timeout <= 86400:
        raise LinkError("the timeout must be more than 0 seconds, and at most a day")


class _Nobody:
    def link_changed(self, state: LinkState) -> None:
        pass

    def datagram_received(self, datagram: Datagram) -> None:
        pass
