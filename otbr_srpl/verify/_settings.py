"""This machine's IPv6 settings, which decide whether it learns a border router's route, or forwards."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from otbr_srpl.system.netlink import Interface
from otbr_srpl.system.problem import Problem
from otbr_srpl.verify.report import SettingsReport

_CONF = Path("/proc/sys/net/ipv6/conf")
_RUN = Path("/run")
_MESH_PREFIX_LENGTH = 64
# Programs that read router advertisements in the kernel's place: where each keeps its state for an
# interface, and the line that says that it is in charge.
_MANAGERS = {
    "NetworkManager": ("NetworkManager/devices", "managed=true"),
    "systemd-networkd": ("systemd/netif/links", "ADMIN_STATE=configured"),
}
_MANAGER_REMEDIES = {
    "NetworkManager": "set the connection's ipv6.method to auto, and ipv6.ignore-auto-routes to no",
    "systemd-networkd": "set IPv6AcceptRA=yes in its .network file, and leave UseRoutePrefix on",
}
_NO_ADVERTISEMENT = (
    "check that a border router runs on this very link, and that no firewall, switch or access point drops"
    " its router advertisements"
)


def read_settings(interface: Interface) -> SettingsReport:
    name = interface.name
    accept_ra = _sysctl(name, "accept_ra")
    return {
        "interface": name,
        "ipv6": _sysctl(name, "disable_ipv6") == 0,
        "accept_ra": accept_ra,
        "accept_ra_rt_info_max_plen": _sysctl(name, "accept_ra_rt_info_max_plen"),
        "accept_ra_rtr_pref": _sysctl(name, "accept_ra_rtr_pref"),
        "forwarding": _sysctl(name, "forwarding"),
        "managed_by": _manager(interface) if accept_ra == 0 else None,
    }


def forwards(interfaces: Sequence[str]) -> bool:
    """Whether the kernel passes IPv6 between these. An interface's own `forwarding` has no say in that."""
    return bool(_sysctl("all", "forwarding")) or all(_sysctl(name, "force_forwarding") for name in interfaces)


def why_no_route(settings: Sequence[SettingsReport]) -> Problem:
    """What this machine's settings have to do with a missing route."""
    if faults := [fault for each in settings for fault in route_faults(each)]:
        causes, remedies = (fault.cause for fault in faults), (fault.remedy or "" for fault in faults)
        return Problem(", and ".join(causes), ", and ".join(remedies))
    for each in settings:
        if manager := each["managed_by"]:
            cause = f"{manager} reads the router advertisements on {each['interface']}, and has set no route"
            return Problem(cause, f"{_MANAGER_REMEDIES[manager]}; else {_NO_ADVERTISEMENT}")
    return Problem("its settings would take a route, but none is advertised to it", _NO_ADVERTISEMENT)


def route_faults(settings: SettingsReport) -> Iterator[Problem]:
    """Each setting that keeps the kernel from taking a /64 route out of a router advertisement."""
    name, longest = settings["interface"], settings["accept_ra_rt_info_max_plen"]

    def setting(key: str, value: int) -> str:
        return f"set `sysctl net.ipv6.conf.{name.replace('.', '/')}.{key}={value}`"

    if not settings["ipv6"]:
        yield Problem(f"IPv6 is off on {name}", setting("disable_ipv6", 0))
        return
    if settings["managed_by"]:
        return
    if not settings["accept_ra"]:
        wanted = setting("accept_ra", 2 if settings["forwarding"] else 1)
        remedy = f"{wanted} unless a program such as dhcpcd reads them in the kernel's place"
        yield Problem(f"{name} ignores router advertisements (accept_ra is 0)", remedy)
    elif settings["accept_ra"] == 1 and settings["forwarding"]:
        cause = f"{name} ignores router advertisements, since forwarding is on and accept_ra is 1"
        yield Problem(cause, setting("accept_ra", 2))
    if longest is None:
        cause = "this kernel cannot take routes from router advertisements"
        yield Problem(cause, "use one with CONFIG_IPV6_ROUTE_INFO, or NetworkManager")
    elif longest < _MESH_PREFIX_LENGTH:
        cause = f"{name} takes no advertised /64 route (accept_ra_rt_info_max_plen is {longest})"
        yield Problem(cause, setting("accept_ra_rt_info_max_plen", _MESH_PREFIX_LENGTH))
    if settings["accept_ra_rtr_pref"] == 0:
        cause = f"{name} takes no advertised route (accept_ra_rtr_pref is 0)"
        yield Problem(cause, setting("accept_ra_rtr_pref", 1))


def _sysctl(interface: str, key: str) -> int | None:
    try:
        return int((_CONF / interface / key).read_text())
    except (OSError, ValueError):
        return None


def _manager(interface: Interface) -> str | None:
    for program, (folder, line) in _MANAGERS.items():
        with contextlib.suppress(OSError):
            if line in (_RUN / folder / str(interface.index)).read_text(errors="replace").splitlines():
                return program
    return None
