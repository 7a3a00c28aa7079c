"""The history joined to the parts whose events it keeps."""

import asyncio
import contextlib

from otbr_srpl import __version__
from otbr_srpl.history.aliases import Aliases
from otbr_srpl.history.changes import kind_of
from otbr_srpl.history.history import History
from otbr_srpl.history.model import Fate
from otbr_srpl.history.names import instances_of, short_name
from otbr_srpl.history.router import Attachment, RouterWatch
from otbr_srpl.reports._copies import HostElsewhere
from otbr_srpl.service.refusals import Refusal, Refusals
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.srp.model import Change
from otbr_srpl.system.bounds import TokenBucket
from otbr_srpl.system.matter import nodes_of
from otbr_srpl.thread.mesh import Mesh
from otbr_srpl.wire.name import Name, bytes_text

_CONFLICT_POLL = 10.0  # Two keys' claims to a name last for days.
_PARTNERS_PATIENCE = 120.0  # How long after the start a known partner is waited for.
_REFUSALS_A_SECOND = 1
_REFUSAL_BURST = 100
_STOPPED = "stopped"


class Chronicle:
    def __init__(
        self, history: History, aliases: Aliases, mesh: Mesh, replicating: Replicating, refusals: Refusals
    ) -> None:
        self._history = history
        self._aliases = aliases
        self._mesh = mesh
        self._replicating = replicating
        self._watch = RouterWatch(history.record)
        self._refusals = TokenBucket(_REFUSALS_A_SECOND, _REFUSAL_BURST, asyncio.get_running_loop().time())
        self._running = False
        self._patience: asyncio.TimerHandle | None = None
        refusals.subscribe(self._refused)
        mesh.subscribe(self._follow)
        replicating.subscribe(self._follow)
        replicating.subscribe_news(lambda sentence: history.record("partner", sentence))

    def start(self) -> None:
        last = next((event for event in reversed(self._history.events()) if event.kind == "service"), None)
        crashed = last is not None and not last.detail.startswith(_STOPPED)
        after = ", after a crash or a power cut" if crashed else ""
        self._history.record("service", f"started{after}, version {__version__}")
        self._running = True
        self._patience = asyncio.get_running_loop().call_later(_PARTNERS_PATIENCE, self._partners_heard)
        self._follow()

    def stop(self, failed: bool) -> None:
        """What follows is this router's own doing: no partner is lost."""
        self._running = False
        self._history.record("service", _STOPPED + (" after an unexpected error" if failed else ""))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_CONFLICT_POLL)
            self.look_for_conflicts()

    def look_for_conflicts(self) -> None:
        current = set()
        for conflict in self._replicating.status()["conflicts"]:
            host, name = (short_name(Name.from_text(text)) for text in (conflict["host"], conflict["name"]))
            current.add((host, f"two keys claim {name}: {conflict['detail']}"))
        self._watch.conflicts(current)

    def lan_conflict(self, host: Name, detail: str) -> None:
        self._history.record("conflict", detail, short_name(host))

    def host_changed(self, change: Change) -> None:
        if change.new and change.cause == "update" and kind_of(change) in ("registered", "changed"):
            with contextlib.suppress(ValueError):  # No room: the alias stays with the nodes that it has.
                self._aliases.spread(short_name(change.name), nodes_of(instances_of(change.new)))

    def copy_changed(self, old: HostElsewhere | None, new: HostElsewhere | None, fate: Fate | None) -> None:
        """`fate` is None for a copy that goes because the device has registered here."""
        if new:
            self._history.devices.copied(old, new)
            with contextlib.suppress(ValueError):
                self._aliases.spread(short_name(new.name), nodes_of(instances_of(new)))
        elif old and fate:
            self._history.devices.copy_ended(old, fate)
        if old and new and old.answering != new.answering:
            detail = "is silent, so this router answers for it" if new.answering else "answers for it again"
            self._history.record("covered", f"{new.source} {detail}", short_name(new.name))

    def _refused(self, host: Name | None, refusal: Refusal) -> None:
        if self._refusals.take(refusal.time):
            detail = f"{refusal.rcode.name} to {refusal.source}: {refusal.rule}"
            self._history.record("refused", detail, short_name(host) if host else None)

    def _follow(self) -> None:
        if not self._running:
            return
        peers = self._replicating.peers
        names = {str(endpoint.address): peer.name for peer in peers for endpoint in peer.endpoints}
        self._history.devices.partner_names = names
        self._watch.zone(str(self._replicating.zone))
        self._watch.partners({peer.name: peer.synchronised for peer in peers})
        self._watch.mesh(self._attachment())
        if self._replicating.routine and all(peer.synchronised for peer in peers):
            self._partners_heard()

    def _partners_heard(self) -> None:
        if self._patience:
            self._patience.cancel()
            self._patience = None
            self._history.partners_heard()

    def _attachment(self) -> Attachment | None:
        state = self._mesh.state
        if not state.attached:
            return None
        leader, name = state.leader_rloc16, None
        if leader is not None:
            name = "this router" if leader == state.rloc16 else self._replicating.names_by_rloc16.get(leader)
        return Attachment(
            bytes_text(state.network_name or b""), leader, name, state.channel, state.partition_id
        )
