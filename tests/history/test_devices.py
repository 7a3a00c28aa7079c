"""Devices' lives over days of virtual time: what is recorded, and what stays in view."""

import time

import pytest

from otbr_srpl.cli import device_reports
from otbr_srpl.history.aliases import Aliases, tidied
from otbr_srpl.history.history import History
from otbr_srpl.mdns.report import host_off
from otbr_srpl.reports.devices import DeviceReports
from otbr_srpl.reports.lookup import NotFoundError
from otbr_srpl.system.matter import MatterNode
from otbr_srpl.wire.name import LOCAL
from tests.lab.device import Device, matter_service
from tests.srp.bench import Bench, name

HOUR, DAY = 3600, 86400


class Shared(dict):
    def set(self, key, value):
        self[key] = value

    def items(self, prefix):
        return {key: value for key, value in super().items() if value and key.startswith(prefix)}


class Home(Bench):
    def start(self, folder, awaits_partners=False):
        self.history = History(folder, self.registry, awaits_partners)
        self.history._arm = lambda: None  # `wait` stands in for the timer.
        self.aliases = Aliases(Shared())
        replication = {"partners": [], "pending": [], "conflict": None}
        self.reports = DeviceReports(
            self.registry,
            self.history,
            self.aliases,
            {},
            lambda _: host_off(),
            lambda _: replication,
            lambda: LOCAL,
        )

    def wait(self, seconds):
        end = self.now + seconds
        while self.now < end:
            due = min(end, self.registry.next_expiry() or end, self.history.devices.next_check)
            self.advance(max(0, due - self.now))
            self.history.devices.check(self.now)

    def learn(self, partner, host):
        (claim,) = partner.registry.claims_to(name(host))
        entries = tuple(entry._replace(replicated=True) for entry in claim.entries)
        self.registry.merge(claim._replace(entries=entries), self.now)

    async def device(self, text):
        return (await self.reports.look_up(text)).the_one()

    async def told(self, text):
        return [(event["kind"], event["detail"]) for event in self.reports.events(await self.device(text))]

    async def listed(self):
        return [(host["name"], host["presence"]) for host in await self.reports.hosts(everything=True)]


@pytest.fixture
async def home(tmp_path, monkeypatch):
    home = Home()
    clock = type("Clock", (), {"monotonic": lambda: home.now, "time": lambda: 1.8e9 + home.now})
    monkeypatch.setattr("otbr_srpl.history.history.time", clock)
    monkeypatch.setattr("otbr_srpl.reports.devices.time", clock)
    home.now = time.monotonic()
    home.start(tmp_path)
    return home


async def test_a_night_of_the_kitchen_lamp(home):
    lamp = Device("lamp", services=[matter_service(42)])
    home.accept(lamp.update())
    home.wait(2 * HOUR - 106)  # The latest that OpenThread renews.
    home.accept(lamp.update())
    home.wait(2 * HOUR - 30)
    assert await home.listed() == [("lamp", "overdue")]
    home.accept(lamp.update())
    home.accept(lamp.update(addresses=["fd11:22::2"]))
    home.wait(5 * HOUR)
    home.accept(lamp.update())
    home.accept(lamp.removal())
    instance = "node 42 in fabric 2906C908D115D362"
    back = "its address was fd11:22::2; back after 3h 1m of silence"
    assert await home.told("42") == [
        ("registered", f"fd11:22::1; {instance}; from fd00::1 (udp)"),
        ("overdue", "missed its renewal; last heard 1h 59m earlier"),
        ("renewed", "late by 31s; from fd00::1 (udp)"),
        ("changed", "address fd11:22::2, was fd11:22::1; from fd00::1 (udp)"),
        ("overdue", "missed its renewal; last heard 1h 59m earlier"),
        ("expired", "its lease ended; last heard 2h earlier"),
        (
            "registered",
            f"fd11:22::1; {instance}; {back}; from fd00::1 (udp)",
        ),
        ("removed", "the device removed itself"),
    ]
    assert home.reports.events(since=4 * HOUR)[0]["kind"] == "overdue"
    assert len(home.reports.events(since=HOUR)) == len(home.reports.events(last=2)) == 2


async def test_a_device_that_is_gone_stays_in_view_and_first(home):
    steady, lamp = Device("a"), Device("lamp", ["fd11:22::9"], [matter_service(42)])
    home.accept(lamp.update())
    for days, state in ((1, "held"), (20, "gone")):
        home.wait(days * DAY)
        home.accept(steady.update())
        assert await home.listed() == [("lamp", "gone"), ("a", "present")]
        for text in ("42", "fd11:22::9"):
            assert home.reports.story(await home.device(text))["state"] == state
    row = list(device_reports.hosts(await home.reports.hosts(everything=True)))[1]
    assert "was fd11:22::9  was node 42" in row and "GONE, last heard 21d ago" in row
    home.wait(10 * DAY)
    assert await home.listed() == [("a", "gone")]
    with pytest.raises(NotFoundError, match="its lease ended, and it was last heard 31d ago"):
        home.reports.story(await home.device("42"))


async def test_a_lease_that_ended_while_the_service_was_stopped(home, tmp_path):
    home.accept(Device("lamp").update())
    await home.history.flush()
    home.registry._listeners.clear()
    home.advance(5 * HOUR)
    for _ in range(2):
        home.start(tmp_path)
        await home.history.flush()
        assert [(event["kind"], event["age"]) for event in home.reports.events()] == [
            ("registered", 5 * HOUR),
            ("expired", 3 * HOUR),
        ]


@pytest.mark.parametrize("says_goodbye", [False, True])
async def test_a_node_keeps_its_alias_and_its_past_under_a_new_host_name(home, says_goodbye):
    old = Device("old", services=[matter_service(42)])
    home.accept(old.update())
    home.aliases.give("old", (await home.device("old")).nodes, "Kitchen lamp")
    if says_goodbye:
        home.accept(old.removal(key_lease=0))
    new = Device("new", services=[matter_service(42)], key=old.key)
    for _ in range(3):
        home.accept(new.update())
        assert (await home.device("kitchen lamp")).name == (await home.device("42")).name == "new"
        assert home.reports.directory().missing() == set()
        home.wait(HOUR)
    events = home.reports.events(await home.device("Kitchen lamp"))
    assert {(event["host"], event["alias"]) for event in events} == {
        ("old", "Kitchen lamp"),
        ("new", "Kitchen lamp"),
    }
    assert {"overdue", "expired"}.isdisjoint(event["kind"] for event in events)
    home.aliases.give("new", (await home.device("new")).nodes, None)
    assert (await home.device("old")).alias is None


async def test_a_forgotten_host_is_said_to_be_forgotten(home):
    home.accept(Device.matter(42).update())
    home.registry.forget(name(Device.matter(42).name), home.now)
    assert await home.listed() == []
    with pytest.raises(NotFoundError, match="no longer registered: it was forgotten"):
        home.reports.story(await home.device("0x2A"))
    home.accept(Device("reset", services=[matter_service(42)]).update())
    assert (await home.device("0x2A")).name == "reset"


def test_an_alias_follows_a_device_into_a_new_fabric():
    aliases, first, second = Aliases(Shared()), MatterNode(1, 42), MatterNode(2, 7)
    aliases.give("a", [first], "Lamp")
    aliases.spread("a", [first, second])
    assert aliases.get("b", [second]) == "Lamp"
    assert aliases.get("c", [MatterNode(2, 42)]) is None


def test_aliases_are_tidy_and_bounded():
    assert tidied("\ufeff Ku\u0308che\t lamp\r\n") == "Küche lamp"
    for text in ("x" * 65, "a\x1b[2J", "\udcff"):
        with pytest.raises(ValueError, match="an alias"):
            tidied(text)
    shared = Shared({"alias/node/" + str(MatterNode(1, 1)): b"\xff"})
    assert Aliases(shared).get("a", [MatterNode(1, 1)]) is None
    shared.update({f"alias/host/{n}": b"x" for n in range(1499)})
    with pytest.raises(ValueError, match="no room"):
        Aliases(shared).give("one more", [], "Lamp")


async def test_a_change_of_a_service_says_what_changed(home):
    lamp = Device("lamp", services=[matter_service(42)])
    home.accept(lamp.update())
    home.accept(lamp.update(services=[matter_service(42, txt=["SII=800"])._replace(port=5541)]))
    _, detail = (await home.told("lamp"))[-1]
    assert detail.startswith("changed the port, TXT of node 42 in fabric 2906C908D115D362;")


async def test_a_router_that_was_off_blames_no_device_that_renewed_at_its_partner(home, tmp_path):
    partner, lamp, dead = Bench(), Device("lamp"), Device("dead", ["fd11:22::2"])
    for device in (lamp, dead):
        home.accept(device.update())
    await home.history.flush()
    home.registry._listeners.clear()
    home.advance(5 * HOUR)
    partner.now = home.now - HOUR
    partner.accept(lamp.update())

    home.start(tmp_path, awaits_partners=True)
    home.wait(5)
    home.learn(partner, "lamp")
    assert [kind for kind, _ in await home.told("dead")] == ["registered"]
    home.history.partners_heard()
    assert [kind for kind, _ in await home.told("lamp")] == ["registered"]
    assert [kind for kind, _ in await home.told("dead")] == ["registered", "expired"]
    assert await home.listed() == [("dead", "gone"), ("lamp", "present")]


async def test_a_partners_old_news_is_no_proof_of_silence(home):
    partner, lamp = Bench(), Device("lamp")
    home.accept(lamp.update())
    home.wait(5 * HOUR)
    partner.now = home.now - HOUR
    partner.accept(lamp.update())
    home.learn(partner, "lamp")
    kind, detail = (await home.told("lamp"))[-1]
    assert kind == "registered" and "silence" not in detail
