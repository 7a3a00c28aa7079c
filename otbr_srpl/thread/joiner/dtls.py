"""The client's side of a DTLS 1.2 handshake with TLS_ECJPAKE_WITH_AES_128_CCM_8, Thread's only cipher suite.

    ClientHello (round one)                    ->
                                               <-  HelloVerifyRequest
    ClientHello (round one, cookie)            ->
                                               <-  ServerHello (round one), ServerKeyExchange (round two),
                                                   ServerHelloDone
    ClientKeyExchange (round two),
    ChangeCipherSpec, Finished                 ->
                                               <-  ChangeCipherSpec, Finished

Nothing shows a wrong password before the server fails to decrypt our Finished. The caller keeps the timers.
"""

from __future__ import annotations

import hmac
import os
from enum import IntEnum

from otbr_srpl.thread.joiner.admission import Failure, JoinError
from otbr_srpl.thread.joiner.ecjpake import EcJpake, Random
from otbr_srpl.thread.joiner.records import VERSION, Content, Keys, Message, Reassembly, Record, RecordLayer
from otbr_srpl.thread.packet.packing import Cursor, PacketError

CIPHER_SUITE = b"\xc0\xff"
ECJPAKE_EXTENSION = 256

_CURVE_EXTENSIONS = {10: b"\x00\x02\x00\x17", 11: b"\x01\x00"}  # secp256r1, and uncompressed points.
_FATAL = 2
_CLOSE_NOTIFY = 0
_BAD_KEY_ALERTS = (20, 40, 51)  # bad_record_mac, handshake_failure and decrypt_error.


class Handshake(IntEnum):
    CLIENT_HELLO = 1
    SERVER_HELLO = 2
    HELLO_VERIFY_REQUEST = 3
    SERVER_KEY_EXCHANGE = 12
    SERVER_HELLO_DONE = 14
    CLIENT_KEY_EXCHANGE = 16
    FINISHED = 20


class Client:
    def __init__(self, password: bytes, random: Random = os.urandom) -> None:
        self._exchange = EcJpake(password, random=random)
        self._random = random(32)
        self._round_one = self._exchange.round_one()
        self._layer = RecordLayer()
        self._incoming = Reassembly()
        self._expected = Handshake.SERVER_HELLO
        self._sequence = 0
        self._transcript = self._server_random = b""
        self._keys: Keys | None = None
        self._flight: tuple[Record, ...] = ()
        self.flights = 0  # How many we have made. When it rises, `flight()` has something new to send.
        self.connected = False
        self._hello(cookie=b"")

    @property
    def kek(self) -> bytes:
        assert self._keys and self.connected
        return self._keys.kek

    @property
    def awaits_verdict(self) -> bool:
        """Our Finished is made, so all that is left to go wrong is the password."""
        return self._expected == Handshake.FINISHED and not self.connected

    def flight(self) -> bytes:
        """Our latest part of the handshake, to send or to send again."""
        return self._layer.write(*self._flight)

    def seal(self, data: bytes) -> bytes:
        return self._layer.write(Record(Content.APPLICATION_DATA, 1, data))

    def close(self) -> bytes:
        """A goodbye. A commissioner serves one joiner at a time, and this frees it at once."""
        return self._layer.write(Record(Content.ALERT, int(self.connected), bytes([1, _CLOSE_NOTIFY])))

    def receive(self, datagram: bytes) -> list[bytes]:
        """The application data in a datagram. Raises `JoinError` if the handshake has failed for good."""
        data = []
        for record in self._layer.read(datagram):
            if record.content == Content.APPLICATION_DATA and record.epoch and self.connected:
                data.append(record.body)
            elif record.content == Content.ALERT and not self.connected:
                self._alert(record.body)
            elif record.content == Content.HANDSHAKE and not self.connected:
                self._handshake(record)
        return data

    def _alert(self, body: bytes) -> None:
        if len(body) == 2 and (body[0] == _FATAL or body[1] == _CLOSE_NOTIFY):
            wrong_key = self._expected == Handshake.FINISHED and body[1] in _BAD_KEY_ALERTS
            raise JoinError(Failure.WRONG_PSKD if wrong_key else Failure.TIMEOUT)

    def _handshake(self, record: Record) -> None:
        if record.epoch != (self._expected == Handshake.FINISHED):
            return
        try:
            self._incoming.add(record.body)
        except PacketError:
            return
        while not self.connected and (message := self._incoming.take()):
            try:
                self._advance(message)
            except PacketError:
                raise JoinError(Failure.TIMEOUT) from None  # Worth another try: anyone can have sent it.

    def _advance(self, message: Message) -> None:
        cursor = Cursor(message.body)
        if message.kind == Handshake.HELLO_VERIFY_REQUEST and self._expected == Handshake.SERVER_HELLO:
            cursor.take(2)
            self._hello(cursor.take(cursor.number()))
            return
        if message.kind != self._expected:
            raise PacketError("a handshake message is out of place")
        earlier, self._transcript = self._transcript, self._transcript + message.to_wire()
        if message.kind == Handshake.SERVER_HELLO:
            self._server_hello(cursor)
            self._expected = Handshake.SERVER_KEY_EXCHANGE
        elif message.kind == Handshake.SERVER_KEY_EXCHANGE:
            self._keys = Keys(self._exchange.read_round_two(message.body), self._random, self._server_random)
            self._expected = Handshake.SERVER_HELLO_DONE
        elif message.kind == Handshake.SERVER_HELLO_DONE:
            self._finish()
        else:
            assert self._keys
            if not hmac.compare_digest(message.body, self._keys.finished(b"server", earlier)):
                raise PacketError("the handshake was tampered with")
            self.connected = True

    def _hello(self, cookie: bytes) -> None:
        extensions = {**_CURVE_EXTENSIONS, ECJPAKE_EXTENSION: self._round_one}
        listed = b"".join(kind.to_bytes(2) + _vector(value, 2) for kind, value in extensions.items())
        body = VERSION + self._random + _vector(b"", 1) + _vector(cookie, 1)
        body += _vector(CIPHER_SUITE, 2) + _vector(b"\0", 1) + _vector(listed, 2)
        self._transcript = b""  # Only the last hello counts (section 4.2.1).
        self._fly(self._message(Handshake.CLIENT_HELLO, body))

    def _server_hello(self, cursor: Cursor) -> None:
        version, self._server_random = cursor.take(2), cursor.take(32)
        cursor.take(cursor.number())  # The session ID.
        if (version, cursor.take(2), cursor.number()) != (VERSION, CIPHER_SUITE, 0):
            raise PacketError("the server chose what was not offered")
        listed, extensions = Cursor(cursor.take(cursor.number(2))), {}
        while listed.remaining:
            kind = listed.number(2)
            extensions[kind] = listed.take(listed.number(2))
        self._exchange.read_round_one(extensions.get(ECJPAKE_EXTENSION, b""))

    def _finish(self) -> None:
        assert self._keys
        self._layer.use(self._keys.client, self._keys.server)
        self._fly(
            self._message(Handshake.CLIENT_KEY_EXCHANGE, self._exchange.round_two()),
            Record(Content.CHANGE_CIPHER_SPEC, 0, b"\1"),
            self._message(Handshake.FINISHED, self._keys.finished(b"client", self._transcript), epoch=1),
        )
        self._incoming = Reassembly(self._incoming.next)  # Nothing from the clear may pass for Finished.
        self._expected = Handshake.FINISHED

    def _message(self, kind: Handshake, body: bytes, epoch: int = 0) -> Record:
        wire = Message(kind, self._sequence, body).to_wire()
        self._sequence += 1
        self._transcript += wire
        return Record(Content.HANDSHAKE, epoch, wire)

    def _fly(self, *records: Record) -> None:
        self._flight = records
        self.flights += 1


def _vector(value: bytes, length_size: int) -> bytes:
    return len(value).to_bytes(length_size) + value
