"""Hosts as JSON. Names and TXT values are escaped here, once, so they are plain text everywhere after.

Times are whole seconds from now, since the wall clock may be wrong.
"""

import base64
from collections.abc import Sequence
from typing import Literal, TypedDict

from otbr_srpl.history.model import Departure, Fate
from otbr_srpl.history.names import short_name
from otbr_srpl.mdns.status import HostStatus
from otbr_srpl.replication.report import HostReplication
from otbr_srpl.reports.events import PastEvent
from otbr_srpl.srp.keys import Algorithm
from otbr_srpl.srp.model import Host, Key, Service
from otbr_srpl.system.matter import MatterNode
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import bytes_text, label_text
from otbr_srpl.wire.rdata import txt_from_wire

# "replaced": another host name has its Matter node now.
Presence = Literal["present", "overdue", "gone", "replaced"]


class ServiceView(TypedDict):
    name: str
    instance: str
    type: str
    subtypes: list[str]
    port: int
    priority: int
    weight: int
    txt: list[str]
    age: int
    expires_in: int


class HeldName(TypedDict):
    name: str
    expires_in: int


class KeyView(TypedDict):
    algorithm: str
    id: str
    public_key: str


class NodeView(TypedDict):
    """Strings, since many readers of JSON round a number of 64 bits."""

    fabric: str  # The compressed fabric ID, in hex.
    node: str  # In decimal.
    node_hex: str


class RefusalView(TypedDict):
    age: int
    source: str
    rcode: str
    rule: str


class HostView(TypedDict):
    name: str
    state: Literal["active", "held", "gone"]  # "gone": only the history knows it.
    addresses: list[str]
    services: list[ServiceView]
    held_names: list[HeldName]
    age: int
    expires_in: int
    key_expires_in: int
    source: str
    replicated: bool
    key: KeyView


class ListedHost(HostView):
    advertising: HostStatus
    alias: str | None
    matter: list[NodeView]
    presence: Presence
    fate: Fate | None  # Why it is not active.
    last_addresses: list[str]
    replaced_by: str | None
    attached: bool | None  # To the mesh, as its routers say. None if that is not known.
    cause: str | None  # Why it is not.
    served_by: str | None  # The router that has its registration, if this one has only a copy.
    parent: str | None  # The name of its parent in the mesh.


class Story(ListedHost):
    replication: HostReplication
    partner: str | None
    refusals: list[RefusalView]
    history: list[PastEvent]


class RefusedStory(TypedDict):
    """Of a host that is not registered, and has been refused."""

    name: str
    state: Literal["refused"]
    alias: str | None
    fate: Fate | None  # None if it has never been accepted.
    refusals: list[RefusalView]
    history: list[PastEvent]


def host_view(host: Host, now: float) -> HostView:
    return {
        "name": short_name(host.name),
        "state": "active" if host.active else "held",
        "addresses": [str(address) for address in host.addresses],
        "services": [_service_view(service, host, now) for service in host.services],
        "held_names": [{"name": short_name(n), "expires_in": _left(until, now)} for n, until in host.held],
        "age": _left(now, host.received),
        "expires_in": _left(host.expires, now) if host.active else 0,
        "key_expires_in": _left(host.key_expires, now),
        "source": host.source,
        "replicated": host.replicated,
        "key": _key_view(host.key),
    }


def departure_view(departure: Departure, wall_time: float) -> HostView:
    return {
        "name": departure.name,
        "state": "gone",
        "addresses": [],
        "services": [],
        "held_names": [],
        "age": _left(wall_time, departure.heard),
        "expires_in": 0,
        "key_expires_in": 0,
        "source": departure.source,
        "replicated": departure.replicated,
        "key": _key_view(Key(bytes.fromhex(departure.key))),
    }


def node_view(node: MatterNode) -> NodeView:
    return {"fabric": f"{node.fabric:016X}", "node": str(node.node), "node_hex": f"0x{node.node:X}"}


def _key_view(key: Key) -> KeyView:
    if len(key.rdata) < 4 or key.algorithm not in tuple(Algorithm):  # A copy's is whatever its router says.
        return {"algorithm": "unknown", "id": "", "public_key": ""}
    return {
        "algorithm": Algorithm(key.algorithm).name,
        "id": f"{key.checksum:08x}",
        "public_key": base64.b64encode(key.public_key).decode(),
    }


def _service_view(service: Service, host: Host, now: float) -> ServiceView:
    description = service.description
    name = description.name
    return {
        "name": short_name(name),
        "instance": bytes_text(name.first),
        "type": short_name(name.parent),
        "subtypes": [label_text(pointer.first) for pointer in description.pointers if pointer != name.parent],
        "port": description.port,
        "priority": description.priority,
        "weight": description.weight,
        "txt": [bytes_text(string) for rdata in description.txt for string in _strings(rdata) if string],
        "age": _left(now, service.received),
        "expires_in": _left(min(service.expires, host.expires), now),
    }


def _strings(rdata: bytes) -> Sequence[bytes]:
    try:
        return txt_from_wire(rdata)
    except WireError:  # Only a copy's has not been checked.
        return [rdata]


def _left(later: float, earlier: float) -> int:
    return max(0, round(later - earlier))
