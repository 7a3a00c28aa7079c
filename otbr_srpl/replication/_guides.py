"""Following the mesh without a radio.

A pending dataset can give the mesh a new name or extended PAN ID, and so its routers a new scope. A router
with no network of its own learns of that from its *guides*, the partners that it has seen attached. It goes
with them once none is left in the old scope. One that goes alone has joined another mesh.
"""

from collections.abc import Mapping

from otbr_srpl.replication.identity import Scope
from otbr_srpl.replication.naming import Memory

_MEMORY_KEY = "guides"
_MAX_GUIDES = 32
_PATIENCE = 120.0  # Routers notice a new dataset within this time of one another.


class Guides:
    """Guides go by their identities."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._ids = (memory.get(_MEMORY_KEY) or b"").decode(errors="replace").splitlines()
        self._told: dict[str, Scope] = {}  # In sessions that were refused for it.
        self._elsewhere_since: dict[str, float] = {}

    def seen_attached(self, identity: str) -> None:
        self._told.pop(identity, None)
        if identity not in self._ids:
            self._keep([*self._ids, identity])

    def told(self, identity: str, scope: Scope) -> None:
        if identity in self._ids:
            self._told[identity] = scope

    def moved_to(self, ours: Scope, shown: Mapping[str, Scope], now: float) -> Scope | None:
        """Where the mesh has gone, by the scope that each router advertises or has a session in."""
        scopes = {each: scope for each, scope in {**self._told, **shown}.items() if each in self._ids}
        elsewhere = {each: scope for each, scope in scopes.items() if not ours.admits(scope)}
        self._elsewhere_since = {each: self._elsewhere_since.get(each, now) for each in elsewhere}
        if not elsewhere:
            return None
        if len(elsewhere) < len(scopes):
            gone = [each for each, since in self._elsewhere_since.items() if now > since + _PATIENCE]
            self._keep([each for each in self._ids if each not in gone])
            return None
        self._told.clear()
        return elsewhere[min(elsewhere)]

    def _keep(self, ids: list[str]) -> None:
        self._ids = ids[-_MAX_GUIDES:]
        self._memory.set(_MEMORY_KEY, "\n".join(self._ids).encode(errors="replace") or None)
