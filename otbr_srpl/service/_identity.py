"""This router's name and identity, and how often its state folder has changed machines."""

import fcntl
import hashlib
import logging
import os
import random
import re
import socket
from pathlib import Path

from otbr_srpl.replication.naming import Memory
from otbr_srpl.system._router_id import router_id

_INSTANCE_KEY = "instance"
_HARDWARE_KEY = "local/hardware"
_SERIAL_NUMBER = Path("/sys/firmware/devicetree/base/serial-number")
_SIOCGIFHWADDR = 0x8927
_VIRTUAL = ("docker", "virbr", "lxcbr")  # Their addresses can be on the card, and so the same on a copy.
_MARK_SIZE = 8
_MAX_MARKS = 16

_log = logging.getLogger(__name__)


def has_identity(memory: Memory) -> bool:
    return memory.get(_INSTANCE_KEY) is not None


def instance_name(memory: Memory) -> str:
    """The host name, made unique: many a Pi is called raspberrypi."""
    suffix = memory.get(_INSTANCE_KEY) or random.SystemRandom().randbytes(3)
    memory.set(_INSTANCE_KEY, suffix)
    host = re.sub(r"[^A-Za-z0-9-]", "", socket.gethostname().partition(".")[0])[:40]
    return f"{host or 'otbr-srpl'}-{suffix.hex()}"


def new_instance_name(memory: Memory) -> str:
    old = router_id(instance_name(memory))
    while router_id(name := instance_name(memory)) == old:
        memory.set(_INSTANCE_KEY, None)
    return name


def count_moves(memory: Memory, hardware: list[bytes]) -> int:
    """Note the machine, which any one of its `hardware` numbers tells. A copy has moved once more."""
    stored = memory.get(_HARDWARE_KEY) or b""
    moves, known = int.from_bytes(stored[:2]), stored[2:]
    marks = [hashlib.sha256(each).digest()[:_MARK_SIZE] for each in hardware[:_MAX_MARKS]]
    if not marks:
        return moves
    if known and not any(mark in known for mark in marks):
        moves = min(moves + 1, 0xFFFF)
        _log.info("the state folder was last used on other hardware")
    memory.set(_HARDWARE_KEY, moves.to_bytes(2) + b"".join(marks))
    return moves


def hardware_numbers() -> list[bytes]:
    """The board's serial number, as a Pi has one, or else the MAC addresses of the network cards."""
    try:
        return [_SERIAL_NUMBER.read_bytes()]
    except OSError:
        names = [name for _, name in socket.if_nameindex() if not name.startswith(_VIRTUAL)]
        return [address for address in map(_mac_address, names) if any(address)]


def _mac_address(interface: str) -> bytes:
    """From the kernel, since /sys may show another network namespace."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            request = fcntl.ioctl(probe, _SIOCGIFHWADDR, os.fsencode(interface).ljust(40, b"\0"))
    except OSError:
        return b""
    return request[18:24]
