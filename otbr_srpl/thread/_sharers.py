"""The border routers on the LAN that are in sharing mode, and those that lately were.

A router withdraws its advertisement when its code ends. So only who has been listening can tell a code that
has expired from one that no router on this LAN has made.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from otbr_srpl.system.bounds import remember

SERVICE_TYPE = "_meshcop-e._udp"
MEMORY = 1800.0  # For how long a code that has ended may still be the one that a person types.
MAX_REMEMBERED = 16


@dataclass(frozen=True, slots=True)
class Sharer:
    """A border router in sharing mode."""

    name: str
    port: int
    addresses: tuple[str, ...]  # The likeliest to work first. A link-local one has its scope.
    is_own: bool = False  # It is this host's otbr-agent.


@dataclass(frozen=True, slots=True)
class EndedSharing:
    name: str
    age: float


class Sharers:
    """`search` asks the LAN afresh. Without it, mDNS is off."""

    def __init__(self, search: Callable[[], None] | None) -> None:
        self.search = search
        self.present: list[Sharer] = []
        self._ended: dict[str, float] = {}

    def update(self, found: Iterable[Sharer], now: float) -> None:
        before, self.present = self.present, list(found)
        names = {sharer.name for sharer in self.present}
        self._ended = {name: time for name, time in self._ended.items() if name not in names}
        for sharer in before:
            if sharer.name not in names:
                remember(self._ended, sharer.name, now, MAX_REMEMBERED)

    def ended(self, now: float) -> list[EndedSharing]:
        """The latest first."""
        ended = [EndedSharing(name, now - time) for name, time in self._ended.items() if now < time + MEMORY]
        return sorted(ended, key=lambda sharing: sharing.age)
