"""The survey of the mesh joined to the link, the partners and the registry."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable

from otbr_srpl._topology import surveyor
from otbr_srpl._topology.atlas import PREFIX, Atlas, NodeChange
from otbr_srpl._topology.changes import Vantage, revise
from otbr_srpl._topology.model import Station
from otbr_srpl._topology.survey import Airtime, Picture, Survey
from otbr_srpl._topology.weak_points import ChannelLoad
from otbr_srpl.history.history import History
from otbr_srpl.service._mesh_hosts import MeshHosts
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.service.settings import MeshSettings
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread._diagnostics import Diagnostics, OwnRadio, UnsupportedError
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import Link, LinkError
from otbr_srpl.thread.mesh import Mesh
from otbr_srpl.thread.settings import ThreadSettings

_TICK = 1.0
_SPACING = 0.1  # Between two questions, for others' turn at the link.
_SETTLING = 3.0  # After attaching.
_REFORMING = 30.0  # After a change of partition, while the others find their way into it.
_OWN_INTERVAL = 60.0
_AFTER_AN_ERROR = 10.0
_OVERDUE = 30.0  # How long errors may put off a sweep, before the map is out of date.
_UNSUPPORTED_RETRY = 3600.0
_FRESH_WAIT = 15.0
_APTITUDES = {"rcp": 2, "otbr": 1}  # A dongle's questions take nobody's turn at an agent's command line.

_OFF = Problem("the mesh is not surveyed", "set [mesh] survey = true")
_NCP = Problem(
    "NCP firmware does not let its host ask other nodes, so only this router's parent is known",
    "flash RCP firmware; a partner with that, or with otbr-agent, shares its map too",
)
_UNANSWERED = Problem(
    "no router answers Thread's diagnostic messages", "see whether this router stays attached"
)
_UNDER_WAY = Problem("the first survey is under way", "ask again in a minute")

_log = logging.getLogger(__name__)


class Surveying:
    def __init__(
        self,
        settings: MeshSettings,
        thread: ThreadSettings,
        mesh: Mesh,
        replicating: Replicating,
        hosts: MeshHosts,
        history: History,
    ) -> None:
        self.atlas: Atlas | None = None
        self.radio: OwnRadio | None = None
        self.channel_load = ChannelLoad()
        self.airtime = Airtime(time.monotonic())
        self.hosts = hosts
        self.on_node_change: Callable[[NodeChange], None] = lambda change: None
        self.on_turn: Callable[[], None] = lambda: None
        self._settings = settings
        self._thread = thread
        self._mesh = mesh
        self._replicating = replicating
        self._history = history
        self._agent: tuple[Link, Diagnostics] | None = None
        self._survey: Survey | None = None
        self._partition: int | None = None
        self._not_before = math.inf
        self._own_due = 0.0
        self._dataset: Dataset | None = None
        self._concluded_at = -math.inf  # The time of the last sweep whose picture is in the atlas.
        self._has_news = False
        self._trouble: Problem | None = None
        self._unsupported_until = -math.inf
        replicating.shared.subscribe(self._shared_changed)
        mesh.subscribe(self._link_changed)

    @property
    def live(self) -> set[str]:
        """This router, and the partners whose shared values we have."""
        return {self._replicating.name, *(peer.name for peer in self._replicating.peers if peer.synchronised)}

    @property
    def surveyed(self) -> dict[int, str]:
        """The partitions whose map is up to date, each with who sees to that."""
        if self.atlas is None:
            return {}
        stale = set() if self._is_current else {self._replicating.name}  # Our record may be the last run's.
        return self.atlas.surveyed(self.live - stale)

    @property
    def problem(self) -> Problem | None:
        if self.surveyed:
            return None
        if not self._settings.survey:
            return _OFF
        if not self._mesh.state.attached:
            return Problem("this router is not attached to a Thread network", "see `otbr-srpl doctor`")
        if self._mesh.kind == "ncp":
            return _NCP
        return self._trouble or (_UNANSWERED if self._survey and self._survey.is_blind else _UNDER_WAY)

    @property
    def active_timestamp(self) -> int | None:
        return self._dataset.active_timestamp if self._dataset else None

    async def run(self) -> None:
        while True:
            try:
                pause = _SPACING if await self._step() else _TICK
            except UnsupportedError as error:
                self._trouble, pause = Problem.of(error), _TICK
                self._unsupported_until = time.monotonic() + _UNSUPPORTED_RETRY
            except LinkError as error:
                _log.debug("the mesh cannot be asked now: %s", error)
                self._trouble, pause = Problem.of(error), _AFTER_AN_ERROR
                if self._survey and time.monotonic() > self._survey.next_sweep + _OVERDUE:
                    self._survey = None
            self._announce()
            self.on_turn()
            await asyncio.sleep(pause)

    async def until_fresh(self) -> None:
        """For someone who is looking: sweep now if there are frames to spare, and wait a while for that."""
        if self._survey:
            self._survey.hurry(time.monotonic())
        asked = time.monotonic()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FRESH_WAIT):
                while self._is_worth_waiting(asked):
                    await asyncio.sleep(_SPACING)

    def _is_worth_waiting(self, asked: float) -> bool:
        survey = self._survey
        if survey and self._is_current and not self._trouble:
            if self._concluded_at < asked:
                return survey.swept_at >= asked or survey.next_sweep < asked + _FRESH_WAIT / 2
            return self._has_news or survey.question(time.monotonic()) is not None
        return self.problem is _UNDER_WAY or (self.problem is _NCP and not self.radio and not self._trouble)

    @property
    def _is_current(self) -> bool:
        return self._survey is not None and self._concluded_at > -math.inf and not self._survey.is_blind

    async def _step(self) -> bool:
        """Whether a question was put."""
        link, now = self._mesh.link, time.monotonic()
        if link is None or self.atlas is None:
            return False
        diagnostics = self._diagnostics_of(link)
        if diagnostics and now >= self._own_due and (self.radio is None or diagnostics.is_free):
            self._own_due = now + (_OWN_INTERVAL if self.radio else _AFTER_AN_ERROR)
            await self._look_at_ourselves(link, diagnostics)
            self._announce()
            self.atlas.drop_other_networks()
        survey = self._follow_election(now)
        if survey is None or diagnostics is None:
            if self.hosts.outdated and self.problem is _NCP:  # It names its parent by itself.
                await self.hosts.refresh()
            return False
        if question := survey.question(now):
            await surveyor.put(question, survey, diagnostics)
            self._has_news, self._trouble = True, None
        is_due = self._has_news or self.hosts.outdated
        if is_due and survey is self._survey and (picture := survey.picture()):
            await self._conclude(survey, picture, self.atlas)
        return question is not None

    def _diagnostics_of(self, link: Link) -> Diagnostics | None:
        # Each link pulls in libraries that the other does not need.
        if link.kind != "otbr":
            found: Diagnostics | None = getattr(link, "diagnostics", None)
            return found
        if self._agent is None or self._agent[0] is not link:
            from otbr_srpl.thread.otbr._meshdiag import AgentDiagnostics
            from otbr_srpl.thread.otbr.link import OtbrLink

            assert isinstance(link, OtbrLink)
            self._agent = link, AgentDiagnostics(link.cli, self._thread, lambda: link.state)
        return self._agent[1]

    async def _look_at_ourselves(self, link: Link, diagnostics: Diagnostics) -> None:
        self.radio = await diagnostics.own_radio()
        self._own_due = time.monotonic() + _OWN_INTERVAL
        self.channel_load.add(self.radio)
        with contextlib.suppress(DatasetError):
            old, new = self._dataset, Dataset.from_wire(await link.active_dataset() or b"")
            if old and old.extended_pan_id == new.extended_pan_id and old.network_key != new.network_key:
                self._history.record("key", "the network key has changed")
            self._dataset = new

    def _follow_election(self, now: float) -> Survey | None:
        rloc16 = self._mesh.state.rloc16
        if (
            self.atlas is None
            or self._partition is None
            or rloc16 is None
            or not self._aptitude
            or self.atlas.surveyor(self._partition, self.live) != self._replicating.name
        ):
            self._survey = None
        elif self._survey is None:
            self._survey, self._concluded_at = Survey(self.airtime, rloc16, self._not_before), -math.inf
        else:
            self._survey.own_rloc16 = rloc16
        return self._survey

    @property
    def _aptitude(self) -> int:
        if not self._settings.survey or time.monotonic() < self._unsupported_until:
            return 0
        return _APTITUDES.get(self._mesh.kind, 0)

    async def _conclude(self, survey: Survey, picture: Picture, atlas: Atlas) -> None:
        self._has_news, has_new_hosts = False, self.hosts.outdated
        if has_new_hosts:
            await self.hosts.refresh()
        if survey is not self._survey or self._partition is None:
            return
        now = time.monotonic()
        vantage = Vantage(
            partition=self._partition,
            leader=self._mesh.state.leader_rloc16,
            others=self.surveyed.keys() - {self._partition},
            now=now,
            wall_time=self._history.wall_time(now),
            watched=self._is_current,
        )
        nodes = revise(atlas.nodes, picture, vantage, self.hosts.find)
        # A child's event names its parent, and a casualty's the router that took it along.
        dependants = {key for key, node in nodes.items() if node.parent or node.lost_with}
        for key in sorted(atlas.outdated(nodes, now), key=dependants.__contains__):
            atlas.write(key, nodes.get(key), now)
            await asyncio.sleep(0)
        if survey is self._survey:
            self._concluded_at = survey.swept_at
        ours = {station.ext_address for station in atlas.stations.values()}
        attached = [node for key, node in nodes.items() if node.is_attached and key not in ours]
        candidates = self.hosts.candidates(attached)
        survey.want_addresses(candidates or (), has_new_hosts, now)
        if candidates is not None and has_new_hosts:  # It may be a node that no sweep has seen yet.
            survey.hurry(now)

    def _announce(self) -> None:
        if self.atlas and self.radio:
            timestamp = self.active_timestamp or 0
            station = Station(
                self.radio.ext_address, self._partition, self._aptitude, self._is_current, timestamp
            )
            self.atlas.announce(self._replicating.name, station)

    def _link_changed(self) -> None:
        state, now = self._mesh.state, time.monotonic()
        network = state.extended_pan_id
        if network != (self.atlas and self.atlas.extended_pan_id) and (state.attached or not self.atlas):
            self.atlas = Atlas(self._replicating.shared, network) if network else None
            self._survey, self._own_due = None, now + _SETTLING
        partition = state.partition_id if state.attached else None
        if partition != self._partition:
            self._not_before = now + (_SETTLING if self._not_before == math.inf else _REFORMING)
            self._partition, self._survey, self._own_due = partition, None, now + _SETTLING

    def _shared_changed(self, key: str) -> None:
        if self.atlas and key.startswith(PREFIX) and (change := self.atlas.read(key)):
            self.on_node_change(change)
        elif self._survey and key.startswith(PREFIX) and not key.endswith(self._replicating.name):
            # A partner has attached or detached.
            self._survey.hurry(time.monotonic())
