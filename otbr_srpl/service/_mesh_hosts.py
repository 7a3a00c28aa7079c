"""Which host, registered or copied, a node of the mesh is."""

import asyncio
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from ipaddress import IPv6Address

from otbr_srpl._topology.model import MeshNode
from otbr_srpl.history.names import short_name
from otbr_srpl.reports.directory import registry_name
from otbr_srpl.srp.model import Address, Host
from otbr_srpl.wire.name import Name

_PER_TURN = 500
_FROM_THE_MESH = " (mesh)"


class MeshHosts:
    def __init__(
        self, hosts: Callable[[], Mapping[Name, Host]], is_mesh_address: Callable[[Address], bool]
    ) -> None:
        self.outdated = True
        self._all_hosts = hosts
        self._hosts: Mapping[Name, Host] = {}
        self._is_mesh_address = is_mesh_address
        self._by_address: dict[Address, Host] = {}
        self._by_source: dict[str, Host] = {}

    async def refresh(self) -> None:
        self.outdated, self._hosts = False, self._all_hosts()
        by_address: dict[Address, Host] = {}
        by_source: dict[str, Host] = {}
        hosts = sorted(self._hosts.values(), key=lambda host: host.received)
        for number, host in enumerate(hosts, 1):
            by_address |= dict.fromkeys(filter(self._is_mesh_address, host.addresses), host)
            if host.active and host.source.endswith(_FROM_THE_MESH):
                by_source[host.source.removesuffix(_FROM_THE_MESH)] = host
            if number % _PER_TURN == 0:
                await asyncio.sleep(0)
        self._by_address, self._by_source = by_address, by_source

    def find(self, ext_address: bytes, addresses: Sequence[IPv6Address]) -> str | None:
        """Matter names a host after its extended address. Others are known by an address of theirs."""
        hosts = [self._active(ext_address.hex())]
        hosts += [self._by_address.get(address) for address in addresses]
        hosts += [self._by_source.get(str(address)) for address in addresses]
        return next((short_name(host.name) for host in hosts if host and host.active), None)

    def candidates(self, nodes: Collection[MeshNode]) -> list[bytes] | None:
        """The nodes that a host may be which is on none so far. None if there is no such host."""
        placed = {node.host for node in nodes}
        hosts = itertools.chain(self._by_address.values(), self._by_source.values())
        if all(short_name(host.name) in placed for host in hosts):
            return None
        return [node.ext_address for node in nodes if not (node.host and self._active(node.host))]

    def _active(self, text: str) -> Host | None:
        name = registry_name(text)
        host = self._hosts.get(name) if name else None
        return host if host and host.active else None

    def changed(self) -> None:
        self.outdated = True
