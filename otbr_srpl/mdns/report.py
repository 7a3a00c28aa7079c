"""The state of advertising in words, for `status`, `show` and the log."""

from __future__ import annotations

import errno
import logging
from collections.abc import Iterable, Mapping
from ipaddress import ip_address
from typing import Any

from otbr_srpl.mdns.entry import Claim, Entry, State
from otbr_srpl.mdns.packet import Link
from otbr_srpl.mdns.records import ADDRESS_TYPES
from otbr_srpl.mdns.table import Table
from otbr_srpl.system.lan import Lan

_LISTED_CONFLICTS = 100
_LONG_SILENCE = 1800.0
_MANY_FOR_AVAHI = 200


class Hearing:
    """Whether other hosts' multicast reaches us. A LAN with a controller on it is never silent for long."""

    def __init__(self) -> None:
        self.heard = False
        self._since: float | None = None

    def set_listening(self, listening: bool, now: float) -> None:
        if not listening:
            self.heard, self._since = False, None
        elif self._since is None:
            self._since = now

    def problem(self, now: float) -> str | None:
        if self.heard or self._since is None or now < self._since + _LONG_SILENCE:
            return None
        return (
            "no other host's mDNS has been heard on the LAN; allow UDP port 5353 in the firewall, and turn"
            " off client isolation or multicast filtering in the access point or switch"
        )


def link_problem(lan: Lan, links: tuple[Link, ...], errors: Mapping[Link, OSError]) -> str | None:
    for error in errors.values():
        if error.errno == errno.EADDRINUSE:
            return (
                "another program keeps UDP port 5353 to itself; if it is Avahi, set disallow-other-stacks=no"
                " in /etc/avahi/avahi-daemon.conf and restart avahi-daemon"
            )
    if links:
        return None
    for error in errors.values():
        return f"cannot listen for mDNS ({error.strerror}); check that the LAN interface supports multicast"
    which = " or ".join(lan.names) or "a LAN interface"
    return (
        f"advertising waits for {which} to be up with an address; connect it, or choose one with --interface"
    )


def state_of(entry: Entry) -> str:
    if entry.published:
        return "advertised"
    if entry.state is State.STALE:
        return "stale"
    return "conflict" if entry.rival or entry.state is State.GONE else "probing"


def outcome(entry: Entry) -> tuple[int, str] | None:
    """The log line for a name that was lost, or won back. Retries that fail say nothing new."""
    name = entry.data.name
    if entry.state is State.STALE:
        # A partner's announcement may overtake its update, so only different data is worth a line.
        return logging.DEBUG, f"{name} has a newer registration at {entry.rival}"
    if entry.state is State.HELD:
        return logging.INFO, f"{name} is free again, and is advertised"
    return (logging.WARNING, _explain(entry)) if entry.conflicts == 1 else None


def _explain(entry: Entry) -> str:
    name = entry.data.name
    if entry.state is State.STALE:
        return (
            f"{name} has a newer registration at {entry.rival}, which advertises it; it is advertised from"
            " here again when the device renews here"
        )
    if entry.rival is None:
        return f"{name} is in use by this router itself; give the device's service another name"
    return (
        f"{entry.rival} advertises {name} with other records; it is tried again until they are gone. If"
        " that is another border router, restart it or wait for its lease to end; if not, rename one of them"
    )


def host_off() -> dict[str, Any]:
    return {"state": "off", "addresses": [], "conflict_with": None, "problem": None}


def host(claim: Claim | None, table: Table, link_problem: str | None, avahi: bool) -> dict[str, Any]:
    status = host_off()
    if claim is None:
        return status
    first = claim.entries[0]
    states = [state_of(entry) for entry in claim.entries]
    status["state"] = next((s for s in ("conflict", "stale", "probing") if s in states), "advertised")
    if first.published:
        addresses = (record for record in first.data.records if record.rtype in ADDRESS_TYPES)
        status["addresses"] = [str(ip_address(record.rdata)) for record in addresses]
    if link_problem and status["state"] in ("probing", "advertised"):
        status.update(state="waiting", problem=link_problem)
    elif status["state"] in ("conflict", "stale"):
        entry = claim.entries[states.index(status["state"])]
        status["problem"] = _explain(entry)
        if status["state"] == "conflict" and entry.rival:
            status["conflict_with"] = str(entry.rival)
    else:
        status["problem"] = _awkward(claim, table, avahi)
    return status


def _awkward(claim: Claim, table: Table, avahi: bool) -> str | None:
    for entry in claim.entries:
        for answer in table.answers_of(entry) if entry.published else ():
            name = answer.records[0].name
            if not answer.readable:
                return (
                    f"{name} has a label that is not UTF-8 text, which Avahi cannot carry or read; otbr-srpl"
                    " answers for it directly, but controllers that use Avahi will not find it"
                )
            if avahi and not answer.for_avahi:
                return f"Avahi cannot carry a record of {name}; otbr-srpl answers for it directly"
    return None


def summary(claims: Iterable[Claim]) -> dict[str, Any]:
    """Devices by the state of their own names, and the names in conflict."""
    hosts = dict.fromkeys(("advertised", "probing", "stale", "conflict"), 0)
    conflicts: list[dict[str, str]] = []
    for claim in claims:
        if claim.checksum is None:
            continue
        state = state_of(claim.entries[0])
        hosts[state] += 1
        for entry in claim.entries[:1] if state == "conflict" else claim.entries:
            if not entry.published and state_of(entry) == "conflict" and len(conflicts) < _LISTED_CONFLICTS:
                conflicts.append({"name": str(entry.data.name), "address": str(entry.rival or "this router")})
    return {"hosts": hosts, "conflicts": conflicts}


def size_warnings(hosts: int) -> list[str]:
    if hosts <= _MANY_FOR_AVAHI:
        return []
    return [f"Avahi is slow to answer a browse of {hosts} hosts, and delays all else; use --mdns builtin"]


def conflict_problem(claims: Mapping[str, Any]) -> str | None:
    for conflict in claims["conflicts"]:
        more = ", and more names are in conflict" if len(claims["conflicts"]) > 1 else ""
        holder = conflict["address"]
        return f"{conflict['name']} is in use by {holder}{more}; `otbr-srpl show HOST` says what to do"
    return None
