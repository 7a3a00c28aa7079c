"""Replication as `status` and `show` tell it."""

from typing import Literal, TypedDict

from otbr_srpl.replication._trust import Ground
from otbr_srpl.replication.directory import APPLE_IS_OFF, Stranger
from otbr_srpl.replication.node import NUM_DISCOVERY_SYNC_ATTEMPTS, Node
from otbr_srpl.replication.partner import Partner
from otbr_srpl.replication.session import Phase, Session
from otbr_srpl.srp.model import Key
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.name import Name

_LISTED = 32  # Of routers that are no partners, and of conflicts.
_MISSED_FOR = 86400.0  # How long a partner that is only remembered is listed as one.


class PartnerStatus(TypedDict):
    name: str
    id: str  # Its identity, which outlasts its name and address.
    address: str
    state: Literal["routine", "synchronising", "connecting", "disconnected"]
    dialect: str | None
    partner_id: str | None
    dataset_id: str | None
    rloc16: str | None
    hosts_sent: int
    hosts_received: int
    backlog: int
    problem: str | None
    trusted: bool  # If not, only devices' signed registrations are taken from it.
    trusted_by: str | None  # On what ground: see `Ground`.
    trusts_us: bool | None  # None if it has not said.
    same_extended_address: bool  # Its otbr-agent has the radio address of ours.


class IgnoredRouter(TypedDict):
    name: str
    reason: str


class NameConflict(TypedDict):
    name: str
    host: str
    key_id: str
    other_key_id: str
    detail: str


class ReplicationStatus(TypedDict):
    enabled: bool
    name: str | None
    id: str | None
    state: Literal["startup", "routine"]
    dataset_id: str | None  # Of the group of partners; it has nothing to do with Thread's dataset.
    partner_id: str | None
    port: int
    authenticated: bool
    secret_problem: Problem | None
    partners: list[PartnerStatus]
    ignored: list[IgnoredRouter]
    apple_routers: list[str]
    conflicts: list[NameConflict]
    refused_updates: int
    problem: Problem | None


class TrustResult(TypedDict):
    name: str
    id: str
    trusted: bool


class HostReplication(TypedDict):
    partners: list[str]
    pending: list[str]
    conflict: str | None


def status(node: Node, secret_problem: Problem | None = None) -> ReplicationStatus:
    local, strangers = node.local, node.directory.strangers
    sessions = [session for session in node.sessions if session.is_admitted]
    idle = _idle(node)
    ignored = [IgnoredRouter(name=each.name, reason=each.reason) for each in strangers]
    ignored += [IgnoredRouter(name=str(address), reason=reason) for address, reason in node.refusals.items()]
    ignored += [
        IgnoredRouter(name=each.name, reason="it is a former partner, which is still looked for")
        for each in _without_session(node)
        if each not in idle
    ]
    all_conflicts = conflicts(node)
    return {
        "enabled": local.settings.enabled,
        "name": local.name,
        "id": local.name and router_id(local.name),
        "state": "startup" if local.starting else "routine",
        "dataset_id": _hex(local.state.dataset_id),
        "partner_id": _hex(local.partner_id),
        "port": local.port,
        "authenticated": local.secret is not None,
        "secret_problem": secret_problem,
        "partners": [
            *(_connected(node, each) for each in sessions),
            *(_unconnected(node, each) for each in idle),
        ],
        "ignored": ignored[:_LISTED],
        "apple_routers": [each.name for each in strangers if _is_apple_on_our_mesh(node, each)][:_LISTED],
        "conflicts": all_conflicts[:_LISTED],
        "refused_updates": local.replica.refused,
        "problem": _problem(node, idle, all_conflicts),
    }


def host_status(node: Node, name: Name) -> HostReplication:
    claims = node.local.replica.registry.claims_to(name)
    have: list[str] = []
    pending: list[str] = []
    for session in node.sessions:
        if session.exchange and claims:
            sent = session.phase is Phase.ROUTINE and not session.exchange.is_pending(claims[0])
            if sent:
                have.append(node.label(session))
            else:
                pending.append(node.label(session))
    pending += [partner.name for partner in _idle(node)]
    conflict = next((each["detail"] for each in conflicts(node, name)), None)
    return {"partners": have, "pending": pending, "conflict": conflict}


def conflicts(node: Node, host: Name | None = None) -> list[NameConflict]:
    """Names that two keys claim: all of them, or those that concern `host`."""
    replica = node.local.replica
    found = [
        _conflict(name, winner.name, winner.key, loser.key.checksum, "came later, and waits")
        for name, winner, loser in replica.registry.conflicts()
        if host in (None, winner.name, loser.name)
    ]
    for name, rival in replica.rivals.items():
        holder = replica.registry.hosts.get(name)
        if holder and holder.key.identity == rival.holder.identity and host in (None, name):
            found.append(_conflict(name, name, holder.key, rival.key_id, f"holds it on {rival.partner}"))
    return found


def _conflict(name: Name, host: Name, key: Key, other_key_id: int, fate: str) -> NameConflict:
    return {
        "name": str(name),
        "host": str(host),
        "key_id": f"{key.checksum:08x}",
        "other_key_id": f"{other_key_id:08x}",
        "detail": f"the key {key.checksum:08x} holds the name; the key {other_key_id:08x} {fate}",
    }


def _idle(node: Node) -> list[Partner]:
    """The partners that ought to have a session, and have none."""
    return [each for each in _without_session(node) if not each.is_only_remembered or _is_missed(each, node)]


def _is_missed(partner: Partner, node: Node) -> bool:
    return partner.lost is not None and node.polled < partner.lost + _MISSED_FOR


def _without_session(node: Node) -> list[Partner]:
    return node.absent([session for session in node.sessions if session.exchange])


def _connected(node: Node, session: Session) -> PartnerStatus:
    assert session.exchange is not None and session.hello is not None
    rloc16 = session.state.rloc16 if session.state else None
    address = session.state.extended_address if session.state else None
    return {
        "name": node.label(session),
        "id": router_id(node.name_of(session)),
        "address": str(session.address),
        "state": "routine" if session.phase is Phase.ROUTINE else "synchronising",
        "dialect": session.dialect.name,
        "partner_id": _hex(session.hello.partner_id),
        "dataset_id": _hex(node.dataset_of(session)),
        "rloc16": None if rloc16 is None else f"0x{rloc16:04x}",
        "hosts_sent": session.exchange.counts["hosts_sent"],
        "hosts_received": session.exchange.counts["hosts_received"],
        "backlog": session.exchange.backlog,
        "problem": None,
        "trusted": session.trusted,
        "trusted_by": session.ground and session.ground.value,
        "trusts_us": session.stance.trusts_you if session.stance else None,
        "same_extended_address": address is not None and address == node.local.state.extended_address,
    }


def _unconnected(node: Node, partner: Partner) -> PartnerStatus:
    advert, trust = partner.advert, node.local.trust
    ground = trust.ground_while_away(partner.instance) if trust else Ground.OPEN
    return {
        "name": partner.name,
        "id": partner.id,
        "address": str(partner.endpoints[0].address),
        "state": "connecting" if partner.dial or partner.session else "disconnected",
        "dialect": advert.dialect.name if advert else None,
        "partner_id": _hex(partner.partner_id),
        "dataset_id": _hex(advert.dataset_id if advert else None),
        "rloc16": None,
        "hosts_sent": 0,
        "hosts_received": 0,
        "backlog": 0,
        "problem": partner.error,
        "trusted": ground is not None,
        "trusted_by": ground and ground.value,
        "trusts_us": None,
        "same_extended_address": False,
    }


def _on_our_mesh(node: Node, stranger: Stranger) -> bool:
    ours = node.local.scope.extended_pan_id
    return ours is not None and stranger.advert is not None and stranger.advert.scope.extended_pan_id == ours


def _is_apple_on_our_mesh(node: Node, stranger: Stranger) -> bool:
    unknown = node.local.scope.extended_pan_id is None
    return stranger.reason == APPLE_IS_OFF and (unknown or _on_our_mesh(node, stranger))


def _problem(node: Node, idle: list[Partner], all_conflicts: list[NameConflict]) -> Problem | None:
    for conflict in all_conflicts:
        return Problem(
            f"two keys claim {conflict['name']}",
            f"{conflict['key_id']} holds it here. If that device is gone,"
            f" run `otbr-srpl forget {conflict['host']}`",
        )
    for stranger in node.directory.strangers:
        same_zone = stranger.advert is not None and node.local.scope.admits(stranger.advert.scope)
        if stranger.reason == APPLE_IS_OFF:
            if _on_our_mesh(node, stranger):
                return Problem(
                    f"{stranger.name} is an Apple router on this mesh",
                    "to replicate with it, set apple = true in [replication] (it is untested with Apple's"
                    " own devices)",
                )
        elif same_zone or _on_our_mesh(node, stranger):
            cause = f"{stranger.name} is no partner because {stranger.reason}"
            return Problem(cause, "give both the same [replication]")
    for name in node.directory.unresolved:
        return Problem(
            f"cannot replicate with {name}: its host name has no address",
            "check that it runs, and its name in [replication] partners",
        )
    for partner in idle:
        if partner.rounds >= NUM_DISCOVERY_SYNC_ATTEMPTS:
            return Problem(
                f"cannot replicate with {partner.name}: {partner.error}",
                f"check that it runs and that TCP port {partner.endpoints[0].port} is open",
            )
    return None


def _hex(number: int | None) -> str | None:
    return None if number is None else f"{number:016x}"
