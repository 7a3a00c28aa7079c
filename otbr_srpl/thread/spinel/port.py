"""Finding a dongle's serial port, and opening it for this process alone. All of this may block."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import grp
import os
import stat
import termios
from dataclasses import dataclass
from pathlib import Path

import serial

from otbr_srpl.thread.otbr.setup import claim
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel import holders

SYS_TTY = Path("/sys/class/tty")
DEV = Path("/dev")
OPENTHREAD_DONGLE = "1915:cafe"  # Nordic's nRF52840 dongle with OpenThread's own firmware.


class PortError(Exception):
    """The port cannot be used now. The message is for the user, and names the remedy."""


class AbsentError(PortError):
    """The dongle is not plugged in."""


@dataclass(frozen=True, slots=True)
class UsbIdentity:
    """What stays the same when a dongle returns under another name."""

    model: str  # vendor:product
    unit: str  # The serial number or, without one, the socket; then the interface's number.


def usb_ports() -> dict[Path, UsbIdentity]:
    ports = {}
    for tty in sorted([*SYS_TTY.glob("ttyACM*"), *SYS_TTY.glob("ttyUSB*")]):
        with contextlib.suppress(OSError, StopIteration):  # It is being unplugged.
            folder = (tty / "device").resolve()
            interface = next(f for f in (folder, folder.parent) if (f / "bInterfaceNumber").exists())
            device = interface.parent
            number = _attribute(device / "serial") if (device / "serial").exists() else f"at {device.name}"
            model = f"{_attribute(device / 'idVendor')}:{_attribute(device / 'idProduct')}"
            unit = f"{number}/{_attribute(interface / 'bInterfaceNumber')}"
            ports[DEV / tty.name] = UsbIdentity(model, unit)
    return ports


def _attribute(path: Path) -> str:
    return path.read_text(errors="replace").strip()


def locate(device: str | None, known: UsbIdentity | None, strict: bool) -> tuple[Path, UsbIdentity | None]:
    """Where the dongle is now. `known` is the one that last answered at `device`, and comes first.

    With `strict`, a USB device of another model that has taken over the name is left alone.
    """
    if device and ("://" in device or "\0" in device):
        raise PortError(f"{device!r} is not a path; name the port alone, such as /dev/ttyACM0")
    ports = usb_ports()
    named = None if device is None else Path(os.path.realpath(device))
    matches = [path for path, identity in ports.items() if identity == known]
    if matches:
        return named if named in matches else matches[0], known
    if named is None:
        dongles = [path for path, identity in ports.items() if identity.model == OPENTHREAD_DONGLE]
        if len(dongles) == 1:
            return dongles[0], ports[dongles[0]]
        found = f"there are OpenThread dongles at {_names(dongles)}" if dongles else "no dongle was found"
        raise AbsentError(f"{found}; name the port with --device or `device` in [thread]")
    if not os.path.exists(named):
        others = f" (the USB serial ports are {_names(list(ports))})" if ports else ""
        raise AbsentError(f"there is no dongle at {device}; plug it in, or correct the device's name{others}")
    identity = ports.get(named)
    if strict and known and identity and identity.model != known.model:
        raise PortError(
            f"{device} is now another kind of USB device ({identity.model}); plug the dongle in, "
            "or restart the service if this is its replacement"
        )
    return named, identity


def _names(paths: list[Path]) -> str:
    return ", ".join(map(str, paths))


def open_port(path: Path, settings: ThreadSettings) -> serial.Serial:
    try:
        node = path.stat()
        if not stat.S_ISCHR(node.st_mode):
            raise PortError(f"{path} is not a serial port; name one, such as /dev/ttyACM0")
        # Asked first, since merely opening a port changes its speed and control lines.
        if program := holders.holder(path):
            raise _held(path, program)
        if reason := claim(path):
            raise PortError(reason)
        # This raises DTR, without which the nRF52840's USB driver sends nothing. `inter_byte_timeout`
        # sets VMIN to 1, so that an empty read means a hang-up and nothing else.
        port = serial.Serial(
            str(path), settings.baudrate, rtscts=settings.flow_control, exclusive=True, inter_byte_timeout=0
        )
        # The lock is advisory; this binds all but root. On a pty it would outlive a killed process.
        if not holders.is_pty(node):
            fcntl.ioctl(port.fileno(), termios.TIOCEXCL)
    except (OSError, ValueError, termios.error) as error:
        raise _explain(path, error) from None
    return port


def close_port(port: serial.Serial) -> None:
    with contextlib.suppress(OSError, termios.error):
        # A hung dongle takes no output, and the kernel would wait half a minute for it to.
        if not holders.is_pty(os.fstat(port.fileno())):
            port.reset_output_buffer()
            fcntl.ioctl(port.fileno(), termios.TIOCNXCL)
    with contextlib.suppress(OSError):
        port.close()


def _held(path: Path, program: str) -> PortError:
    remedy = (
        "use --link otbr to work beside it" if "otbr-agent" in program else "stop it, or name another port"
    )
    return PortError(f"{path} is held by {program}; {remedy}")


def _explain(path: Path, error: Exception) -> PortError:
    number = error.errno if isinstance(error, OSError) else None
    if number in (errno.EBUSY, errno.EAGAIN):
        return _held(path, f"a program that only root can see (`sudo fuser -v {path}` names it)")
    if number in (errno.EACCES, errno.EPERM):
        group = "that owns it"
        with contextlib.suppress(OSError, KeyError):
            group = grp.getgrgid(path.stat().st_gid).gr_name
        return PortError(f"no permission to open {path}; add the service's user to the group {group}")
    reason = os.strerror(number) if number else error
    return PortError(f"cannot use {path} as a serial port ({reason}); check the device's name and speed")
