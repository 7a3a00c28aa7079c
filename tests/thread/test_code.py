"""One-time codes: as people type them, and from finding their router to having its dataset."""

import asyncio
import contextlib

import pytest

from otbr_srpl.thread import _code
from otbr_srpl.thread._sharers import MEMORY, Sharer, Sharers
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.joiner import _by_code, _retrieval
from otbr_srpl.thread.joiner._retrieval import RetrievalError, Setback
from otbr_srpl.thread.link import LinkError
from tests.thread import sharing
from tests.thread.otbr.transcript import DATASET
from tests.thread.sharing import CODE, OTHER_CODE, THIRD_CODE, Hub

HOME = Dataset.from_text(DATASET)


@pytest.mark.parametrize(
    "text",
    [
        "085907685",
        " 085 907 685\r\n",
        "085-907-685",
        "0859-07685",
        "085 - 907 - 685",
        "0 8 5 9 0 7 6 8 5",
        "085.907.685",
        "085\n907\n685",
        "085\t907\t685",
        "\ufeff085\u00a0907\u202f685",
        "\u202a085\u2011907\u2013685\u202c",
        "085\u200b907\u2212685",
        "０８５\u3000９０７\u3000６８５",
        "٠٨٥٩٠٧٦٨٥",
        "“085 907 685”",
        "Your code is 085 907 685. It lasts 10 minutes.",
        "Code: 085 907 685\n\n  sudo otbr-srpl join --code 085907685\nfor 5m, on UDP port 49155.",
    ],
)
def test_a_code_is_read_as_people_give_it(text):
    assert _code.read(text) == "085907685"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "empty"),
        ("85907685", "8 digits"),
        ("0859076855", "10 digits"),
        ("085907686", "check digit"),
        ("O85907685", "no code"),
        ("3497-011-2332", "Matter device"),
        ("MT:Y.K9042C00KA0648G00", "Matter device"),
        (DATASET, "--dataset"),
        (f"{CODE}\n{OTHER_CODE}", "2 different codes"),
    ],
)
def test_what_is_no_code_is_named_and_not_quoted(text, cause):
    with pytest.raises(LinkError, match=cause) as caught:
        _code.read(text)
    assert "5907" not in str(caught.value)


@pytest.mark.parametrize("code", [CODE, OTHER_CODE, THIRD_CODE])
def test_openthreads_codes_pass_and_no_slip_of_one_does(code):
    assert _code.read(code) == code
    slips = {code[:at] + digit + code[at + 1 :] for at in range(9) for digit in "0123456789"}
    slips |= {code[:at] + code[at + 1] + code[at] + code[at + 2 :] for at in range(8)}
    for slip in slips - {code}:
        with pytest.raises(LinkError, match="check digit"):
            _code.read(slip)


def test_new_codes_are_sound_and_differ():
    codes = [_code.generate() for _ in range(300)]
    assert [_code.read(code) for code in codes] == codes
    assert len(set(codes)) > 290 and any(code.startswith("0") for code in codes)


def replay(code, datagrams):
    retrieval = sharing.seeded_retrieval(code)
    sent = retrieval.expire(0)
    for datagram in datagrams:
        sent += retrieval.receive(datagram, 0)
    return retrieval, sent


@pytest.mark.parametrize("repeat", [1, 2], ids=["once", "every datagram twice"])
def test_the_recorded_agent_gives_its_dataset(repeat):
    retrieval, sent = replay(CODE, [each for each in sharing.received(CODE) for _ in range(repeat)])
    lines = sharing.recorded()["attempts"][CODE]
    assert [f"tx {datagram.hex()}" for datagram in sent] == [line for line in lines if line.startswith("tx")]
    assert retrieval.dataset == HOME


def test_the_recorded_refusal_is_a_wrong_code():
    with pytest.raises(RetrievalError, match="WRONG_CODE"):
        replay(OTHER_CODE, sharing.received(OTHER_CODE))


def test_silence_is_named_by_how_far_the_exchange_came():
    datagrams, setbacks = sharing.received(CODE), []
    for count in range(len(datagrams)):
        retrieval, _ = replay(CODE, datagrams[:count])
        with pytest.raises(RetrievalError) as caught:
            for _ in range(3):
                retrieval.expire(retrieval.deadline)
        setbacks.append(caught.value.setback)
    stages = [Setback.SILENT, Setback.BROKEN_OFF, Setback.NO_VERDICT, Setback.WITHHELD]
    assert list(dict.fromkeys(setbacks)) == stages


class Lan:
    """Hubs on loopback, and what mDNS would say of them."""

    def __init__(self):
        self.sharers = Sharers(search=lambda: None)
        self.hubs = []

    def hub(self, name, code, dataset=DATASET, addresses=("127.0.0.1",), is_own=False):
        self.hubs.append(hub := Hub(sharing.udp_socket(address="127.0.0.1"), code, dataset).start())
        self.advertise(*self.sharers.present, Sharer(name, hub.port, addresses, is_own))
        return hub

    def advertise(self, *sharers, ago=0):
        self.sharers.update(sharers, asyncio.get_running_loop().time() - ago)

    async def fetch(self, code=CODE, chosen=None):
        return await _by_code.fetch(code, self.sharers, chosen, lambda line: None)

    async def refusal(self, code=CODE, chosen=None):
        with pytest.raises(LinkError) as caught:
            await self.fetch(code, chosen)
        assert code not in str(caught.value)
        return str(caught.value)


@pytest.fixture
def on_a_lan(monkeypatch):
    monkeypatch.setattr(_by_code, "SEARCH_TIME", 0.1)

    def run(story):
        async def told():
            with contextlib.ExitStack() as stack:
                stack.callback(lambda: [hub.stop() for hub in lan.hubs])
                await story(lan := Lan())

        asyncio.run(told())

    return run


def test_each_router_is_tried_once_and_none_after_the_right_one(on_a_lan):
    async def story(lan):
        own = lan.hub("this host", OTHER_CODE, is_own=True)
        first = lan.hub("first", OTHER_CODE, addresses=("127.0.0.1", "::ffff:127.0.0.1"))
        lan.advertise(*lan.sharers.present, Sharer("first (2)", first.port, ("127.0.0.1",)))
        right, last = lan.hub("right", CODE), lan.hub("last", OTHER_CODE)
        assert await lan.fetch() == HOME
        assert [hub.attempts for hub in (own, first, right, last)] == [0, 1, 1, 0]

    on_a_lan(story)


def test_a_chosen_router_is_the_only_one_tried(on_a_lan):
    async def story(lan):
        other, hall = lan.hub("Neighbour", OTHER_CODE), lan.hub("Hall hub", CODE)
        assert 'there is "Neighbour", "Hall hub"' in await lan.refusal(chosen="attic")
        assert 'the code is wrong: "Hall hub" has' in await lan.refusal(THIRD_CODE, chosen="hall")
        lan.sharers = Sharers(search=None)
        assert "mDNS is off" in await lan.refusal()
        assert await lan.fetch(chosen=f"127.0.0.1:{hall.port}") == HOME
        assert (other.attempts, hall.attempts) == (0, 2)

    on_a_lan(story)


def test_a_router_that_appears_during_the_search_is_found(on_a_lan, monkeypatch):
    monkeypatch.setattr(_by_code, "SEARCH_TIME", 60)

    async def story(lan):
        lan.hub("Neighbour", OTHER_CODE)
        asyncio.get_running_loop().call_later(0.3, lan.hub, "late", CODE, DATASET, ("::1", "127.0.0.1"))
        assert await lan.fetch() == HOME

    on_a_lan(story)


def test_no_router_an_expired_code_and_a_wrong_one_are_told_apart(on_a_lan):
    async def story(lan):
        assert "no border router on this LAN is in sharing mode" in await lan.refusal()
        hub = lan.hub("Hall", OTHER_CODE)
        assert 'the code is wrong: "Hall" has another one;' in await lan.refusal()
        hub.stop()
        assert 'the code has expired, or has been used: "Hall" shares no more' in await lan.refusal()
        hall = lan.sharers.present
        lan.advertise(ago=120)
        assert 'has expired, or has been used: "Hall" stopped sharing 2m' in await lan.refusal()
        lan.hub("Neighbour", OTHER_CODE)
        assert 'unless it is from "Hall"' in await lan.refusal()
        lan.advertise(*hall, ago=MEMORY)
        lan.advertise(ago=MEMORY)
        assert "no border router" in await lan.refusal()

    on_a_lan(story)


def test_a_router_that_is_silent_or_withholds_is_named(on_a_lan, monkeypatch):
    async def story(lan):
        lan.hub("Miser", CODE, dataset=None)
        spared = lan.hub("Spared", OTHER_CODE)
        assert '"Miser" took the code, but gave no dataset' in await lan.refusal()
        assert spared.attempts == 0
        monkeypatch.setattr(_retrieval, "HELLO_WAITS", (0.05,))
        with sharing.udp_socket(address="127.0.0.1") as deaf:
            lan.advertise(Sharer("Deaf", port := deaf.getsockname()[1], ("127.0.0.1",)))
            assert f"does not answer on UDP port {port}; open that port" in await lan.refusal()

    on_a_lan(story)
