"""The search for a parent: whom to ask, in which order, and whose offer to take.

routers, routers again, then also end devices that could become routers     on each known dataset
an orphan's Announce on every channel, which a network that has moved answers
a pause, which grows to `MAX_PAUSE`, and from the top
"""

from __future__ import annotations

import random
import secrets
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

from otbr_srpl.system.bounds import remember
from otbr_srpl.thread.dataset import CHANNELS, Dataset
from otbr_srpl.thread.packet import ip6
from otbr_srpl.thread.packet.packing import PacketError, Tlvs
from otbr_srpl.thread.rcp import mle
from otbr_srpl.thread.rcp.datasets import Datasets
from otbr_srpl.thread.rcp.interface import Interface, Neighbor
from otbr_srpl.thread.rcp.mle import Command, Tlv

MODE = b"\x0d"  # Receiver on when idle, full Network Data, and the bit that Thread 1.1 required.
VERSION = mle.THREAD_VERSION.to_bytes(2)
NOISE_FLOOR = -100  # In dBm.

PARENT_REQUEST_ROUTER_TIMEOUT = 0.8
PARENT_REQUEST_REED_TIMEOUT = 1.3
CHILD_ID_RESPONSE_TIMEOUT = 3.0  # An end device has to become a router first.
ANNOUNCE_INTERVAL = 0.15
MAX_PAUSE = 8.0
MAX_OFFERS = 32

_ROUTERS, _END_DEVICES = 0x80, 0x40
_REQUESTS = (
    (_ROUTERS, PARENT_REQUEST_ROUTER_TIMEOUT),
    (_ROUTERS, PARENT_REQUEST_ROUTER_TIMEOUT),
    (_ROUTERS | _END_DEVICES, PARENT_REQUEST_REED_TIMEOUT),
)
_ORPHAN_TIMESTAMP = (1).to_bytes(8)


@dataclass(frozen=True, slots=True)
class _Offer:
    router: Neighbor
    challenge: bytes
    rank: tuple[int, ...]


class Search:
    """It ends when the child, having received a Child ID Response, throws it away."""

    def __init__(
        self,
        interface: Interface,
        datasets: Datasets,
        tune: Callable[[Dataset], None],
        about_us: Callable[[bytes], Tlvs],
        now: float,
        hint: Dataset | None = None,
    ) -> None:
        self.deadline = now
        self.hint = hint  # Where an Announce says that the network is. The next round looks there first.
        self.rounds = 0  # Finished in vain.
        self.answered = False  # Whether a router made an offer in this round or the last.
        self._interface = interface
        self._datasets = datasets
        self._tune = tune
        self._about_us = about_us
        self._challenge = b""
        self._offers: dict[bytes, _Offer] = {}
        self._failures: dict[bytes, int] = {}  # A router that we hear well may not hear us.
        self._steps = self._plan()

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            self.deadline = now + next(self._steps)

    def parent_response(self, message: mle.Message, rssi: int) -> None:
        tlvs = message.tlvs
        if not self._challenge or tlvs.need(Tlv.RESPONSE) != self._challenge:
            raise PacketError("the Parent Response does not answer our challenge")
        rloc16 = tlvs.number(Tlv.SOURCE_ADDRESS, 2)
        router = Neighbor(
            message.sender,
            rloc16,
            message.key_sequence,
            {"mac": tlvs.number(Tlv.LINK_FRAME_COUNTER, 4), "mle": message.counter + 1},
        )
        margin = min(tlvs.number(Tlv.LINK_MARGIN, 1), rssi - NOISE_FLOOR)
        flags, good_links = tlvs.need(Tlv.CONNECTIVITY, 2)
        rank = (
            -self._failures.get(message.sender, 0),
            sum(margin > threshold for threshold in (2, 10, 20)),  # The link quality.
            message.sender == self._interface.last_parent,
            rloc16 & 0x1FF == 0,  # A router already.
            (0, 1, -2, -1)[flags >> 6],  # Its priority as a parent.
            good_links,
            margin,
        )
        remember(self._offers, message.sender, _Offer(router, read_challenge(tlvs), rank), MAX_OFFERS)

    def _plan(self) -> Iterator[float]:
        """Each step does its sending, and yields how long to listen."""
        while True:
            answered = False
            hint, self.hint, pending = self.hint, None, self._datasets.pending
            for dataset in (hint, self._datasets.active, pending and pending.as_active()):
                if dataset:
                    answered |= yield from self._seek_parent(dataset)
            self._challenge = b""
            self._tune(self._datasets.active)
            for channel in CHANNELS:
                if self.hint:
                    break
                self._send_announce(channel)
                yield ANNOUNCE_INTERVAL
            if self.hint and not hint:
                continue
            self.rounds, self.answered = self.rounds + 1, answered
            yield min(self.rounds, MAX_PAUSE) * random.uniform(0.5, 1)

    def _seek_parent(self, dataset: Dataset) -> Generator[float, None, bool]:
        """The steps on one dataset's channel. It returns whether any router answered."""
        self._tune(dataset)
        self._challenge = secrets.token_bytes(8)
        self._offers.clear()
        answered = False
        for mask, timeout in _REQUESTS:
            self._send_parent_request(mask)
            yield timeout
            if self._offers:
                answered = self.answered = True
                yield from self._ask_best()
        return answered

    def _send_parent_request(self, mask: int) -> None:
        tlvs = Tlvs({Tlv.MODE: MODE, Tlv.CHALLENGE: self._challenge, Tlv.SCAN_MASK: bytes([mask])})
        tlvs[Tlv.VERSION] = VERSION
        self._interface.send_mle(Command.PARENT_REQUEST, tlvs, ip6.ALL_ROUTERS)

    def _ask_best(self) -> Iterator[float]:
        interface = self._interface
        offer = max(self._offers.values(), key=lambda offer: offer.rank)
        address = offer.router.extended_address
        interface.parent = offer.router
        interface.keys.sequence = max(interface.keys.sequence, offer.router.key_sequence)
        # With no timestamps in the request, the parent always sends its datasets.
        tlvs = self._about_us(offer.challenge)
        tlvs[Tlv.VERSION] = VERSION
        tlvs[Tlv.TLV_REQUEST] = bytes([Tlv.ADDRESS16, Tlv.NETWORK_DATA])
        interface.send_mle(Command.CHILD_ID_REQUEST, tlvs, ip6.link_local(address))
        yield CHILD_ID_RESPONSE_TIMEOUT
        interface.parent = None
        self._offers.clear()
        remember(self._failures, address, self._failures.get(address, 0) + 1, MAX_OFFERS)

    def _send_announce(self, channel: int) -> None:
        interface = self._interface
        tlvs = Tlvs({Tlv.CHANNEL: interface.channel.to_bytes(3), Tlv.ACTIVE_TIMESTAMP: _ORPHAN_TIMESTAMP})
        tlvs[Tlv.PAN_ID] = interface.pan_id.to_bytes(2)
        interface.send_announce(tlvs, channel)


def read_challenge(tlvs: Tlvs) -> bytes:
    tlvs.need(Tlv.CHALLENGE, 4)
    return tlvs[Tlv.CHALLENGE][:8]
