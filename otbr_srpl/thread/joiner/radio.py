"""What the joiner needs from a radio: discovery, and link-local UDP with one joiner router."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol


@dataclass(frozen=True, slots=True)
class JoinerRouter:
    """The sender of an MLE Discovery Response."""

    extended_address: bytes
    channel: int
    pan_id: int
    rssi: int
    network_name: bytes
    steering_data: bytes  # Empty if the response had none.
    joiner_port: int  # 0 if the response had none.


@dataclass(frozen=True, slots=True)
class JoinerDatagram:
    source_port: int
    destination_port: int
    payload: bytes = field(repr=False)
    secured: bool = False  # Under the KEK (key identifier mode 0); otherwise without MAC security.


class JoinerRadio(Protocol):
    async def discover(self, extended_address: bytes) -> list[JoinerRouter]:
        """Take `extended_address` as ours, and ask once on every channel with the joiner flag set."""

    async def tune(self, router: JoinerRouter) -> None:
        """Move to the router's channel and PAN, and forget any KEK. The rest is with this router alone."""

    def set_kek(self, kek: bytes) -> None:
        """From now on also take frames that are secured with `kek`."""

    async def send(self, datagram: JoinerDatagram) -> None:
        """Send to the router's link-local address, in fragments if need be. A lost frame is no error."""

    async def receive(self) -> JoinerDatagram:
        """The next datagram from the router. Cancelling this loses none."""
