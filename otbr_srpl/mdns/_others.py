"""Whether other border routers of the mesh advertise on this LAN, as far as mDNS can show it."""

from __future__ import annotations

import math
from collections.abc import Set
from typing import Literal

from otbr_srpl.mdns._cover import Cover

# "unknown" while our own hearing is in doubt: a router that is cut off must not judge the others.
Others = Literal["heard", "silent", "unknown"]

_GAP = 20.0
_STEADY = 10.0
_PATIENCE = 30.0  # A router that only restarts is back by then, or has left Network Data.


class Witness:
    def __init__(self, cover: Cover, now: float) -> None:
        self._cover = cover
        self._lan_since = self._lan_heard = -math.inf
        self._sign = now  # When another router last showed itself.

    def note_traffic(self, now: float) -> None:
        """Another host's mDNS has arrived."""
        if now > self._lan_heard + _GAP:
            self._lan_since = now
            self._cover.check_now(now)
        self._lan_heard = now

    def verdict(self, lans: Set[int], border_agents: Set[int], now: float) -> Others:
        """Of our interfaces, `border_agents` are those with another's `_meshcop._udp` service for the mesh.

        Other routers must be heard on all of them, since we answer on none while one of those answers.
        """
        silent_since = self._cover.silent_since()
        heard_on = border_agents | (self._cover.heard_on if self._cover.has_current_copies() else set())
        if silent_since is None and lans and lans <= heard_on:
            self._sign = now
            return "heard"
        since = self._sign if silent_since is None else silent_since
        hears_the_lan = now < self._lan_heard + _GAP and self._lan_heard >= self._lan_since + _STEADY
        return "silent" if hears_the_lan and now >= since + _PATIENCE else "unknown"
