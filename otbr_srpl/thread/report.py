"""The Thread part of `status`: whom clients will pick, why, and what to do if that is nobody."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import endpoint
from otbr_srpl.thread.link import LinkKind, LinkState
from otbr_srpl.thread.netdata import MAX_SIZE, NetworkData
from otbr_srpl.thread.policy import Policy
from otbr_srpl.thread.registrars import DNS_PORT, Kind, Registrar, endpoint_of, pick, reached
from otbr_srpl.wire.name import bytes_text

Owner = Literal["us", "partner", "other"]
Pick = Literal["us", "partner", "other", "mixed", "nobody"]


class EntryStatus(TypedDict):
    kind: Kind
    rloc16: str
    address: str
    port: int
    sequence: int | None
    owner: Owner
    router: str


class Report(TypedDict):
    firmware: str | None
    eui64: str | None
    role: str
    attached: bool
    network_name: str | None
    extended_pan_id: str | None
    pan_id: str | None
    channel: int | None
    mesh_local_prefix: str | None
    partition_id: int | None
    rloc16: str | None
    leader_rloc16: str | None
    leader: str | None  # Here and below, routers go by name, and this one as "this router".
    published: bool
    standing_by: bool
    clients_pick: Pick | None
    registrar: str | None
    registrars: list[str]  # The routers that devices register with.
    port: int | None  # The UDP port on which this router takes updates from the mesh.
    why: str
    entries: list[EntryStatus]
    border_routers: list[str]
    routed_by: list[str]
    problem: str | None
    deferring: NotRequired[bool]  # It has no partner, and leaves the registrations to a stock registrar.
    stalled: NotRequired[list[str]]  # The partners whose service does not answer, and whose entry stands.


class ThreadStatus(Report):
    link: LinkKind
    device: str | None
    hint: NotRequired[Problem | None]  # How a router without a link could get one.


_SILENT_BECAUSE = {
    "serving": "this router's entry has not reached Network Data yet",
    "unable": "this router publishes nothing until it is able to serve",
    "firmware": "this router's firmware cannot publish an entry",
    "foreign": "this router stands by, since it does not replicate with that registrar",
    "enough": "this router stands by, since Network Data lists enough registrars",
    "vanishing": "this router's entry stays away for a moment, so that devices register again",
    "deferring": "this router stands by, so that its own death would cost nothing",
    "full": "Network Data has no room for this router's entries",
}


def is_published(state: LinkState, policy: Policy) -> bool:
    """Whether the leader lists our entries, and a client that follows them finds our socket."""
    entries = policy.decision.entries
    listed = {r.entry for r in policy.registrars if r.rloc16 == state.rloc16}
    if not entries or not listed.issuperset(entries):
        return False
    if any(endpoint_of(entry) for entry in entries):
        return True
    locators = {r.address for r in policy.registrars if r.entry in entries}
    return not state.holds_dns_port or any(
        r.kind == "preferred" and r.address in locators for r in policy.registrars
    )


def report(state: LinkState, data: NetworkData, policy: Policy, overdue: bool) -> Report:
    """`overdue` says that the entries have been on their way for too long."""
    published = is_published(state, policy)
    chosen = pick(policy.registrars)
    whom = _whom(state, policy, chosen)
    why = _why(chosen, state, policy)
    if state.attached and not published:
        why += "; " + _SILENT_BECAUSE.get(policy.decision.reason, _SILENT_BECAUSE["serving"])
    registrar, registrars, leader = None, [], None
    if chosen:
        registrar = endpoint(chosen.address, chosen.port)
        registrars = _servers(reached(chosen, policy.registrars), state, policy)
    if state.leader_rloc16 is not None:
        leader = _name(state.leader_rloc16, state, policy)
    return {
        "firmware": state.firmware,
        "eui64": _hex(state.eui64),
        "role": state.role,
        "attached": state.attached,
        "network_name": None if state.network_name is None else bytes_text(state.network_name),
        "extended_pan_id": _hex(state.extended_pan_id),
        "pan_id": _hex16(state.pan_id),
        "channel": state.channel,
        "mesh_local_prefix": str(state.mesh_local_prefix) if state.mesh_local_prefix else None,
        "partition_id": state.partition_id,
        "rloc16": _hex16(state.rloc16),
        "leader_rloc16": _hex16(state.leader_rloc16),
        "leader": leader,
        "published": published,
        "standing_by": policy.decision.reason in ("foreign", "enough", "deferring"),
        "deferring": policy.decision.reason == "deferring",
        "stalled": _servers(policy.stalled, state, policy),
        "clients_pick": whom,
        "registrar": registrar,
        "registrars": registrars,
        "port": _port(state, policy),
        "why": why,
        "entries": [
            {
                "kind": r.kind,
                "rloc16": f"0x{r.rloc16:04x}",
                "address": str(r.address),
                "port": r.port,
                "sequence": r.sequence,
                "owner": _owner(r.rloc16, state, policy),
                "router": _server(r.rloc16, state, policy),
            }
            for r in policy.registrars
        ],
        "border_routers": [f"0x{rloc16:04x}" for rloc16 in data.border_routers],
        "routed_by": [_name(rloc16, state, policy) for rloc16 in data.border_routers],
        "problem": state.problem or _problem(state, data, policy, chosen, overdue and not published),
    }


def _hex(value: bytes | None) -> str | None:
    return value.hex() if value else None


def _hex16(number: int | None) -> str | None:
    return None if number is None else f"0x{number:04x}"


def _owner(rloc16: int, state: LinkState, policy: Policy) -> Owner:
    if rloc16 != state.rloc16:
        return "partner" if rloc16 in policy.friends else "other"
    entries = policy.decision.entries
    listed = [r for r in policy.registrars if r.rloc16 == rloc16]
    # A unicast entry that we did not ask for is that of otbr-agent's own server.
    agents = state.holds_dns_port and all(r.kind == "unicast" and r.entry not in entries for r in listed)
    return "us" if entries and not agents else "other"


def _whom(state: LinkState, policy: Policy, chosen: Registrar | None) -> Pick | None:
    if chosen is None:
        return "nobody" if state.attached else None
    owners = {_owner(rloc16, state, policy) for rloc16 in reached(chosen, policy.registrars)}
    if "other" in owners:
        return "mixed" if len(owners) > 1 else "other"
    return "us" if "us" in owners else "partner"


def _name(rloc16: int, state: LinkState, policy: Policy) -> str:
    if rloc16 == state.rloc16:
        return "this router"
    kind = "a partner" if rloc16 in policy.friends else "another router"
    return policy.names.get(rloc16) or f"{kind} (0x{rloc16:04x})"


def _server(rloc16: int, state: LinkState, policy: Policy) -> str:
    if rloc16 == state.rloc16 and _owner(rloc16, state, policy) == "other":
        is_plain = all(r.kind == "unicast" for r in policy.registrars if r.rloc16 == rloc16)
        return "otbr-agent's own server" if state.holds_dns_port and is_plain else "this router"
    return _name(rloc16, state, policy)


def _servers(rloc16s: Iterable[int], state: LinkState, policy: Policy) -> list[str]:
    """This router first, and the others in an order that a new RLOC16 does not change."""
    ranked = sorted((rloc16 != state.rloc16, _server(rloc16, state, policy)) for rloc16 in rloc16s)
    return [name for _, name in ranked]


def in_words(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _port(state: LinkState, policy: Policy) -> int | None:
    entries = policy.decision.entries
    named = next(filter(None, map(endpoint_of, entries)), None)
    if named:
        return named[1]
    return DNS_PORT if entries and not state.holds_dns_port else None


def _why(chosen: Registrar | None, state: LinkState, policy: Policy) -> str:
    if not state.attached:
        return "this router is not attached, so it cannot tell"
    if chosen is None:
        return "Network Data lists no registrar"
    used = reached(chosen, policy.registrars)
    nearest = "the nearest of " if len(used) > 1 else ""
    why = f"devices register with {nearest}{in_words(_servers(used, state, policy))}"
    others = [r for r in policy.registrars if r.rloc16 not in used]
    # A device leaves an anycast entry for one with a higher number, but keeps a unicast one among equals.
    if kept := {r.rloc16 for r in others if r.kind == chosen.kind != "anycast"}:
        return f"new {why}, and those that use {in_words(_servers(kept, state, policy))} stay there"
    if outranked := {r.rloc16 for r in others}:
        return f"{why}, ahead of {in_words(_servers(outranked, state, policy))}"
    return why


def _problem(
    state: LinkState, data: NetworkData, policy: Policy, chosen: Registrar | None, overdue: bool
) -> Problem | None:
    decision = policy.decision
    if not state.attached:
        if state.extended_pan_id is None:
            return Problem("this router has not joined a Thread network", "run `otbr-srpl join`")
        remedy = "check that a router of its Thread network is on and in range"
        return Problem("this router is not attached", remedy)
    if decision.reason == "firmware":
        remedy = "flash RCP firmware, or build it with OT_SERVICE"
        return Problem("the dongle's firmware cannot publish services", remedy)
    if decision.reason == "full" or (overdue and MAX_SIZE - data.size < 32):
        cause = f"Network Data is too full for this router's entry ({data.size} of {MAX_SIZE} bytes)"
        return Problem(cause, "remove prefixes, routes or services from other border routers")
    if overdue:
        cause = "the leader has not listed this router's entry, which is sent again"
        return Problem(cause, "check the radio's signal")
    own_ports = {DNS_PORT} | {named[1] for named in map(endpoint_of, decision.entries) if named}
    deaf = state.holds_dns_port and len(own_ports) > 1 and chosen and chosen.port not in own_ports
    if deaf and chosen and state.rloc16 in reached(chosen, policy.registrars):
        cause = f"{_name(chosen.rloc16, state, policy)} sends devices to port {chosen.port}"
        return Problem(cause, "give thread.port the same value on all routers")
    return None
