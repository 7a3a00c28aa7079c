"""Two connections with one router, and which of them goes (draft 2.8)."""

from collections.abc import Sequence

from otbr_srpl.replication.dialect import NATIVE
from otbr_srpl.replication.partner import Partner
from otbr_srpl.replication.session import Session
from otbr_srpl.system._router_id import router_id


def same_router(new: Session, old: Session, partners: Sequence[Partner]) -> bool:
    """After a restart it has another partner ID, and is known by its address and port."""
    assert new.hello is not None and old.hello is not None
    if new.hello.partner_id == old.hello.partner_id:
        return True
    if new.hello.port != old.hello.port:
        return False
    if new.hello.port is not None and new.address == old.address:
        return True
    if new.hello.name and old.hello.name and router_id(new.hello.name) != router_id(old.hello.name):
        return False
    serving = [partner for partner in partners if partner.is_served_by(old)]
    return any(endpoint.address == new.address for partner in serving for endpoint in partner.endpoints)


def loser(new: Session, old: Session, our_partner_id: int) -> Session:
    """The old one, unless our own routers dialled each other at once: both keep the larger ID's."""
    assert new.hello is not None and old.hello is not None
    if old.trusted and not new.trusted and not _is_reinstalled(new, old):
        return new
    same_run = new.hello.partner_id == old.hello.partner_id
    crossed = new.hello.dialect is NATIVE and same_run and new.is_client != old.is_client
    if not crossed:
        return old
    ours_is_larger = NATIVE.outranks(our_partner_id, new.hello.partner_id)
    return old if new.is_client == ours_is_larger else new


def _is_reinstalled(new: Session, old: Session) -> bool:
    """Only who has a trusted partner's very address and port can take its place."""
    return (new.address, new.caller.port) == (old.address, old.caller.port)
