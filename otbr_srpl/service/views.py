"""Hosts as JSON. Names and TXT values are escaped here, once, so they are plain text everywhere after."""

import base64
from typing import Any

from otbr_srpl.srp.keys import Algorithm
from otbr_srpl.srp.model import Host, Service
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, ROOT, Name, bytes_text, label_text
from otbr_srpl.wire.rdata import txt_from_wire


def short_name(name: Name) -> str:
    """A registered name without its zone."""
    if name.is_under(DEFAULT_SERVICE_ARPA) and name != DEFAULT_SERVICE_ARPA:
        return str(name.rebase(DEFAULT_SERVICE_ARPA, ROOT))[:-1]
    return str(name)


def host_view(host: Host, now: float) -> dict[str, Any]:
    """Times are whole seconds from now, since the wall clock may be wrong."""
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
        "key": {
            "algorithm": Algorithm(host.key.algorithm).name,
            "id": f"{host.key.checksum:08x}",
            "public_key": base64.b64encode(host.key.public_key).decode(),
        },
    }


def _service_view(service: Service, host: Host, now: float) -> dict[str, Any]:
    name, priority, weight, port, txt, pointers, _ = service.description
    return {
        "name": short_name(name),
        "instance": bytes_text(name.first),
        "type": short_name(name.parent),
        "subtypes": [label_text(pointer.first) for pointer in pointers if pointer != name.parent],
        "port": port,
        "priority": priority,
        "weight": weight,
        "txt": [bytes_text(string) for rdata in txt for string in txt_from_wire(rdata) if string],
        "age": _left(now, service.received),
        "expires_in": _left(min(service.expires, host.expires), now),
    }


def _left(later: float, earlier: float) -> int:
    return max(0, round(later - earlier))
