"""A bare 802.15.4 radio over Spinel. It does CSMA, acknowledgements, retries and the FCS; no security."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable

from otbr_srpl.thread.packet.packing import PacketError
from otbr_srpl.thread.rcp.mac import Frame, Transmission, Tuning
from otbr_srpl.thread.spinel.codec import pack, unpack
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.constants import Command, Prop, Status
from otbr_srpl.thread.spinel.errors import NoAnswerError, RefusedError

log = logging.getLogger(__name__)

Receiver = Callable[[Frame, int, int], None]  # With the RSSI and the channel.

MAX_CSMA_BACKOFFS = 4
MAX_FRAME_RETRIES = 15  # OpenThread's own number.
TRANSMIT_TIMEOUT = 2.0  # All retries, each with the longest back-offs, take about 0.7 s.
MAX_REFUSALS = 8  # Transmissions in a row that the firmware will not even try, before it is reset.

_FCS = bytes(2)  # Counted in a frame's length in both directions. The radio fills it in.


class Radio:
    def __init__(self, connection: Connection, tx_power: int | None) -> None:
        self.lock = asyncio.Lock()  # Held from tuning until the radio may be tuned elsewhere.
        self.tuning: Tuning | None = None  # None while it is not known.
        self.receivers: list[Receiver] = []
        self.transmissions = self.cca_failures = 0
        self._connection = connection
        self._tx_power = tx_power
        self._values: dict[Prop, bytes] = {}
        self._refusals = 0
        self._subscribed = False

    async def tune(self, tuning: Tuning) -> None:
        self.tuning = None
        if not self._subscribed:  # Not sooner: the reset before a job forgets the subscribers.
            self._subscribed = True
            self._connection.subscribe(self._received)
        await self._set(Prop.PHY_ENABLED, b"\x01")
        await self._set(Prop.MAC_15_4_PANID, pack("S", tuning.pan_id))
        await self._set(Prop.MAC_15_4_LADDR, tuning.extended_address)
        await self._set(Prop.MAC_15_4_SADDR, pack("S", tuning.short_address))
        await self._set(Prop.PHY_CHAN, pack("C", tuning.channel))
        await self._set(Prop.MAC_RAW_STREAM_ENABLED, b"\x01")
        self.tuning = tuning
        if self._tx_power is not None:
            try:
                await self._set(Prop.PHY_TX_POWER, pack("c", self._tx_power))
            except RefusedError as error:
                log.warning("tx_power has no effect: %s", error)
            self._tx_power = None

    async def sleep(self) -> None:
        self.tuning = None
        await self._set(Prop.MAC_RAW_STREAM_ENABLED, b"\x00")

    async def transmit(self, transmission: Transmission) -> bool:
        """Whether the frame went out and, unless it was a broadcast, was acknowledged."""
        assert self.tuning
        home = self.tuning.channel
        value = pack(
            "dCCC", transmission.frame + _FCS, transmission.channel, MAX_CSMA_BACKOFFS, MAX_FRAME_RETRIES
        )
        # CSMA on, header updated, a retransmission, security processed; no delay; where to listen next.
        # Nordic's driver (ot-nrf528xx, otPlatRadioTransmit) ignores "header updated": unless a frame is
        # called a retransmission, it overwrites the frame counter and key index that the MIC covers.
        value += pack("bbbbLLC", True, True, True, True, 0, 0, home)
        if transmission.channel != home:
            self.tuning = None  # Older firmware ignores that last field.
            del self._values[Prop.PHY_CHAN]
        try:
            answer = await self._connection.request(Command.SET, Prop.STREAM_RAW, value, TRANSMIT_TIMEOUT)
        except NoAnswerError:
            return False  # Noise took it. The connection ends by itself if that goes on.
        self.transmissions += 1
        self.cca_failures += answer.status == Status.CCA_FAILURE
        tried = answer.status in (Status.OK, Status.NO_ACK, Status.CCA_FAILURE)
        self._refusals = 0 if tried else self._refusals + 1
        if self._refusals >= MAX_REFUSALS:
            raise RefusedError("to transmit", answer.status or Status.FAILURE)
        return answer.status == Status.OK

    async def _set(self, prop: Prop, value: bytes) -> None:
        if self._values.get(prop) != value:
            self._values.pop(prop, None)  # If we are cancelled, it is not known what the radio holds.
            await self._connection.set(prop, value)
            self._values[prop] = value

    def _received(self, prop: int, value: bytes) -> None:
        if prop != Prop.STREAM_RAW:
            return
        data, rssi, _noise, _flags, phy = unpack("dccSd", value)
        (channel,) = unpack("C", phy)
        try:
            frame = Frame.from_wire(data[: -len(_FCS)])
        except PacketError:
            return  # Beacons, MAC commands, Zigbee, and the empty frame that reports a receive error.
        for receiver in tuple(self.receivers):
            receiver(frame, rssi, channel)
