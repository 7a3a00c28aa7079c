"""Which Thread network the registry belongs to, and whether the mesh is offered a registrar."""

import json
import logging
import time
from ipaddress import IPv6Network
from typing import NamedTuple

from otbr_srpl.history.router import with_last_known
from otbr_srpl.service._giving_way import GivingWay
from otbr_srpl.service.advertising import Advertising
from otbr_srpl.service.replicating import Replicating
from otbr_srpl.srp.registry import Registry
from otbr_srpl.srp.store import Store
from otbr_srpl.thread.mesh import Mesh, Offer
from otbr_srpl.wire.name import bytes_text

_STORE_KEY = "network"
_LONGEST_NAME = 16
_EXTENDED_PAN_ID_SIZE = 8

_log = logging.getLogger(__name__)


class Identity(NamedTuple):
    name: bytes
    extended_pan_id: bytes
    mesh_local_prefix: IPv6Network | None

    @classmethod
    def from_stored(cls, stored: bytes) -> "Identity":
        """Raises `ValueError`."""
        try:
            fields = json.loads(stored)
            name, extended_pan_id = bytes.fromhex(fields["name"]), bytes.fromhex(fields["extended_pan_id"])
            prefix = fields["mesh_local_prefix"]
        except (LookupError, TypeError, RecursionError):
            raise ValueError("a field is missing") from None
        if len(name) > _LONGEST_NAME or len(extended_pan_id) != _EXTENDED_PAN_ID_SIZE:
            raise ValueError("a field has a wrong size")
        return cls(name, extended_pan_id, None if prefix is None else IPv6Network(prefix))

    def to_stored(self) -> bytes:
        fields = {
            "name": self.name.hex(),
            "extended_pan_id": self.extended_pan_id.hex(),
            "mesh_local_prefix": self.mesh_local_prefix and str(self.mesh_local_prefix),
        }
        return json.dumps(fields).encode()


class Network:
    """The identity is stored with the hosts, so both are right before the link is up, or if it never is.

    It is taken only from a link that is attached: firmware reports a default name until then.
    """

    def __init__(
        self,
        has_link: bool,
        mesh: Mesh,
        registry: Registry,
        store: Store,
        replicating: Replicating,
        advertising: Advertising,
    ) -> None:
        self._mesh = mesh
        self._registry = registry
        self._store = store
        self._replicating = replicating
        self._advertising = advertising
        self._relieved = False
        self._names: dict[int, str] = {}  # Of the routers, by RLOC16.
        self._giving_way = GivingWay(mesh, replicating, advertising, self._offer)
        self._identity = _stored_identity(store)
        mesh.has_had_network = self._identity is not None
        self._apply(self._identity if has_link else None)
        if self._identity:
            advertising.set_mesh_local_prefix(self._identity.mesh_local_prefix)
        mesh.subscribe(self._link_changed)
        mesh.subscribe(self._offer)
        replicating.subscribe(self._offer)
        store.subscribe(self._offer)
        self._offer()

    def left(self) -> None:
        """The user has made the router leave its network."""
        self._adopt(None)

    def set_relieved(self, relieved: bool) -> None:
        """A drained router leaves the registrations to its partners too."""
        if relieved != self._relieved:
            self._relieved = relieved
            self._offer()

    def _link_changed(self) -> None:
        state = self._mesh.state
        if state.attached and state.network_name is not None and state.extended_pan_id is not None:
            self._adopt(Identity(state.network_name, state.extended_pan_id, state.mesh_local_prefix))
            self._replicating.set_mesh_local_prefix(state.extended_pan_id, state.mesh_local_prefix)
        self._replicating.follow_link(self._mesh.link, state)
        self._replicating.set_rloc16(state.rloc16 if state.attached else None)

    def _adopt(self, new: Identity | None) -> None:
        old, self._identity = self._identity, new
        self._mesh.has_had_network = new is not None
        if new == old:
            return
        # Replication leaves the old zone first, so that it sees neither table as part of the other.
        self._apply(new)
        if old and not (new and new.extended_pan_id == old.extended_pan_id):
            _log.info("dropping the %d hosts of %s", len(self._registry.hosts), bytes_text(old.name))
            self._registry.clear(time.monotonic())
            self._advertising.copying.clear()
            self._names = {}
        if new:
            self._advertising.set_mesh_local_prefix(new.mesh_local_prefix)
            self._store.set(_STORE_KEY, new.to_stored())
        else:
            self._advertising.set_mesh_local_prefix(None)
            self._store.set(_STORE_KEY, None)
        self._offer()

    def _apply(self, identity: Identity | None) -> None:
        if identity:
            self._replicating.set_network(identity.name, identity.extended_pan_id)
        else:
            self._replicating.set_network(None, None)

    def _offer(self) -> None:
        replicating = self._replicating
        self._advertising.set_partners(replicating.synchronised_partners)
        self._advertising.set_partners_ahead(replicating.partners_ahead)
        self._advertising.set_partners_prefixes(replicating.mesh_local_prefixes)
        self._names = with_last_known(replicating.names_by_rloc16, self._names)
        names = tuple(sorted(self._names.items()))
        lost_hosts = self._store.has_lost_hosts and not replicating.synchronised_partners
        table_is_new = replicating.table_is_new or lost_hosts
        offer = Offer(replicating.sequence, replicating.partner_rloc16s, table_is_new, names)
        offer = self._giving_way.complete(offer)
        able = replicating.routine and self._store.healthy and not self._relieved
        self._mesh.offer(offer if able else None)
        self._giving_way.follow(has_mesh=bool(self._identity or replicating.mesh_local_prefixes))


def _stored_identity(store: Store) -> Identity | None:
    if stored := store.get(_STORE_KEY):
        try:
            return Identity.from_stored(stored)
        except ValueError as error:
            _log.warning(
                "the stored identity of the Thread network cannot be read (%s); the link will tell", error
            )
    return None
