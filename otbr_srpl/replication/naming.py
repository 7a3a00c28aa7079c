"""Which zone this router is in: its own, or one adopted from a partner (draft 2.4.1)."""

import contextlib
from collections.abc import Sequence
from typing import Protocol

from otbr_srpl.replication.advert import Advert
from otbr_srpl.replication.identity import Scope, fallback_zone, own_zone
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import Name

_ADOPTED_KEY = "adopted_zone"


class Memory(Protocol):
    """Small values that outlast a restart."""

    def get(self, key: str) -> bytes | None: ...

    def set(self, key: str, value: bytes | None) -> None: ...


class Naming:
    """What is adopted is remembered, since the stored hosts belong to it.

    A router without a Thread network adopts an extended PAN ID as well. Otherwise it would carry hosts
    between two meshes of one name.
    """

    def __init__(self, settings: ReplicationSettings, memory: Memory) -> None:
        self._settings = settings
        self._memory = memory
        self._fallback = Scope(fallback_zone(settings))
        self._zone = own_zone(settings, None)
        self._extended_pan_id: bytes | None = None
        self.adopted: Scope | None = None
        if stored := memory.get(_ADOPTED_KEY):
            with contextlib.suppress(WireError):
                zone = Name.from_wire(stored)
                self.adopted = Scope(zone, stored[len(zone.wire) :][:8] or None)

    @property
    def scope(self) -> Scope:
        if self._zone is None:
            return self.adopted or self._fallback
        if self._extended_pan_id is None and self.adopted and self.adopted.zone == self._zone:
            return Scope(self._zone, self.adopted.extended_pan_id)
        return Scope(self._zone, self._extended_pan_id)

    def set_network(self, name: bytes | None, extended_pan_id: bytes | None) -> bool:
        """Returns True if the hosts that came from partners belong to another network."""
        self._zone = own_zone(self._settings, name)
        # A site is a zone for several links (draft 2.1.2).
        self._extended_pan_id = None if self._settings.site and not self._settings.zone else extended_pan_id
        if self._extended_pan_id is None:
            return False
        return self._adopt(None, Scope(self.scope.zone, extended_pan_id))

    def consider(self, adverts: Sequence[Advert], alone: bool, window_ends: bool) -> bool:
        """Adopt from `adverts` if there is cause. `alone`: no session is open. Returns as `set_network`."""
        if self._extended_pan_id is not None:
            return False
        choices = self._adoptable(adverts, alone, window_ends)
        return bool(choices) and self._adopt(choices[0], choices[0])

    def _adoptable(self, adverts: Sequence[Advert], alone: bool, window_ends: bool) -> list[Scope]:
        scope = self.scope
        inviting = [each.scope for each in adverts if each.join and each.scope.zone != self._fallback.zone]
        if self._zone is not None:
            inviting = [other for other in inviting if other.zone == self._zone]
        if scope == self._fallback:
            return inviting

        companions = [each.scope for each in adverts if scope.admits(each.scope)]
        if companions or not alone:  # The zone is alive. At most its extended PAN ID is left to learn.
            if scope.extended_pan_id:
                return []
            return [other for other in companions if other.extended_pan_id]
        if window_ends:
            return inviting
        # Later on, only a network that was renamed is followed.
        if not scope.extended_pan_id:
            return []
        return [other for other in inviting if other.extended_pan_id == scope.extended_pan_id]

    def may_follow(self, scope: Scope) -> bool:
        """Whether this router, for lack of a network of its own, could be in `scope`."""
        if self._extended_pan_id is not None or scope.zone == self._fallback.zone:
            return False
        return self._zone in (None, scope.zone)

    def follow(self, scope: Scope) -> bool:
        """The mesh has moved to `scope`. Returns as `set_network`."""
        return self._adopt(scope, scope)

    def meet(self, other: Scope) -> None:
        """A partner of our zone has told its scope in a session."""
        if self.scope.extended_pan_id is None and other.extended_pan_id and not self._settings.site:
            self._adopt(other, other)

    def _adopt(self, adopted: Scope | None, new: Scope) -> bool:
        old, self.adopted = self.adopted, adopted
        self._memory.set(_ADOPTED_KEY, adopted and adopted.zone.wire + (adopted.extended_pan_id or b""))
        if old is None:
            return False
        if old.extended_pan_id and new.extended_pan_id:
            return old.extended_pan_id != new.extended_pan_id
        return old.zone != new.zone
