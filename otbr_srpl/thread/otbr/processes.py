"""The agents and `ot-ctl`s that run on this machine, in containers too, from what /proc shows to any user."""

import os
import re
import time
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from otbr_srpl.system.text import printable

PROC = Path("/proc")

_PROGRAMS = ("otbr-agent", "ot-daemon")
_SERIAL_URL = re.compile(r"spinel\+hdlc\+uart://(/[^?]+)")
_INTERFACE_OPTION = re.compile(r"\0(?:-I\0?|--(?:thread-ifname|interface-name)[=\0])([^\0]+)")
_BACKBONE_OPTION = re.compile(r"\0(?:-B\0?|--backbone-ifname[=\0])([^\0]+)")
_LONGEST_COMMAND = 300.0  # An `ot-ctl` that is older may be waiting for an answer that never comes.


@dataclass(frozen=True, slots=True)
class AgentProcess:
    pid: int
    interface: str
    port: str | None  # Its serial port, if that name means the same to us as to the agent.
    radio_is_known: bool
    in_container: bool
    on_our_network: bool  # It shares our network namespace.
    backbones: tuple[str, ...]  # The LAN interfaces to which it may route the mesh.


def running_agents() -> list[AgentProcess]:
    return [agent for agent in map(_agent, _pids_of(_PROGRAMS)) if agent]


def runs_ot_ctl_command(interface: str) -> bool:
    """Whether an `ot-ctl COMMAND` waits for that interface's agent. An interactive `ot-ctl` is not one."""
    for pid in _pids_of(("ot-ctl",)):
        line = _text(PROC / f"{pid}/cmdline")
        arguments = line[line.find("\0") :]
        option = _INTERFACE_OPTION.match(arguments)  # After the command, `-I` is the command's own.
        command = arguments[option.end() if option else 0 :].strip("\0")
        is_for_it = (option[1] if option else "wpan0") == interface
        if command and is_for_it and _network_of(str(pid)) == _network_of("thread-self") and _waits(pid):
            return True
    return False


def _pids_of(programs: tuple[str, ...]) -> list[int]:
    try:
        pids = sorted(int(entry) for entry in os.listdir(PROC) if entry.isdecimal())
    except OSError:  # Out of descriptors.
        return []
    return [pid for pid in pids if _text(PROC / f"{pid}/comm").startswith(programs)]


def _waits(pid: int) -> bool:
    """False for a process that is suspended, as by Ctrl-Z, or has been forgotten."""
    fields = _text(PROC / f"{pid}/stat").rpartition(") ")[2].split()
    if not fields:
        return False
    state, started = fields[0], int(fields[19]) / os.sysconf("SC_CLK_TCK")
    return state in "RSD" and time.clock_gettime(time.CLOCK_BOOTTIME) < started + _LONGEST_COMMAND


def _agent(pid: int) -> AgentProcess | None:
    command = _text(PROC / f"{pid}/cmdline")
    if not command:  # It has ended.
        return None
    words = command.split("\0")
    option = _INTERFACE_OPTION.search(command)
    ports = [url[1] for url in map(_SERIAL_URL.match, words) if url]
    # Docker gives a container a /dev of its own, where ttyACM0 can be any of the host's ports.
    port = next((port for port in ports if _is_shared(str(pid), port)), None)
    in_container = _mount_of(str(pid), "/") != _mount_of("self", "/")
    on_spi = any(word.startswith("spinel+spi://") for word in words)
    return AgentProcess(
        pid=pid,
        interface=printable(option[1]) if option else "wpan0",
        port=port,
        radio_is_known=port is not None or on_spi or not (ports or in_container),
        in_container=in_container,
        on_our_network=_network_of(str(pid)) == _network_of("thread-self"),
        backbones=tuple(map(printable, _BACKBONE_OPTION.findall(command))),
    )


def _network_of(pid: str) -> int | None:
    """Only root may look at `ns/net`, but each network namespace also has files of its own under `net`."""
    try:
        return (PROC / f"{pid}/net/dev").stat().st_ino
    except OSError:
        return None


def _is_shared(pid: str, path: str) -> bool:
    theirs = _mount_of(pid, path)
    return theirs is not None and theirs == _mount_of("self", path) and os.path.exists(path)


def _mount_of(pid: str, path: str) -> tuple[str, str, str] | None:
    """The file system in which a process finds `path`: its number, the part of it, and where that is."""
    found = None
    for line in _text(PROC / f"{pid}/mountinfo").splitlines():
        number, part, place = line.split(" ")[2:5]
        if PurePosixPath(path).is_relative_to(place) and (found is None or len(place) >= len(found[2])):
            found = number, part, place
    return found


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # The process has gone, or is not ours to see.
        return ""
