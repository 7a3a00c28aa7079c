"""One attempt to get the active dataset from a border router in sharing mode (Thread 1.4, ePSKc).

The one-time code is the password of a DTLS session, in which MGMT_ACTIVE_GET returns the dataset. Each
handshake spends one of the code's ten attempts, however often its flights are sent. The first that succeeds
uses the code up.
"""

from __future__ import annotations

import os
from enum import Enum, auto

from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.joiner.admission import Failure, JoinError
from otbr_srpl.thread.joiner.dtls import Client
from otbr_srpl.thread.joiner.ecjpake import Random
from otbr_srpl.thread.packet import coap
from otbr_srpl.thread.packet.packing import PacketError

# After each sending of one message. OpenThread ignores a hello for 2 s after another client's failure.
HELLO_WAITS = (1.0, 1.5, 2.5)
WAITS = (3.0, 6.0, 9.0)  # A small router computes for seconds, and to give up then would waste the code.


class Setback(Enum):
    CLOSED = auto()  # Nothing listens on the port: the advertisement has outlived the code.
    SILENT = auto()  # Nothing has come back.
    BROKEN_OFF = auto()  # The handshake ended before the code was put to the test.
    WRONG_CODE = auto()
    NO_VERDICT = auto()  # DTLS allows a server to meet a wrong password with silence.
    WITHHELD = auto()  # The code was right, but no dataset came.


class RetrievalError(Exception):
    def __init__(self, setback: Setback) -> None:
        super().__init__(setback.name)
        self.setback = setback


class Retrieval:
    """Call `expire` at `deadline`, which is at once at first. It and `receive` raise `RetrievalError`."""

    def __init__(self, code: str, now: float, random: Random = os.urandom) -> None:
        self._client = Client(code.encode(), random)
        message_id, token = int.from_bytes(random(2)), random(2)
        self._request = coap.Message(coap.Type.CONFIRMABLE, coap.Code.POST, message_id, token, "c/ag")
        self._sendings = 0
        self.deadline = now
        self.dataset: Dataset | None = None

    def expire(self, now: float) -> list[bytes]:
        client = self._client
        waits = HELLO_WAITS if client.flights == 1 else WAITS
        if self._sendings == len(waits):
            raise RetrievalError(self._silence())
        self.deadline = now + waits[self._sendings]
        self._sendings += 1
        return [client.seal(self._request.to_wire()) if client.connected else client.flight()]

    def receive(self, datagram: bytes, now: float) -> list[bytes]:
        before = self._client.flights, self._client.connected
        try:
            messages = self._client.receive(datagram)
        except JoinError as error:
            is_wrong = error.failure is Failure.WRONG_PSKD
            raise RetrievalError(Setback.WRONG_CODE if is_wrong else Setback.BROKEN_OFF) from None
        if (self._client.flights, self._client.connected) == before:
            return [reply for message in messages for reply in self._responded(message)]
        self._sendings = 0
        return self.expire(now)

    def close(self) -> bytes:
        """The router serves one session at a time, and ends its sharing when a successful one closes."""
        return self._client.close()

    def _silence(self) -> Setback:
        if self._client.connected:
            return Setback.WITHHELD
        if self._client.awaits_verdict:
            return Setback.NO_VERDICT
        return Setback.SILENT if self._client.flights == 1 else Setback.BROKEN_OFF

    def _responded(self, data: bytes) -> list[bytes]:
        try:
            response = coap.Message.from_wire(data)
        except PacketError:
            return []
        if response.is_request or response.token != self._request.token:
            return []
        if response.code not in (coap.Code.CHANGED, coap.Code.CONTENT) or not response.payload:
            raise RetrievalError(Setback.WITHHELD)
        try:
            self.dataset = Dataset.from_wire(response.payload)
        except DatasetError:
            raise RetrievalError(Setback.WITHHELD) from None
        if response.type is coap.Type.CONFIRMABLE:  # A separate response (RFC 7252 section 5.2.2).
            return [self._client.seal(response.acknowledge(coap.Code.EMPTY).to_wire())]
        return []
