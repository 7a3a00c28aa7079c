"""Whether otbr-agent runs on this host, and which dongle it is set up to use."""

import asyncio
import contextlib
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path

from otbr_srpl.system.netlink import open_monitor
from otbr_srpl.thread.settings import ThreadSettings

_UNIT = "otbr-agent.service"
_UNIT_FOLDERS = ("etc/systemd/system", "run/systemd/system", "lib/systemd/system", "usr/lib/systemd/system")
_RADIO_URL = re.compile(r"spinel\+[a-z+]+://([^\s?\"']+)")
_SOCKET_DELAY = 2.0  # The agent makes its interface first, and its socket a moment later.


def socket_path(settings: ThreadSettings) -> Path:
    return settings.agent_socket or Path(f"/run/openthread-{settings.agent_interface}.sock")


def is_running(settings: ThreadSettings) -> bool:
    """A killed agent leaves its socket behind, but not its interface. Connecting would displace `ot-ctl`."""
    try:
        socket.if_nametoindex(settings.agent_interface)
    except OSError:
        return False
    return os.path.exists(socket_path(settings))


async def until_running(settings: ThreadSettings) -> None:
    loop = asyncio.get_running_loop()
    with open_monitor() as monitor:
        while not is_running(settings):
            with contextlib.suppress(OSError):  # An overrun also means that something changed.
                await loop.sock_recv(monitor, 1 << 16)
                while monitor.recv(1 << 16):
                    pass
            if not is_running(settings):
                await asyncio.sleep(_SOCKET_DELAY)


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
            return (
                f"otbr-agent is set up to use {device}, in {file}; work beside it with --link otbr,"
                " or free the dongle with `systemctl mask --now otbr-agent`"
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
