"""What routers tell one another of their meshes, for those that have no radio."""

import logging
from ipaddress import IPv6Network

from otbr_srpl.replication.shared import SharedValues

MESH_KEYS = "mesh/"  # And the extended PAN ID: a site's zone may span several meshes.
_PREFIX_SIZE = 8

_log = logging.getLogger(__name__)


class Meshes:
    def __init__(self, shared: SharedValues) -> None:
        self._shared = shared
        self._told: tuple[bytes, IPv6Network] | None = None
        self.mesh_local_prefixes = self._read()
        shared.subscribe(self._changed)

    def tell(self, extended_pan_id: bytes, prefix: IPv6Network) -> None:
        """Say what our own link reports, once: routers that disagree must not take turns."""
        if (extended_pan_id, prefix) == self._told:
            return
        self._told = extended_pan_id, prefix
        try:
            self._shared.set(MESH_KEYS + extended_pan_id.hex(), prefix.network_address.packed[:_PREFIX_SIZE])
        except ValueError as error:
            _log.warning("partners are not told the mesh-local prefix: %s", error)

    def _changed(self, key: str) -> None:
        if key.startswith(MESH_KEYS):
            self.mesh_local_prefixes = self._read()

    def _read(self) -> frozenset[IPv6Network]:
        """What follows the prefix in a value is for later versions."""
        prefixes = [value[:_PREFIX_SIZE] for value in self._shared.items(MESH_KEYS).values()]
        return frozenset(IPv6Network((each + bytes(8), 64)) for each in prefixes if len(each) == _PREFIX_SIZE)
