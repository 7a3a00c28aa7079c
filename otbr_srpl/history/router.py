"""Follows this router's partners, its mesh and its conflicts, and tells of each change. It does no I/O."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from otbr_srpl.system._router_id import router_id

_MAX_UNPLACED = 32  # A mesh has no more routers.


class Recorder(Protocol):
    def __call__(self, kind: str, detail: str, host: str | None = None) -> None: ...


class Attachment(NamedTuple):
    network: str
    leader: int | None  # Its RLOC16.
    leader_name: str | None
    channel: int | None = None
    partition: int | None = None


class RouterWatch:
    def __init__(self, record: Recorder) -> None:
        self._record = record
        self._zone: str | None = None
        self._synchronised: set[str] = set()
        self._attachment: Attachment | None = None
        self._last_place: Attachment | None = None  # Also while detached.
        self._conflicts: set[tuple[str, str]] = set()

    def zone(self, zone: str) -> None:
        """A router that changes its zone leaves its partners, and not they it."""
        if zone != self._zone and self._synchronised:
            self._record("partner", f"this router has left {', '.join(sorted(self._synchronised))}")
            self._synchronised = set()
        self._zone = zone

    def partners(self, synchronised: Mapping[str, bool]) -> None:
        """By name. A partner that has said goodbye is no longer among them."""
        before = self._synchronised
        self._synchronised = {name for name in synchronised if synchronised[name]}
        known, were, are = ({*map(router_id, names)} for names in (synchronised, before, self._synchronised))
        for name in sorted(before):
            if router_id(name) not in are:
                self._record("partner", f"lost {name}" if router_id(name) in known else f"{name} has left")
        for name in sorted(self._synchronised):
            if router_id(name) not in were:
                self._record("partner", f"synchronised with {name}")

    def mesh(self, attachment: Attachment | None) -> None:
        before = self._attachment
        if attachment:
            self._place(attachment)
        if attachment is None:
            if before:
                self._record("mesh", f"detached from {before.network}")
        elif before is None or before.network != attachment.network:
            self._record("mesh", f"attached to {attachment.network}")
            self._leader(attachment)
        elif before.leader != attachment.leader or attachment.leader_name not in (None, before.leader_name):
            self._leader(attachment)
        else:
            return  # A name that is no longer known is not news.
        self._attachment = attachment

    def _place(self, new: Attachment) -> None:
        old, self._last_place = self._last_place, new
        if old is None or old.network != new.network:
            return
        if old.channel != new.channel:
            self._record("channel", f"the mesh has moved from channel {old.channel} to {new.channel}")
        if old.partition != new.partition:
            self._record(
                "partition", "this router is in another partition: the mesh has split, merged or re-formed"
            )

    def _leader(self, attachment: Attachment) -> None:
        if attachment.leader is not None:
            name = attachment.leader_name or f"another router (0x{attachment.leader:04x})"
            self._record("leader", f"{name} leads the mesh")

    def conflicts(self, current: set[tuple[str, str]]) -> None:
        """Each as the host that it concerns, and a sentence."""
        for host, detail in sorted(current - self._conflicts):
            self._record("conflict", detail, host)
        for host in sorted({host for host, _ in self._conflicts} - {host for host, _ in current}):
            self._record("conflict", "over: only one key claims its names now", host)
        self._conflicts = current


def with_last_known(names: Mapping[int, str], earlier: Mapping[int, str]) -> dict[int, str]:
    """Routers' names by RLOC16. One that is off the mesh keeps its last, which the mesh goes on naming."""
    placed = set(map(router_id, names.values()))
    unplaced = [(rloc16, name) for rloc16, name in earlier.items() if router_id(name) not in placed]
    return dict(unplaced[-_MAX_UNPLACED:]) | dict(names)
