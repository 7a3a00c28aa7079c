"""The policy beside stock registrars, and beside a partner whose service has stalled."""

import asyncio
from dataclasses import replace
from ipaddress import IPv6Network

import pytest

from otbr_srpl.replication.peers import Peer
from otbr_srpl.service._stalled import RESTART_TIME, StalledPartners, Suspicion
from otbr_srpl.thread.netdata import Route
from otbr_srpl.thread.policy import PARTNER_MEMORY, Offer
from otbr_srpl.thread.registrars import anycast_entry, preferred_entry, unicast_entry
from tests.thread.test_policy import LOCATOR, PREFIX, RLOC, THEM, US, Scene

OURS = (anycast_entry(7),)
HUBS = unicast_entry(PREFIX[5], 53535)


class Home(Scene):
    """A stock hub publishes its entry while there is no anycast entry, and withdraws it for one."""

    def __init__(self, **options):
        super().__init__(**options)
        self.offer = Offer(7, others="heard")
        self.hub = "serving"  # Or dead, absent, or routing without a registrar.
        self.moves = 0

    @property
    def data(self):
        routes = () if self.hub == "absent" else (Route(IPv6Network("fc00::/7"), THEM, 0, False),)
        return replace(super().data, routes=routes)

    def run(self, seconds=3):
        for _ in range(seconds):
            before = self.listed.get(US, ())
            if self.hub != "dead":
                self.listed[THEM] = [HUBS] if self.hub == "serving" and not before else []
            self.moves += super().run(1) != before
        return self.listed[US]

    def hear(self, others):
        self.offer = replace(self.offer, others=others)


@pytest.mark.parametrize("others", ["heard", "unknown"])
def test_a_lone_router_leaves_the_devices_to_the_hub(others):
    home = Home()
    home.hear(others)
    assert home.run(1000) == () and home.moves == 0
    status = home.status
    assert (status["standing_by"], status["deferring"], status["problem"]) == (True, True, None)


@pytest.mark.parametrize("settings", [{"registrar": "always"}, {"outbid": True}])
def test_a_setting_has_it_take_them(settings):
    home = Home(**settings)
    assert home.run(1000) == OURS and home.moves == 1


def test_with_a_partner_it_takes_them_and_keeps_them_through_the_partners_reboot():
    home = Home()
    home.offer = replace(home.offer, has_partner=True)
    assert home.run() == OURS
    home.offer = replace(home.offer, has_partner=False)
    assert home.run(int(PARTNER_MEMORY) - 1) == OURS
    assert home.run(30) == () and home.moves == 2


def test_a_hub_that_comes_later_gets_them():
    home = Home()
    home.hub = "absent"
    assert home.run() == OURS
    home.hub = "serving"
    assert home.run(9) == OURS
    assert home.run(1000) == () and home.moves == 2


def test_it_serves_when_the_hub_is_gone_and_gives_way_when_that_returns():
    home = Home()
    home.run(1000)
    home.hub = "dead"
    home.hear("silent")
    assert home.run() == OURS
    home.hear("heard")  # Its `_meshcop._udp` service is still cached.
    assert home.run(150) == OURS and home.moves == 1
    home.hub = "serving"
    assert home.run(30) == () and home.moves == 2


def test_a_hub_that_leaves_network_data_is_replaced_at_once():
    home = Home()
    home.run()
    home.hub = "absent"
    assert home.run(1) == OURS


def test_a_border_router_without_a_registrar_is_tried_ever_more_rarely():
    home = Home()
    home.hub = "routing"
    assert home.run(19) == () and home.run(3) == OURS
    assert home.run(20000) == OURS and home.moves == 7


def test_a_hub_that_the_lan_cannot_hear_is_not_tried():
    home = Home()
    home.hear("silent")
    home.run()
    home.hear("unknown")
    assert home.run(1000) == OURS and home.moves == 1


@pytest.mark.parametrize("holds_dns_port", [False, True])
@pytest.mark.parametrize("was_running", [False, True])
def test_a_stalled_partners_entries_are_outranked_until_it_is_back(holds_dns_port, was_running):
    scene = Scene(holds_dns_port)
    scene.listed[THEM] = [anycast_entry(7), preferred_entry(LOCATOR, 61007)]
    partners = Offer(7, frozenset({THEM}), names=((THEM, "pi-attic"),))
    if was_running:
        scene.offer = partners
        scene.run()
    scene.offer = Offer(7, names=partners.names, stalled_rloc16s=frozenset({THEM}))
    assert scene.run(10) == (*OURS, preferred_entry(RLOC, 61007, 1), preferred_entry(RLOC, 61007, 2))
    assert (scene.status["clients_pick"], scene.status["stalled"]) == ("us", ["pi-attic"])
    scene.offer = partners
    assert scene.run() == (*OURS, preferred_entry(LOCATOR, 61007))[: 1 + holds_dns_port]


def test_another_vendor_with_a_stalled_partners_rloc16_is_not_outbid():
    scene = Scene()
    scene.listed[THEM] = [anycast_entry(9)]
    scene.offer = Offer(7, stalled_rloc16s=frozenset({THEM}))
    assert scene.run(60) == ()


@pytest.mark.parametrize(
    ("signs", "is_stalled"),
    [
        (["mute"], True),
        (["refused"] * 3, True),
        (["refused", "mute", "mute"], True),
        (["mute", "unreachable"], True),  # Its kernel's queue of connections is full.
        (["refused", "mute"], False),
        (["refused", "alive", "refused"], False),
        (["unreachable"] * 9, False),
        (["mute", "alive"], False),
    ],
)
def test_when_a_partner_counts_as_stalled(signs, is_stalled):
    suspicion = Suspicion()
    for number, sign in enumerate(signs):
        suspicion.note(sign, number * RESTART_TIME / 2)
    assert suspicion.is_stalled == is_stalled


def test_a_partner_stays_stalled_for_as_long_as_its_entry_stands(monkeypatch):
    async def mute(endpoints):
        return "mute"

    async def story():
        changed = asyncio.Event()
        stalled, peer = StalledPartners(changed.set), Peer("pi-attic", False, True, 2, THEM, ())
        stalled.set_absent({THEM}, [peer])
        await changed.wait()
        stalled.set_absent({THEM}, [])  # Its advertisement has expired.
        assert stalled.peers == [peer]
        stalled.set_absent(set(), [peer])
        assert stalled.peers == []

    monkeypatch.setattr("otbr_srpl.service._stalled._look", mute)
    asyncio.run(story())
