"""Having otbr-agent's own publisher hold the preferred entry that partners share.

An entry from `service add` stays for as long as the agent runs, even with a dead service behind it, and no
client leaves it. The publisher withdraws its entry when Network Data has two better ones, which a healthy
partner can add in its own name. It takes up to 3.5 s to add an entry, and up to 15 s to withdraw one.
"""

from __future__ import annotations

from collections.abc import Sequence

from otbr_srpl.thread.link import ServiceEntry
from otbr_srpl.thread.otbr.cli import Cli, CommandError
from otbr_srpl.thread.registrars import endpoint_of, is_service_locator, preferred_entry


def _is_shared(entry: ServiceEntry) -> bool:
    named = endpoint_of(entry)
    return named is not None and is_service_locator(named[0]) and entry == preferred_entry(*named)


async def unpublish(cli: Cli, wanted: Sequence[ServiceEntry]) -> None:
    """Unless `wanted` has the shared entry. The publisher may hold one that `service` does not list."""
    if not any(map(_is_shared, wanted)):
        await _try(cli, "netdata unpublish dnssrp")


async def publish(cli: Cli, entry: ServiceEntry) -> bool:
    """False if it is not the shared entry, or if this build has no publisher. Repeating it is harmless."""
    named = endpoint_of(entry)
    if named is None or not _is_shared(entry):
        return False
    return await _try(cli, f"netdata publish dnssrp unicast {named[0]} {named[1]} 0")


async def _try(cli: Cli, command: str) -> bool:
    try:
        await cli(command)
    except CommandError as error:
        if error.name not in ("InvalidCommand", "InvalidArgs"):
            raise
        return False
    return True
