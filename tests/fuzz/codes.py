"""Targets for joining by a one-time code, and for what otbr-agent prints of its codes and pings."""

import copy
import functools
import re

from otbr_srpl.thread import _code
from otbr_srpl.thread.otbr._ping import parse_history
from otbr_srpl.thread.otbr._sharing import Counters
from otbr_srpl.thread.packet import coap
from tests.fuzz.keyboard import as_typed
from tests.fuzz.target import join, recorded, split
from tests.thread import sharing
from tests.thread.otbr.transcript import DATASET


def typed(data):
    code = _code.read(as_typed(data))
    assert re.fullmatch("[0-9]{9}", code) and _code.read(code) == code


def typed_codes():
    texts = [
        "966903315",
        "966-903-315\r\n",
        "Code: 085 907 685.",
        "８１３\u00a0９７８\u2011０６５",
        "3497-011-2332",
    ]
    return [text.encode() for text in texts]


def retrieval(data):
    client = sharing.seeded_retrieval(sharing.CODE)
    client.expire(0)
    for part in split(data):
        client.receive(part, 0)


def attempts():
    return [join(sharing.received(code)) for code in (sharing.CODE, sharing.OTHER_CODE)]


@functools.cache
def _connected():
    client = sharing.seeded_retrieval(sharing.CODE)
    for datagram in sharing.received(sharing.CODE)[:-1]:
        client.receive(datagram, 0)
    return client


def response(data):
    """What a router that knows the code may send inside the session."""
    client = copy.copy(_connected())
    client._responded(data)
    if client.dataset:
        repr(client.dataset)


def responses():
    request = _connected()._request
    payload = bytes.fromhex(DATASET)
    separate = coap.Message(coap.Type.CONFIRMABLE, coap.Code.CONTENT, 7, request.token, payload=payload)
    return [request.acknowledge(payload=payload).to_wire(), separate.to_wire()]


def agent_output(data):
    lines = data.decode(errors="replace").split("\r\n")
    assert all(packet.age >= 0 for packet in parse_history(lines))
    Counters.from_lines(lines)


def agent_outputs():
    history = recorded("otbr-agent-ping")["conversation"][0][1].replace("<address>", "fd00:db80::1")
    ages = "00:00:00.005", "1 day 01:02:03.004", "more than 49 days"
    counters = next(lines for asked, lines in sharing.recorded()["conversation"] if asked == "ba counters")
    return [*(history.replace("<age>", age).encode() for age in ages), "\r\n".join(counters).encode()]
