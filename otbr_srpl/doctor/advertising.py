"""Advertising on the LAN."""

from collections.abc import Iterator

from otbr_srpl.doctor.finding import SETTLING, Finding, Level, Status, from_problem
from otbr_srpl.mdns.status import MdnsStatus


def check_advertising(status: Status) -> Iterator[Finding]:
    mdns = status["mdns"]
    if mdns["backend"] == "off":
        yield Finding("advertising", "warn", "nothing is advertised", 'set [mdns] backend = "auto"')
        return
    names = ", ".join(interface["name"] for interface in status["lan"]["interfaces"])
    if not names:
        return
    if mdns["problem"]:
        yield from_problem("advertising", "warn" if mdns["interfaces"] else "fail", mdns["problem"])
    else:
        through = "Avahi" if mdns["backend"] == "avahi" else "the built-in responder"
        yield Finding("advertising", "ok", f"through {through} on {names}")
    yield from (from_problem("advertising", "warn", warning) for warning in mdns["warnings"])
    yield from _copies(mdns)
    if mdns["hears_others"]:
        yield Finding("multicast", "ok", "other hosts' mDNS is heard")
    else:
        remedy = "allow UDP 5353 in the firewall, and check client isolation and multicast snooping"
        level: Level = "note" if status["uptime"] < SETTLING else "warn"
        yield Finding("multicast", level, f"no other host's mDNS has been heard on {names}", remedy)


def _copies(mdns: MdnsStatus) -> Iterator[Finding]:
    copies = mdns.get("copies")
    if not copies or not copies["hosts"]:
        return
    if copies["answering"]:
        detail = f"this router answers for {copies['answering']} of {copies['hosts']} copied devices"
        remedy = "check their border router; a copy is answered from for an hour at most"
        yield Finding("copies", "warn", f"{detail}, whose own router does not", remedy)
    else:
        yield Finding("copies", "ok", f"devices that other routers advertise are copied: {copies['hosts']}")
