"""Whether a lone router leaves the registrations to another border router's plain registrar. No I/O.

Our entry outlives us by minutes, and keeps every stock registrar out of Network Data meanwhile. So a router
without a partner publishes it only where no other registrar would serve. It cannot see one while its own
entry stands, so it withdraws for a moment, a trial, when the mesh has a border router that it has not tried.

| This router | Network Data has          | The LAN says      | It                                   |
|-------------|---------------------------|-------------------|--------------------------------------|
| is out      | another's plain entry     | heard, or unknown | stays out                            |
| is out      | another's plain entry     | silent            | serves: that router is gone          |
| is out      | an untried border router  | heard, or unknown | stays out for a trial                |
| serves      | another's plain entry     | anything          | serves: a live one would withdraw it |
| serves      | an untried border router  | heard             | withdraws for a trial                |
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

Others = Literal["heard", "silent", "unknown"]  # Whether other routers of the mesh advertise on our LAN.

TRIAL_TIME = 20.0  # A stock registrar publishes within 3.5 s of hearing that our entry has gone.
LOOKING_TIME = 3.0  # For the LAN to say whether a trial is worth it.
INTRODUCTION_TIME = 10.0  # A new border router may yet turn out to be a partner.
RETRIAL_DELAYS = (60.0, 600.0, 3600.0, 86400.0)  # Each trial has all devices register again.
_PROVEN_TIME = 600.0


class Rivals(NamedTuple):
    """The RLOC16s of the routers that are neither this one nor a partner."""

    registrars: frozenset[int]  # With a plain unicast entry.
    border_routers: frozenset[int]
    on_lan: Others


class Verdict(NamedTuple):
    defers: bool
    wake: float | None = None


class Deferring:
    def __init__(self) -> None:
        self._first_seen: dict[int, float] = {}
        self._tried: frozenset[int] = frozenset()
        self._retrial = math.inf
        self._failures = 0
        self._trial_began: float | None = None
        self._deferring_since: float | None = None

    def decide(self, rivals: Rivals, is_listed: bool, now: float) -> Verdict:
        """`is_listed` says that we want our entry in Network Data, and that it is there."""
        self._first_seen = {rloc16: self._first_seen.get(rloc16, now) for rloc16 in rivals.border_routers}
        self._tried &= rivals.border_routers
        if now >= self._retrial:
            self._tried, self._retrial = frozenset(), math.inf
        if rivals.registrars:
            return self._beside_a_registrar(rivals, is_listed, now)
        self._end_deferring(now)
        untried = rivals.border_routers - self._tried
        if not untried or rivals.on_lan == "silent":
            self._trial_began = None
            return self._serve()
        if is_listed and self._trial_began is None:
            due = min(self._first_seen[rloc16] for rloc16 in untried) + INTRODUCTION_TIME
            if rivals.on_lan != "heard":
                return self._serve()
            if now < due:
                return Verdict(False, due)
        return self._try(rivals, now)

    def _beside_a_registrar(self, rivals: Rivals, is_listed: bool, now: float) -> Verdict:
        self._trial_began = None
        if is_listed:
            return self._serve()
        if rivals.on_lan == "silent":
            if self._deferring_since is not None:
                self._fail(rivals, now)
            return self._serve()
        if self._deferring_since is None:
            self._deferring_since = now
        self._tried, self._retrial = frozenset(), math.inf
        return Verdict(True)

    def _try(self, rivals: Rivals, now: float) -> Verdict:
        if self._trial_began is None:
            self._trial_began = now
        end = self._trial_began + (TRIAL_TIME if rivals.on_lan == "heard" else LOOKING_TIME)
        if now < end:
            return Verdict(True, end)
        self._fail(rivals, now)
        return self._serve()

    def _fail(self, rivals: Rivals, now: float) -> None:
        self._end_deferring(now)
        self._trial_began = None
        self._tried = rivals.border_routers
        self._retrial = now + RETRIAL_DELAYS[min(self._failures, len(RETRIAL_DELAYS) - 1)]
        self._failures += 1

    def _end_deferring(self, now: float) -> None:
        if self._deferring_since is not None and now > self._deferring_since + _PROVEN_TIME:
            self._failures = 0
        self._deferring_since = None

    def _serve(self) -> Verdict:
        return Verdict(False, self._retrial if self._retrial < math.inf else None)
