"""Whether otbr-agent runs on this host, and which dongle it is set up to use."""

import asyncio
import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from otbr_srpl.system import _shortage
from otbr_srpl.system.netlink import changes
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.otbr.processes import running_agents
from otbr_srpl.thread.settings import ThreadSettings

_UNIT = "otbr-agent.service"
_UNIT_FOLDERS = ("etc/systemd/system", "run/systemd/system", "lib/systemd/system", "usr/lib/systemd/system")
_RADIO_URL = re.compile(r"spinel\+[a-z+]+://([^\s?\"']+)")
_SOCKET_DELAY = 2.0  # The agent makes its interface first, and its socket a moment later.
# Not under /run, which is mounted noexec: the official image starts its programs from its own /run.
SHARED_FOLDER = "/var/lib/otbr-agent/run"
_OUTSIDE_THE_SANDBOX = ("/home", "/root", "/tmp", "/var/tmp", "/run/user")


def socket_path(settings: ThreadSettings) -> Path:
    """`agent_socket` may also name the folder."""
    name = f"openthread-{settings.agent_interface}.sock"
    path = settings.agent_socket or Path("/run", name)
    return path / name if os.path.isdir(path) else path


def interface_index(settings: ThreadSettings) -> int | None:
    """The agent makes its interface anew at each start, so the index tells one run from the next."""
    try:
        return _shortage.if_nametoindex(settings.agent_interface)
    except OSError:
        return None


def is_running(settings: ThreadSettings) -> bool:
    """A killed agent leaves its socket behind, but not its interface. Connecting would displace `ot-ctl`."""
    return interface_index(settings) is not None and os.path.exists(socket_path(settings))


def is_present(settings: ThreadSettings) -> bool:
    """Whether this is an agent's host, even if the agent is out of reach or its container is stopped."""
    return settings.agent_socket is not None or interface_index(settings) is not None


async def until_running(settings: ThreadSettings) -> None:
    await _until(lambda: is_running(settings))


async def until_present(settings: ThreadSettings) -> None:
    await _until(lambda: is_present(settings))


def objection(settings: ThreadSettings, device: str | Path) -> Problem | None:
    """Why the serial port `device` must not be opened: a live agent has it, or may have it."""
    if settings.link == "spinel" and settings.device:  # The user's word.
        return None
    agents = running_agents()
    for agent in agents:
        if agent.port and _same_device(device, agent.port):
            cause = f"otbr-agent (process {agent.pid}) uses {device}"
            return Problem(cause, "work beside it with --link otbr, or stop it")
    ours = [agent for agent in agents if agent.on_our_network]
    # A pseudo-terminal cannot be handed to a container as a device can.
    suspects = ours if os.path.realpath(device).startswith("/dev/pts/") else agents
    if not all(agent.radio_is_known for agent in suspects) or (is_present(settings) and not ours):
        return Problem(
            f"otbr-agent is on this host with a radio that cannot be identified, so {device} is left alone",
            'if that dongle is not the agent\'s, set [thread] link = "spinel" and name it in device',
        )
    return None


def unseen_agent(settings: ThreadSettings) -> Problem | None:
    """An agent that runs, but not on the interface where it is expected."""
    if interface_index(settings) is not None:
        return None
    for agent in running_agents():
        name = f"otbr-agent (process {agent.pid})"
        if agent.on_our_network and agent.interface != settings.agent_interface:
            cause = f"{name} runs on {agent.interface}, not on {settings.agent_interface}"
            return Problem(cause, f'set [thread] agent_interface = "{agent.interface}"')
        if agent.in_container and not agent.on_our_network:
            cause = f"{name} runs in a container with a network of its own"
            return Problem(cause, "give the container the host's network: `network_mode: host`")
    return None


def absence(settings: ThreadSettings) -> Problem:
    """Why nothing listens on the agent's socket."""
    interface, path = settings.agent_interface, socket_path(settings)
    if interface_index(settings) is None:
        return unseen_agent(settings) or Problem(
            f"otbr-agent is not running: there is no interface {interface}",
            "start it or its container, or name its interface in [thread] agent_interface",
        )
    cause = f"{interface} exists, but its otbr-agent is out of reach: nothing listens on {path}"
    if any(map(path.is_relative_to, _OUTSIDE_THE_SANDBOX)) and not os.path.exists(path.parent):
        cause += ", and the packaged service sees no home folder and no /tmp"
    return Problem(
        cause,
        f"if it runs in a container, give that the volume `{SHARED_FOLDER}:/run` (the folder, not the file),"
        f' and set [thread] agent_socket = "{SHARED_FOLDER}/openthread-{interface}.sock"',
    )


async def _until(condition: Callable[[], bool]) -> None:
    async for _ in changes():
        if not condition():
            await asyncio.sleep(_SOCKET_DELAY)
        if condition():
            return


def claim(device: str | Path, root: Path = Path("/")) -> str | None:
    """If otbr-agent is set up to use `device`, under any of its names, a sentence that says so.

    The agent need not be running: it may be about to start, and two readers corrupt each other's frames.
    """
    if os.path.realpath(root / _UNIT_FOLDERS[0] / _UNIT) == os.devnull:  # Masked.
        return None
    for file in _configuration_files(root):
        try:
            lines = file.read_text(errors="replace").splitlines()
        except OSError:
            continue
        text = "\n".join(re.sub(r"(^|\s)[#;].*", "", line) for line in lines)
        if any(_same_device(device, named) for named in _RADIO_URL.findall(_expand(text))):
            return Problem(
                f"otbr-agent is set up to use {device}, in {file}",
                "work beside it with --link otbr, or free the dongle with `systemctl mask --now otbr-agent`",
            )
    return None


def _configuration_files(root: Path) -> Iterator[Path]:
    yield root / "etc/default/otbr-agent"
    for folder in _UNIT_FOLDERS:
        yield root / folder / _UNIT
        with contextlib.suppress(OSError):
            yield from sorted((root / folder / f"{_UNIT}.d").glob("*.conf"))


def _expand(text: str) -> str:
    """Fill in the variables that the same file sets, as in `RADIO=/dev/ttyACM0` and `uart://$RADIO`."""
    values = dict(re.findall(r"\b(\w+)=[\"']?([^\s\"']+)", text))
    return re.sub(r"\$\{?(\w+)\}?", lambda match: values.get(match[1], match[0]), text)


def _same_device(one: str | Path, other: str) -> bool:
    return "\0" not in f"{one}{other}" and os.path.realpath(one) == os.path.realpath(other)
