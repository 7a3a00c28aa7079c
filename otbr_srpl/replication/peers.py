"""The partners as the rest of the service sees them: one for each router, connected or not."""

from dataclasses import dataclass, field

from otbr_srpl.replication.dialect import NATIVE
from otbr_srpl.replication.node import Node
from otbr_srpl.replication.partner import Endpoint, Partner
from otbr_srpl.replication.session import Phase, Session
from otbr_srpl.system._router_id import router_id


@dataclass(frozen=True, slots=True)
class Peer:
    name: str  # Its DNS-SD instance name or, while that is unknown, its address.
    synchronised: bool
    native: bool  # It runs otbr-srpl.
    version: int  # Of our extensions: 0 for another implementation, and at least 1 for ours.
    rloc16: int | None  # The last that it told, also while it is away.
    endpoints: tuple[Endpoint, ...]  # Of its TLS port; the one that last worked comes first.
    trusted: bool = True  # False: it has proved nothing, and must move neither traffic nor the lead.
    # Both ends of the last proven session derive it alike. None for a released version.
    heartbeat_key: bytes | None = field(default=None, repr=False)


def peers(node: Node) -> tuple[Peer, ...]:
    sessions = [session for session in node.sessions if session.is_admitted]
    found: dict[str, Peer] = {}
    for partner in node.absent(sessions):
        found[partner.id] = _away(node, partner)
    for session in sorted(sessions, key=lambda each: each.trusted):
        peer = _connected(node, session)
        found[router_id(peer.name)] = peer
    return tuple(sorted(found.values(), key=lambda peer: peer.name))


def _away(node: Node, partner: Partner) -> Peer:
    trust, name = node.local.trust, partner.instance
    known = trust.named(name) if trust else None
    return Peer(
        name=name,
        synchronised=False,
        native=partner.version > 0,
        version=partner.version,
        rloc16=partner.rloc16,
        endpoints=partner.endpoints,
        trusted=trust is None or trust.ground_while_away(name) is not None,
        heartbeat_key=known.heartbeat_key if known else None,
    )


def _connected(node: Node, session: Session) -> Peer:
    assert session.hello is not None
    hello, native = session.hello, session.dialect is NATIVE
    name, partner = node.name_of(session), node.partner_of(session)
    endpoints: tuple[Endpoint, ...] = (Endpoint(session.address, hello.port or 0, session.interface),)
    rloc16 = None
    if partner:
        endpoints, rloc16 = partner.endpoints, partner.rloc16
    if session.state:
        rloc16 = session.state.rloc16
    version = hello.version if native else 0
    key = session.handshake.heartbeat_key if session.handshake and session.trusted else None
    return Peer(
        name, session.phase is Phase.ROUTINE, native, version, rloc16, endpoints, session.trusted, key
    )
