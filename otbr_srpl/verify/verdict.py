"""Whether a device is found, current and reachable, and where the chain first breaks. No I/O."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import duration
from otbr_srpl.verify._settings import route_faults, why_no_route
from otbr_srpl.verify.border_routers import BorderRouter, named
from otbr_srpl.verify.echo import Echo
from otbr_srpl.verify.model import Address, Instance, Registered, Seen, Service, is_unicast, key_of
from otbr_srpl.verify.patience import Patience
from otbr_srpl.verify.report import DeviceReport, EchoReport, Link, ServiceReport, SettingsReport
from otbr_srpl.verify.routes import Route, routes_to
from otbr_srpl.wire.name import bytes_text

_MESH_PREFIX_LENGTH = 64
_UNIQUE_LOCAL = IPv6Network("fc00::/7")
_SEE_DOCTOR = "run `otbr-srpl doctor` on the router, and allow multicast to UDP port 5353 between it and here"
_SEE_RESPONDER = "if it stays, restart the router that gives the old data"
_ACCEPT_ROUTES = (
    "check that a border router runs on this link, and that this machine takes the routes that it"
    " advertises (sysctl accept_ra, and accept_ra_rt_info_max_plen = 64)"
)
_EXPIRED = Problem(
    "it has not renewed its registration",
    "check its power and range; `otbr-srpl history HOST` says when, and `forget HOST` drops it",
)
_LEFT = Problem("it is not registered any more", "`otbr-srpl history HOST` says since when, and why")


class Break(NamedTuple):
    link: Link
    problem: Problem


@dataclass(frozen=True, slots=True)
class Subject:
    """A device to judge."""

    seen: Seen
    registered: Registered | None = None

    @property
    def addresses(self) -> list[Address]:
        """For echo requests, the best first: those that a controller has, else those that it should."""
        addresses = list(self.seen.addresses or (self.registered.addresses if self.registered else ()))
        addresses.sort(key=lambda address: (address.version == 4, address.is_link_local))
        return list(filter(is_unicast, addresses))


@dataclass(frozen=True, slots=True)
class Surroundings:
    instances: Mapping[str, Instance]
    routers: Sequence[BorderRouter] = ()
    routes: Sequence[Route] = ()
    settings: Sequence[SettingsReport] = ()
    replied: frozenset[Address] = frozenset()  # To echo requests.
    hears_ipv6: bool = True  # Some other machine's mDNS arrived over IPv6.
    dual_stack: frozenset[Address] = frozenset()  # Responders of hosts that were heard of over IPv6 too.


def judge(subject: Subject, lan: Surroundings, echo: Echo | None, patience: Patience) -> DeviceReport:
    seen, registered = subject.seen, subject.registered
    is_on_lan = bool(seen.addresses or seen.instances)
    missing = next(_missing(subject, lan), None)
    responders = {source for sources in seen.addresses.values() for source in sources}
    report: DeviceReport = {
        "name": seen.name,
        "alias": None,
        "found": is_on_lan and not missing,
        "current": None,
        "reachable": None,
        "breaks_at": None,
        "problem": _why_unknown(echo, patience),
        "addresses": [str(address) for address in seen.addresses],
        "services": [_service_report(instance) for instance in seen.instances],
        "answered_by": named(responders, lan.routers),
        "echo": None,
        "heard_over": sorted({f"IPv{source.version}" for source in seen.responders}),
    }

    outdated = None
    if registered:
        report["alias"] = registered.alias
        outdated = next(_outdated(registered, seen, lan), None)
        if is_on_lan:
            report["current"] = not outdated

    unreachable = None
    if echo:
        report["echo"] = _echo_report(echo)
        unreachable = _unreachable(echo, patience, lan)
        if unreachable or echo.outcome == "reply":
            report["reachable"] = not unreachable

    if first := missing or _only_over_ipv4(seen, lan) or outdated or unreachable:
        report["breaks_at"], report["problem"] = first
    return report


def _missing(subject: Subject, lan: Surroundings) -> Iterator[Break]:
    """Why a controller would not get from a browse to an address."""
    seen, registered = subject.seen, subject.registered
    if registered and not registered.active:
        if not (seen.addresses or seen.instances):
            yield Break("registration", _EXPIRED if registered.missed else _LEFT)
        return
    gap = next(_gaps(subject, lan), None)
    if gap and registered and registered.problem:
        yield Break("advertising", registered.problem)
    elif gap:
        yield gap


def _gaps(subject: Subject, lan: Surroundings) -> Iterator[Break]:
    seen, registered = subject.seen, subject.registered
    instances = list(seen.instances)
    for service in registered.services if registered else ():
        instance = lan.instances.get(key_of(service.name))
        if not (instance and instance.browsed):
            yield Break(
                "browse", Problem(f"a browse of {service.type} does not give {service.name}", _SEE_DOCTOR)
            )
            continue
        instances.append(instance)
        for subtype in service.subtypes:
            if subtype.lower() not in instance.subtypes:
                cause = f"a browse of the subtype {subtype} does not give {service.name}"
                yield Break("browse", Problem(cause, _SEE_DOCTOR))
    for instance in instances:
        if not instance.resolved:
            record = "TXT" if instance.targets else "SRV"
            yield Break(
                "resolve", Problem(f"nobody gives the {record} record of {instance.name}", _SEE_DOCTOR)
            )
    if not seen.addresses:
        yield Break("address", Problem(f"nobody gives an address for {seen.name}.local", _SEE_DOCTOR))


def _only_over_ipv4(seen: Seen, lan: Surroundings) -> Break | None:
    """Matter needs only IPv6, and some controllers have nothing else. One lost packet is no such fault."""
    if not seen.lacks_ipv6_answer or seen.responders & lan.dual_stack:
        return None
    cause = "it is found over IPv4 alone, so a controller that browses over IPv6 misses it"
    if lan.settings and not any(each["ipv6"] for each in lan.settings):
        off = why_no_route(lan.settings)
        return Break("browse", Problem(f"{cause}: {off.cause}", off.remedy))
    if lan.hears_ipv6:
        responders = " and ".join(named(seen.responders, lan.routers))
        remedy = (
            "allow IPv6 to UDP port 5353 in that machine's firewall, and use-ipv6 in its avahi-daemon.conf"
        )
        return Break("browse", Problem(f"{cause}: others answer over IPv6, but not {responders}", remedy))
    remedy = (
        "allow ff02::fb and UDP port 5353 in the IPv6 firewalls here and on the router, and check MLD"
        " snooping in switches and access points"
    )
    return Break("browse", Problem(f"{cause}: no mDNS answer over IPv6 arrives here at all", remedy))


def _outdated(registered: Registered, seen: Seen, lan: Surroundings) -> Iterator[Break]:
    for cause in _differences(registered, seen, lan):
        yield Break("current", Problem(cause, _SEE_RESPONDER))


def _differences(registered: Registered, seen: Seen, lan: Surroundings) -> Iterator[str]:
    def responders(sources: frozenset[Address]) -> str:
        return " and ".join(named(sources, lan.routers))

    for address, sources in seen.addresses.items():
        if ip_address(address.packed) in registered.withheld:
            yield f"{address} is on the LAN, from {responders(sources)}, but is of no use there"
        elif address not in registered.addresses:
            yield f"{address} is on the LAN, from {responders(sources)}, but not in the table"
    for address in registered.addresses:
        if seen.addresses and address not in seen.addresses:
            yield f"{address} is in the table, but not on the LAN"

    services = {key_of(service.name): service for service in registered.services}
    kept = [lan.instances[key] for key in services if key in lan.instances]
    for instance in seen.instances:
        if instance not in kept:
            yield f"{instance.name} is on the LAN, from {responders(instance.sources)}, but not in the table"
    for key, service in services.items():
        if key in lan.instances:
            yield from _service_differences(registered, service, lan.instances[key])


def _service_differences(registered: Registered, service: Service, instance: Instance) -> Iterator[str]:
    for host, port in instance.targets:
        if (host.lower(), port) != (registered.name.lower(), service.port):
            in_table = f"{registered.name}:{service.port}"
            yield f"{service.name} leads to {host}:{port} on the LAN, but to {in_table} in the table"
    for txt in instance.txts:
        strings = tuple(map(bytes_text, txt))
        if strings != service.txt:
            on_lan, in_table = (" ".join(each) or "nothing" for each in (strings, service.txt))
            yield f"the TXT record of {service.name} has {on_lan} on the LAN, but {in_table} in the table"


def _unreachable(echo: Echo, patience: Patience, lan: Surroundings) -> Break | None:
    if echo.outcome in ("reply", "not permitted"):
        return None
    address = echo.address
    if echo.outcome == "no route":
        return _route_break(f"this machine has no route to {address}", address, lan)

    routes = routes_to(address, lan.routes) if isinstance(address, IPv6Address) else []
    hops = {route.next_hop for route in routes if route.next_hop}
    through = " or ".join(named(hops, lan.routers))
    is_border_router = any(hops & router.addresses for router in lan.routers)
    if routes and not is_border_router and _may_go_astray(address, routes[0], patience, lan):
        way = f"the route to {routes[0].prefix}" if routes[0].prefix.prefixlen else "the default route"
        cause = f"packets for {address} take {way}, through {through or routes[0].interface}"
        return _route_break(cause, address, lan)
    if echo.outcome == "rejected":
        [reporter] = named([echo.reporter], lan.routers) if echo.reporter else ["this machine"]
        cause = f"{reporter} cannot deliver to {address}: {echo.reason.lower()}"
        return Break(
            "echo", Problem(cause, "check the device's power, that router, and firewalls on the way")
        )
    if patience.may_sleep_through:
        return None
    cause = f"{address} sent no echo reply in {duration(echo.seconds)}"
    if through:
        cause += f", through {through}"
    return Break(
        "echo", Problem(cause, "check the device's power and range; if it sleeps longer, see --timeout")
    )


def _may_go_astray(address: Address, route: Route, patience: Patience, lan: Surroundings) -> bool:
    """A route that is wider than a mesh's prefix leads there only if its router knows the way on."""
    if route.prefix.prefixlen >= _MESH_PREFIX_LENGTH or (route.prefix.prefixlen and not route.next_hop):
        return False
    prefix = IPv6Network((address.packed, _MESH_PREFIX_LENGTH), strict=False)
    if any(other in prefix for other in lan.replied):
        return False
    # The home's router may well know the way to a prefix that it delegated, and a sleeper proves nothing.
    has_fault = any(next(route_faults(each), None) for each in lan.settings)
    return address in _UNIQUE_LOCAL or has_fault or not patience.may_sleep_through


def _route_break(cause: str, address: Address, lan: Surroundings) -> Break:
    if address.version == 4:
        return Break("route", Problem(cause, "check this machine's IPv4 address and gateway"))
    if not lan.settings:
        return Break("route", Problem(cause, _ACCEPT_ROUTES))
    why = why_no_route(lan.settings)
    return Break("route", Problem(f"{cause}: {why.cause}", why.remedy))


def _why_unknown(echo: Echo | None, patience: Patience) -> Problem | None:
    if echo and echo.outcome == "silence":
        cause = f"no echo reply in {duration(patience.wait)}, but it says that it sleeps longer"
        return Problem(cause, "wake it, or wait longer with --timeout")
    return None


def _service_report(instance: Instance) -> ServiceReport:
    return {
        "name": instance.name,
        "port": instance.targets[0][1] if instance.targets else None,
        "txt": [bytes_text(string) for string in instance.txts[0]] if instance.txts else [],
    }


def _echo_report(echo: Echo) -> EchoReport:
    milliseconds = round(echo.seconds * 1000, 1) if echo.outcome == "reply" else None
    return {"address": str(echo.address), "outcome": echo.outcome, "milliseconds": milliseconds}
