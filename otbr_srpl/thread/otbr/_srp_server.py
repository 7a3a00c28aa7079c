"""otbr-agent's own SRP server, and its DNS/SRP entries in Network Data."""

import re
from collections.abc import Sequence

from otbr_srpl.thread.link import THREAD_ENTERPRISE_NUMBER, ServiceEntry
from otbr_srpl.thread.otbr import _publisher
from otbr_srpl.thread.otbr.cli import Cli, CommandError
from otbr_srpl.thread.registrars import ANYCAST, UNICAST, endpoint_of, is_service_locator

_COMMANDS = {"auto": "srp server auto enable", "enabled": "srp server enable"}
_SERVICE_LINE = re.compile(rf"{THREAD_ENTERPRISE_NUMBER} ((?:[0-9a-f]{{2}})+) (-|(?:[0-9a-f]{{2}})*) .*")


def any_of_ours(entries: list[ServiceEntry]) -> bool:
    """No other program names an anycast locator in a preferred entry."""
    return any(named and is_service_locator(named[0]) for named in map(endpoint_of, entries))


async def read_mode(cli: Cli) -> str:
    for command, off, mode in (
        ("srp server auto", "Disabled", "auto"),
        ("srp server state", "disabled", "enabled"),
    ):
        try:
            if await cli.value(command) != off:
                return mode
        except CommandError as error:
            if error.name != "InvalidCommand":  # A build without border routing, or without the server.
                raise
    return "disabled"


async def switch_off(cli: Cli, mode: str) -> None:
    if mode != "disabled":
        await cli("srp server disable")  # This also ends the automatic mode.


async def switch_on(cli: Cli, mode: str) -> None:
    if command := _COMMANDS.get(mode):
        await cli(command)


async def read_entries(cli: Cli) -> list[ServiceEntry]:
    matches = filter(None, map(_SERVICE_LINE.fullmatch, await cli("service")))
    entries = (ServiceEntry(bytes.fromhex(match[1]), bytes.fromhex(match[2].strip("-"))) for match in matches)
    return [entry for entry in entries if entry.service_data.startswith((ANYCAST, UNICAST))]


async def set_entries(cli: Cli, entries: Sequence[ServiceEntry]) -> None:
    # The agent has locators for only its first one or two services: the anycast entry is first in, last out.
    await _publisher.unpublish(cli, entries)
    present = await read_entries(cli)
    for entry in reversed(present):
        if entry not in entries:
            await cli(f"service remove {THREAD_ENTERPRISE_NUMBER} {entry.service_data.hex()}")
    for entry in entries:
        if entry not in present and not await _publisher.publish(cli, entry):
            data = f"{entry.service_data.hex()} {entry.server_data.hex()}".strip()
            await cli(f"service add {THREAD_ENTERPRISE_NUMBER} {data}")
    await cli("netdata register")  # Also for a retry: by itself the agent tries again after five minutes.
