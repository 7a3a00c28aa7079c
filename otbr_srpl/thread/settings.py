"""The `[thread]` table of the configuration."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from otbr_srpl.thread.device import parse_device

# Ports that a Thread node uses itself: DNS, MLE and the management protocol.
_RESERVED_PORTS = (53, 19788, 61631)
_RANGES = {
    "baudrate": (1200, 12_000_000),
    "child_timeout": (4, 86400),
    "tx_power": (-128, 127),
    "port": (1, 65535),
    "max_reassemblies": (1, 4096),
    "max_send_queue": (1, 65536),
}


@dataclass(frozen=True, slots=True)
class ThreadSettings:
    link: Literal["auto", "otbr", "spinel", "none"] = "auto"

    device: str | None = None  # A serial port, a radio URL, or tcp://HOST:PORT.
    # While these two are as here, a known dongle gets its own. A dongle with native USB ignores them.
    baudrate: int = 460800
    flow_control: bool = False
    tx_power: int | None = None  # In dBm. None leaves the firmware's.
    child_timeout: int = 20  # Seconds until the parent drops a dead host, and its entry with it.

    agent_interface: str = "wpan0"
    agent_socket: Path | None = None  # None is where otbr-agent puts it for `agent_interface`.

    entry: Literal["anycast", "unicast"] = "anycast"
    port: int | None = None  # Where devices write if not to port 53. None follows the sequence number.
    outbid: bool = False  # Publish even where another vendor's registrars serve the mesh.

    max_reassemblies: int = 64
    max_send_queue: int = 256

    # "auto" leaves the registrations to another border router while this one has no partner.
    registrar: Literal["auto", "always"] = "auto"

    def __post_init__(self) -> None:
        for key, (low, high) in _RANGES.items():
            value = getattr(self, key)
            if value is not None and not low <= value <= high:
                raise ValueError(f"{key}: must be from {low} to {high}")
        if self.outbid and self.entry != "anycast":
            raise ValueError('outbid: a unicast entry ranks last, so this needs entry = "anycast"')
        if self.port in _RESERVED_PORTS:
            raise ValueError(f"port: Thread itself uses {self.port}; choose another, or leave it out")
        try:
            parse_device(self.device)
        except ValueError as error:
            raise ValueError(f"device: {error}") from None
        # The name also becomes part of a D-Bus object path, which allows nothing else.
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,14}", self.agent_interface):
            raise ValueError(f"agent_interface: {self.agent_interface!r} is not a name such as wpan0")
