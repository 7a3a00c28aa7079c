"""One network's map, kept among the values that partners share, and who is to keep it up to date."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

from otbr_srpl._topology.model import MeshNode, Station
from otbr_srpl.system._router_id import router_id

PREFIX = "map/"  # Every version since 0.2 reads all that is under "mesh/" as mesh-local prefixes.

_LINK_SPACING = 300.0  # Links waver all day, and each change is written to every partner's disk.


class SharedMap(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def set(self, key: str, value: bytes | None) -> None: ...

    def items(self, prefix: str) -> dict[str, bytes]: ...


class NodeChange(NamedTuple):
    old: MeshNode | None
    new: MeshNode | None


class Atlas:
    def __init__(self, shared: SharedMap, extended_pan_id: bytes) -> None:
        self.extended_pan_id = extended_pan_id
        self.nodes: dict[bytes, MeshNode] = {}
        self.stations: dict[str, Station] = {}  # By the router's name.
        self._shared = shared
        self._node_prefix = f"{PREFIX}{extended_pan_id.hex()}/node/"
        self._station_prefix = f"{PREFIX}{extended_pan_id.hex()}/station/"
        self._written: dict[bytes, float] = {}
        for key in shared.items(PREFIX):
            self.read(key)

    def read(self, key: str) -> NodeChange | None:
        """Follow a shared value that has changed. A partner may have stored anything."""
        value = self._shared.get(key)
        if key.startswith(self._station_prefix):
            name = key.removeprefix(self._station_prefix)
            self.stations.pop(name, None)
            with contextlib.suppress(ValueError):
                self.stations[name] = Station.from_wire(value or b"")
        elif key.startswith(self._node_prefix):
            with contextlib.suppress(ValueError):
                ext_address = bytes.fromhex(key.removeprefix(self._node_prefix))
                old = self.nodes.pop(ext_address, None)
                if value and len(ext_address) == 8:
                    self.nodes[ext_address] = MeshNode.from_wire(ext_address, value)
                return NodeChange(old, self.nodes.get(ext_address))
        return None

    def announce(self, name: str, station: Station) -> None:
        """It replaces what the router has said under an earlier name."""
        for other, said in list(self.stations.items()):
            if other != name and (
                router_id(other) == router_id(name) or said.ext_address == station.ext_address
            ):
                self._set(self._station_prefix + other, None)
        self._set(self._station_prefix + name, station.to_wire())

    def outdated(self, nodes: Mapping[bytes, MeshNode], now: float) -> list[bytes]:
        """The nodes whose records are to be written for the map to become `nodes`."""
        keys = self.nodes.keys() | nodes.keys()
        return sorted(key for key in keys if self._is_news(self.nodes.get(key), nodes.get(key), now))

    def write(self, ext_address: bytes, node: MeshNode | None, now: float) -> None:
        self._written[ext_address] = now
        if node is None:
            del self._written[ext_address]
        self._set(self._node_prefix + ext_address.hex(), node.to_wire() if node else None)

    def drop_other_networks(self) -> None:
        """Those on which no router of ours is any longer."""
        stored = self._shared.items(PREFIX)
        ours = f"{PREFIX}{self.extended_pan_id.hex()}/"
        for key in [key for key in stored if not key.startswith(ours)]:
            if key.partition("/station/")[2] in self.stations:
                self._set(key, None)
                del stored[key]
        manned = {key.partition("/station/")[0] for key in stored if "/station/" in key}
        for key in stored:
            if "/node/" in key and key.partition("/node/")[0] not in manned and not key.startswith(ours):
                self._set(key, None)

    def surveyor(self, partition: int, live: Collection[str]) -> str | None:
        """The most apt of the `live` routers in a partition, and among equals the one that is at it."""
        candidates = [
            (-station.aptitude, not station.surveying, name)
            for name, station in self.stations.items()
            if name in live and station.partition == partition and station.aptitude
        ]
        return min(candidates)[2] if candidates else None

    def surveyed(self, live: Collection[str]) -> dict[int, str]:
        """The partitions whose nodes are up to date, each with who sees to that."""
        return {
            station.partition: name
            for name, station in sorted(self.stations.items())
            if name in live and station.surveying and station.partition is not None
        }

    def _is_news(self, old: MeshNode | None, new: MeshNode | None, now: float) -> bool:
        if old is None or new is None or old == new:
            return old != new
        if replace(old, hops=new.hops) != new or _outline(old) != _outline(new):
            return True
        return now >= self._written.get(new.ext_address, -_LINK_SPACING) + _LINK_SPACING

    def _set(self, key: str, value: bytes | None) -> None:
        with contextlib.suppress(
            ValueError
        ):  # No room. The map then lacks a node, whose presence is unknown.
            self._shared.set(key, value)


def _outline(node: MeshNode) -> set[tuple[int, bool, bool]]:
    return {(hop.rloc16, hop.is_poor, hop.rssi is None) for hop in node.hops}
