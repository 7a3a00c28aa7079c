"""Hands the border routers in sharing mode that mDNS finds to the Thread side."""

import asyncio

from otbr_srpl.mdns.api import FoundService, Mdns
from otbr_srpl.system.lan import Address, Lan
from otbr_srpl.system.text import printable
from otbr_srpl.thread._sharers import SERVICE_TYPE, Sharer, Sharers


def follow_sharers(mdns: Mdns, lan: Lan) -> Sharers:
    if mdns.settings.backend == "off":
        return Sharers(search=None)
    sharers = Sharers(lambda: mdns.search_again(SERVICE_TYPE))
    clock = asyncio.get_running_loop().time
    mdns.browse(SERVICE_TYPE, lambda found: sharers.update((_sharer(each, lan) for each in found), clock()))
    return sharers


def _sharer(service: FoundService, lan: Lan) -> Sharer:
    usable = [pair for pair in service.addresses if not (pair[0].is_multicast or pair[0].is_unspecified)]
    ordered = sorted(usable, key=lambda pair: _rank(pair[0]))
    addresses = (f"{address}%{index}" if _rank(address) == 0 else str(address) for address, index in ordered)
    return Sharer(
        name=printable(service.instance.decode(errors="replace")),
        port=service.port,
        addresses=tuple(dict.fromkeys(addresses)),
        is_own=any(lan.is_own(address) for address, _ in usable),
    )


def _rank(address: Address) -> int:
    """A link-local address needs no route. A border router's other IPv6 addresses may be on its mesh."""
    if address.version == 4:
        return 1
    return 0 if address.is_link_local else 2
