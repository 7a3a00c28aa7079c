"""A stand-in for a border router in sharing mode, and the conversation that holds it to otbr-agent.

`hw/test_join_by_code.py` holds that conversation with the real agent, and can record it. The recording also
has the datagrams of a wrong and a right attempt, whose client drew its secrets from a fixed seed.
"""

import asyncio
import json
import os
import re
import socket
import time
from collections import Counter
from random import Random

from otbr_srpl.thread.joiner._retrieval import Retrieval, RetrievalError
from otbr_srpl.thread.joiner.dtls import CIPHER_SUITE, ECJPAKE_EXTENSION, Handshake
from otbr_srpl.thread.joiner.ecjpake import EcJpake
from otbr_srpl.thread.joiner.records import VERSION, Content, Keys, Message, Record, RecordLayer
from otbr_srpl.thread.packet import coap
from otbr_srpl.thread.packet.packing import Cursor
from tests.lab.process import eventually
from tests.thread.otbr.agent import Agent
from tests.thread.otbr.leader import Refusal
from tests.thread.otbr.transcript import DATA, Conversation

RECORDING = DATA / "otbr-agent-sharing.json"
CODE, OTHER_CODE, THIRD_CODE = "966903315", "085907685", "813978065"  # OpenThread made these.
PORT = 49999

_KEY = "ba ephemeralkey"
_COUNTERS = (
    "epskcActivation",
    "epskcTimeoutDeactivation",
    "epskcMaxAttemptDeactivation",
    "epskcSecureSessionSuccess",
)
_ATTEMPTS = 10


def recorded():
    return json.loads(RECORDING.read_text())


def received(code):
    """The real agent's datagrams in the recorded attempt with this code."""
    return [bytes.fromhex(line[3:]) for line in recorded()["attempts"][code] if line.startswith("rx")]


def seeded_retrieval(code):
    return Retrieval(code, 0.0, Random(1).randbytes)


class _Sharing(Conversation):
    def note(self, question, answer):
        self.lines.append([question, answer])

    def count(self):
        lines = self.ask("ba counters").split("\r\n")
        self.note("ba counters", [line for line in lines if line.startswith(_COUNTERS)])

    def wait_stopped(self):
        eventually(lambda: self.ask(_KEY).startswith("Stopped"))

    def attempt(self, code):
        """Notes the outcome, and the kinds of record that led to it. Returns the datagrams."""
        retrieval, datagrams, kinds = seeded_retrieval(code), [], []
        with self.host.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as udp:
            udp.settimeout(20)
            udp.connect((self.host.ipv4, PORT))
            outgoing = retrieval.expire(0)
            try:
                while retrieval.dataset is None:
                    for datagram in outgoing:
                        udp.send(datagram)
                        datagrams.append(f"tx {datagram.hex()}")
                    datagrams.append(f"rx {(datagram := udp.recv(4096)).hex()}")
                    kinds += [_kind(record) for record in RecordLayer().read(datagram)]
                    outgoing = retrieval.receive(datagram, 0)
                outcome = retrieval.dataset.network_key.hex()
                udp.send(retrieval.close())
            except RetrievalError as error:
                outcome = error.setback.name
            except ConnectionRefusedError:
                outcome = "the port is closed"
        self.note(f"a client gives {code}", [*kinds, outcome])
        return datagrams


def _kind(record):
    if record.content == Content.HANDSHAKE:
        return Handshake(record.body[0]).name
    return f"{Content(record.content).name} {record.body.hex()}"


def play(host):
    """The agent on `host` has not shared yet, and is on the network of `transcript.DATASET`."""
    talk = _Sharing(host)
    start = f"{_KEY} start {CODE} 60000 {PORT}"
    talk.say(_KEY, f"{_KEY} disable", _KEY, start, f"{_KEY} enable", start, start, _KEY, f"{_KEY} port")
    wrong = talk.attempt(OTHER_CODE)
    time.sleep(2.2)  # OpenThread takes no other client so soon.
    talk.say(_KEY)
    right = talk.attempt(CODE)
    talk.wait_stopped()
    talk.count()
    talk.attempt(CODE)
    talk.say(start, f"{_KEY} stop", _KEY, f"{_KEY} stop", f"{_KEY} start {CODE} 100 {PORT}")
    talk.wait_stopped()
    talk.count()
    talk.socket.close()
    return {"conversation": talk.lines, "attempts": {OTHER_CODE: wrong, CODE: right}}


class _Session:
    """The server's side of one handshake. Clients send each message whole."""

    def __init__(self, code):
        self.layer, self.exchange = RecordLayer(), EcJpake(code.encode(), is_client=False)
        self.random, self.sequence, self.transcript = os.urandom(32), 0, b""
        self.keys = self.client_random = None
        self.answered = set()

    def hello(self, message):
        cursor = Cursor(message[14:])
        self.client_random = cursor.take(32)
        cursor.take(cursor.number())
        if not cursor.take(cursor.number()):
            return [self._message(Handshake.HELLO_VERIFY_REQUEST, VERSION + b"\4cake")]
        self.transcript = message
        self.exchange.read_round_one(message[-330:])  # Two proofs, in the last extension.
        extension = ECJPAKE_EXTENSION.to_bytes(2) + _sized(self.exchange.round_one())
        hello = VERSION + self.random + b"\0" + CIPHER_SUITE + b"\0" + _sized(extension)
        return [
            self._message(Handshake.SERVER_HELLO, hello),
            self._message(Handshake.SERVER_KEY_EXCHANGE, self.exchange.round_two()),
            self._message(Handshake.SERVER_HELLO_DONE, b""),
        ]

    def key_exchange(self, message):
        self.transcript += message
        self.keys = Keys(self.exchange.read_round_two(message[12:]), self.client_random, self.random)
        self.layer.use(self.keys.server, self.keys.client)

    def finished(self, message):
        self.transcript += message
        proof = self.keys.finished(b"server", self.transcript)
        return [Record(Content.CHANGE_CIPHER_SPEC, 0, b"\1"), self._message(Handshake.FINISHED, proof, 1)]

    def _message(self, kind, body, epoch=0):
        wire = Message(kind, self.sequence, body).to_wire()
        self.sequence += 1
        self.transcript += wire
        return Record(Content.HANDSHAKE, epoch, wire)


def _sized(data):
    return len(data).to_bytes(2) + data


class Hub:
    """One code on one UDP socket. `on_end` gets the name of the counter that tells why it ended."""

    def __init__(self, udp, code, dataset, on_end=lambda counter: None):
        self.udp, self.code, self.dataset, self._on_end = udp, code, dataset, on_end
        self.port = udp.getsockname()[1]
        self.attempts = 0
        self._sessions = {}

    def start(self):
        asyncio.get_running_loop().add_reader(self.udp, self._read)
        return self

    def stop(self, counter=None):
        if self.udp.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(self.udp)
            self.udp.close()
            self._on_end(counter)

    def _read(self):
        datagram, peer = self.udp.recvfrom(4096)
        if peer not in self._sessions:
            self.attempts += 1
            self._sessions[peer] = _Session(self.code)
        session, replies, has_failed = self._sessions[peer], [], False
        for record in session.layer.read(datagram):
            if record.body in session.answered:  # Nothing is lost here, so the answer is on its way.
                return
            session.answered.add(record.body)
            if record.content == Content.ALERT and record.epoch:
                self.stop("epskcSecureSessionSuccess")
            elif record.content == Content.APPLICATION_DATA:
                replies = [Record(Content.APPLICATION_DATA, 1, self._respond(record.body))]
            elif record.content == Content.HANDSHAKE and record.epoch:
                replies, has_failed = session.finished(record.body), False
            elif record.content == Content.HANDSHAKE and record.body[0] == Handshake.CLIENT_HELLO:
                replies = session.hello(record.body)
            elif record.content == Content.HANDSHAKE:
                session.key_exchange(record.body)
                has_failed = True  # Unless a Finished follows that can be read.
        if has_failed:
            replies = [Record(Content.ALERT, 0, bytes([2, 20]))]
        if replies:
            self.udp.sendto(session.layer.write(*replies), peer)
        if has_failed and self.attempts == _ATTEMPTS:
            self.stop("epskcMaxAttemptDeactivation")

    def _respond(self, data):
        request = coap.Message.from_wire(data)
        if (request.code, request.path) == (coap.Code.POST, "c/ag") and self.dataset:
            return request.acknowledge(payload=bytes.fromhex(self.dataset)).to_wire()
        return request.acknowledge(coap.Code.NOT_FOUND).to_wire()


def udp_socket(port=0, address="::"):
    udp = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind((address, port))
    return udp


class SharingAgent(Agent):
    """The stand-in agent with its one-time codes. It advertises none."""

    hub = None

    async def _start(self):
        self.key_state, self.counters = "Stopped", Counter()
        await super()._start()

    def _kill(self):
        if self.hub:
            self.hub.stop()
        super()._kill()

    def _execute(self, command):
        if command == "ba counters":
            return [f"{name}: {self.counters[name]}" for name in _COUNTERS]
        if not command.startswith(_KEY):
            return super()._execute(command)
        match re.sub(f"^{_KEY}", "", command).split():
            case []:
                return [self.key_state]
            case ["port"]:
                return [str(self.hub.port)]
            case ["start", *_] if self.key_state != "Stopped":
                raise Refusal("InvalidState")
            case ["start", code, milliseconds, port]:
                udp = self.host.call(udp_socket, int(port))
                self.hub = Hub(udp, code, self.dataset.to_wire().hex(), self._ended).start()
                loop = asyncio.get_running_loop()
                loop.call_later(int(milliseconds) / 1000, self.hub.stop, "epskcTimeoutDeactivation")
                self.key_state = "Started"
                self.counters["epskcActivation"] += 1
            case ["stop" | "disable" as word]:
                if self.hub:
                    self.hub.stop()
                if word == "disable":
                    self.key_state = "Disabled"
            case ["enable"] if self.key_state == "Disabled":
                self.key_state = "Stopped"
        return []

    def _ended(self, counter):
        self.key_state = "Stopped"
        self.counters[counter] += 1
