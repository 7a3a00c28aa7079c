"""The one step that needs CAP_NET_ADMIN: repeating the Thread interface's own routes at a better metric.

NetworkManager and dhcpcd install a partner's advertised route at a metric below the kernel's 256, and the
router then sends the mesh's packets to the LAN. The packaged service has no such privilege. It writes
`hold wpan0` or `release wpan0` to a socket, and systemd runs this module for that one line. The caller
names no route, so it cannot send anything to the mesh that the kernel's own routes would not. With
`hold-specific`, a prefix is also repeated in pieces as long as the longest that a partner may advertise.
"""

import contextlib
import sys
from dataclasses import replace
from ipaddress import IPv6Network
from typing import NamedTuple

from otbr_srpl.system import routes
from otbr_srpl.system.netlink import Interface, read_interfaces

METRIC = 16
PROTOCOL = 83  # Unassigned. It marks the routes as ours.
HOLD, RELEASE, DONE = "hold", "release", "done"
HOLD_SPECIFIC = "hold-specific"

_LONGEST_REQUEST = 64
_PIECE_LENGTH = 67
_LOCATOR = bytes.fromhex("000000fffe00")


class Changes(NamedTuple):
    add: frozenset[routes.Route] = frozenset()
    remove: frozenset[routes.Route] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.add or self.remove)

    def make(self) -> None:
        for route in self.remove:
            with contextlib.suppress(ProcessLookupError):  # It went with its interface.
                routes.remove(route)
        for route in self.add:
            with contextlib.suppress(FileExistsError):
                routes.add(route)


def changes_for(verb: str, interface: str) -> Changes:
    """Anyone may ask. Raises `OSError` if the kernel does not tell."""
    found = next((each for each in read_interfaces() if each.name == interface), None)
    if found is None:
        return Changes()
    present = routes.direct_routes(found.index)
    ours = frozenset(route for route in present if route.protocol == PROTOCOL)
    wanted = frozenset(
        replace(route, prefix=prefix, metric=METRIC, protocol=PROTOCOL)
        for route in present
        if verb != RELEASE and route.protocol == routes.KERNEL
        for prefix in _repeated_as(route.prefix, found, verb)
    )
    return Changes(wanted - ours, ours - wanted)


def _repeated_as(prefix: IPv6Network, interface: Interface, verb: str) -> list[IPv6Network]:
    if prefix.is_link_local or prefix.is_site_local:
        return []
    is_mesh_local = any(each.ip in prefix and each.packed[8:14] == _LOCATOR for each in interface.addresses)
    if verb != HOLD_SPECIFIC or is_mesh_local or prefix.prefixlen != 64:
        return [prefix]
    return [prefix, *prefix.subnets(new_prefix=_PIECE_LENGTH)]


def answer(request: bytes) -> str:
    verb, _, name = request.decode(errors="replace").strip().partition(" ")
    if verb not in (HOLD, HOLD_SPECIFIC, RELEASE):
        return f"the request must be `{HOLD} INTERFACE` or `{RELEASE} INTERFACE`"
    if not any(i.name == name and not (i.ethernet or i.loopback) for i in read_interfaces()):
        return "that is no Thread interface"
    try:
        changes_for(verb, name).make()
    except OSError as error:
        return error.strerror or "the kernel refused"
    return DONE


if __name__ == "__main__":
    print(answer(sys.stdin.buffer.readline(_LONGEST_REQUEST)))
