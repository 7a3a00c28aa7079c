"""Trust applied to the node's sessions. A session keeps its verdict, and begins anew when that changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from otbr_srpl.replication._trust import Ground, Known, Stance, Trust
from otbr_srpl.replication.partner import Partner
from otbr_srpl.replication.session import Session
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.problem import Problem

if TYPE_CHECKING:
    from otbr_srpl.replication.node import Node

_RENEWED = "the trust between the routers has changed"
_LASTING = (Ground.SECRET, Ground.MESH, Ground.PATRON)  # `trust` adds nothing to these.


class Guard:
    def __init__(self, node: Node, trust: Trust) -> None:
        self.trust = trust
        self._node = node
        self._heard: WeakKeyDictionary[Session, Stance] = WeakKeyDictionary()
        if trust.inherits:
            trust.inherit(map(_inherited, node.directory.partners))
            trust.inherit(Known(each, Ground.UPGRADE, (each,)) for each in self._sources())

    @property
    def wants_mesh_key(self) -> bool:
        """Whether a proof of the mesh's key might yet earn or give trust."""
        sessions = self._node.sessions
        return any(each.stance and each.stance.guards and _lacks_trust(each) for each in sessions)

    def set_credentials(self, has_credentials: bool) -> None:
        self.trust.has_credentials = has_credentials
        self.review()

    def set_mesh_key(self, key: bytes | None) -> None:
        if key == self.trust.mesh_key:
            return
        self.trust.mesh_key = key
        for session in self._node.sessions:
            if key and session.handshake and _lacks_trust(session):
                session.dismiss(_RENEWED, 0)

    def is_impostor(self, session: Session) -> bool:
        """It goes by the name of a trusted partner, and has not shown that it is that one."""
        name = session.hello and session.hello.name
        return not session.trusted and name is not None and self.trust.named(name) is not None

    def is_twin(self, session: Session, advertised: str | None) -> bool:
        """It has this router's identity. Anyone can say our name, so it must be trusted or have our key."""
        name, ours = session.caller.name or advertised, self._node.local.name
        if not (name and ours and router_id(name) == router_id(ours)):
            return False
        return session.trusted or (session.handshake is not None and session.handshake.has_our_key)

    def meet(self, session: Session) -> None:
        """Store what an admitted session has shown."""
        if session.ground and session.ground is not Ground.OPEN:
            self._keep(session, session.ground)

    def hear(self, session: Session) -> None:
        """Follow the partner's stance, if that is new."""
        stance = session.stance
        if stance is None or stance is self._heard.get(session) or not session.trusted:
            return
        self._heard[session] = stance
        if stance.guards and stance.trusts_you and not self.trust.guards:
            # Or else a guest could reach the patron through this router.
            session.ground = Ground.PATRON
            self._keep(session, Ground.PATRON)
        if known := self.trust.find(session.caller):
            self.trust.take_vouches(known, stance.vouches)
        self.review()

    def startup_ends(self) -> None:
        if self.trust.inherits:
            self.trust.inherit(map(_inherited, self._node.directory.partners))
            self.trust.end_inheriting()

    def review(self) -> None:
        for session in self._node.sessions:
            if not session.is_admitted:
                continue
            ground = self.trust.judge(session.caller)
            if session.trusted != (ground is not None):
                session.dismiss(_RENEWED, 0)
            elif ground is not session.ground:
                session.ground = ground
                self.meet(session)

    def grant(self, text: str) -> str:
        """Trust the partner that `text` names, and return its name. Raises `ValueError`."""
        node = self._node
        sessions = [each for each in node.sessions if each.is_admitted]
        matches = [each for each in sessions if _fits(text, node.name_of(each), [str(each.address)])]
        matches = matches or [each for each in sessions if node.label(each) == text]
        _check_one(text, [node.name_of(each) for each in matches], [node.name_of(each) for each in sessions])
        (session,) = matches
        known = self._keep(
            session, session.ground if session.ground and session.ground in _LASTING else Ground.HAND
        )
        self.review()
        return known.name

    def revoke(self, text: str) -> str:
        """The reverse of `grant`, also for a partner that is away."""
        trusted = self.trust.known
        matches = [each for each in trusted if _fits(text, each.name, each.addresses)]
        _check_one(text, [each.name for each in matches], [each.name for each in trusted], "trusted")
        (known,) = matches
        sessions = [each for each in self._node.sessions if each.is_admitted and known.is_caller(each.caller)]
        if self.trust.has_secret:
            raise ValueError(Problem(f"{known.name} holds [replication] secret", "change the secret"))
        if any(each.caller.proved_mesh for each in sessions):
            raise ValueError(Problem(f"{known.name} holds the mesh's network key", "change that key first"))
        if known.ground is Ground.VOUCHED:
            raise ValueError(Problem(f"another partner vouches for {known.name}", "run this on that one"))
        self.trust.revoke(known)
        self.review()
        return known.name

    def _keep(self, session: Session, ground: Ground) -> Known:
        caller, partner = session.caller, self._node.partner_of(session)
        others = [str(each.address) for each in partner.endpoints] if partner else []
        known = Known(
            name=caller.name or self._node.name_of(session),
            ground=ground,
            addresses=tuple(dict.fromkeys([caller.address, *others])),
            port=caller.port,
            pin=caller.pin,
            heartbeat_key=session.handshake.heartbeat_key if session.handshake else None,
        )
        self.trust.keep(caller, known)
        return known

    def _sources(self) -> list[str]:
        """Release 0.1 stores no partners, but each host says which one it came from."""
        claims = self._node.local.replica.registry.claims()
        return sorted({entry.source for claim in claims for entry in claim.entries if entry.replicated})


def _lacks_trust(session: Session) -> bool:
    return not (session.is_admitted and session.trusted and session.stance and session.stance.trusts_you)


def _inherited(partner: Partner) -> Known:
    addresses = tuple(dict.fromkeys(str(each.address) for each in partner.endpoints))
    ports = {each.port for each in partner.endpoints}
    return Known(partner.instance, Ground.UPGRADE, addresses, ports.pop() if len(ports) == 1 else None)


def _fits(text: str, name: str, addresses: Sequence[str]) -> bool:
    """By its name, its identity, its host's name or an address."""
    identity = router_id(name)
    host = name.removesuffix(f"-{identity}")
    return text.strip().lower() in (each.lower() for each in (name, identity, host, *addresses))


def _check_one(text: str, matches: Sequence[str], choices: Sequence[str], kind: str = "connected") -> None:
    if len(matches) > 1:
        raise ValueError(Problem(f"{text!r} fits {' and '.join(matches)}", "give a whole name or an address"))
    if not matches:
        remedy = f"give one of {', '.join(sorted(choices))}" if choices else "there is none"
        raise ValueError(Problem(f"no {kind} partner is called {text[:80]!r}", remedy))
