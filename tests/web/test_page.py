"""The status page in Chromium, on what two real partners say of a home of 100 nodes."""

import copy
import time

import pytest

from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import Rcode
from tests.lab.chromium import Chromium
from tests.lab.device import Device
from tests.lab.network import Network
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.web.house import House
from tests.web.site import URL, Site, answers_of

LONG = "W" * 63
ROOMS = (
    "Hall Kitchen Lounge Study Landing Garage Porch Pantry Dining Bedroom Bathroom Nursery Guest Attic Shed"
)
THINGS = "door", "window", "motion", "smoke", "valve", "button"
ENTER, ESCAPE = "\ue007", "\ue00c"


def furnish(house):
    rooms = ROOMS.split()
    for number, room in enumerate(rooms):
        above = [] if number < 5 else [f"{rooms[number - 5]} bulb"]
        house.add_router(f"{room} bulb", *above, rssi=-84 if number % 4 == 3 else -55 - number)
    for number in range(81):
        room = rooms[number % len(rooms)]
        house.add_child(f"{room} {THINGS[number // len(rooms)]}", f"{room} bulb", rssi=-50 - number // 2)
    house.add_child(LONG)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The answers when all is well, and then with an empty battery and a refused device."""
    folder = tmp_path_factory.mktemp("page")
    with Network(folder) as network, Mesh(folder) as mesh:
        house = House(network, mesh)
        furnish(house)
        house.devices["Hall door"].services.append(ServiceRequest("Door 1.0", "_hap._udp", 80, ["c#=7"]))
        router, partner = house.start("pi1"), house.start("pi2")
        router.wait_routine(partners=1)
        house.register(router)
        eventually(lambda: [len(each.ask("mesh")["nodes"]) for each in (partner, router)] == [100, 100])
        partner_name = partner.status()["replication"]["name"]
        well = answers_of(router)
        house.drop("Hall smoke")
        eventually(lambda: [each.ask("mesh")["absent"] for each in (partner, router)][-1], 120)
        Device(house.devices["Hall door"].name).register(router, expect=Rcode.YXDOMAIN)
        yield {"well": well, "troubled": answers_of(router), "partner": partner_name, "network": network}


@pytest.fixture(scope="module")
def browser(recorded):
    host = recorded["network"].host("phone")
    with Site(host) as site, Chromium(host) as page:
        yield site, page


@pytest.fixture
def visit(recorded, browser):
    site, page = browser

    def visit(state="troubled", fragment="", change=lambda answers: None):
        site.answers = copy.deepcopy(recorded[state])
        change(site.answers)
        page.open("about:blank")
        page.resize(1280, 900)
        page.open(URL + fragment)
        eventually(lambda: page.texts("#verdict") != ["loading"])
        return page

    yield visit
    assert [line for line in page.console() if "502" not in line] == []


def refresh(page):
    page.run("document.dispatchEvent(new Event('visibilitychange'))")


def bottom(page, selector):
    return page.run(f"return document.querySelector('{selector}').getBoundingClientRect().bottom")


def test_an_all_green_home(visit):
    def with_a_set_clock(answers):  # These two tell of the machine that runs the test.
        findings = answers["doctor"]["findings"]
        findings[:] = [each for each in findings if each["check"] not in ("clock", "multicast")]

    page = visit("well", change=with_a_set_clock)
    assert page.texts("#verdict") == ["all is well"]
    assert page.run("return document.querySelector('#attention').hidden")
    assert len(page.texts("#map .card")) + len(page.texts("#map .chip")) == 100
    assert "synchronised" in page.texts("#picture .link.ok")
    behind_the_hall = page.texts("#map li:has(> .card .title a[href$='DE71CE0000000002']) .title bdi")
    assert behind_the_hall == ["Hall bulb", "Garage bulb", "Bathroom bulb"]


def test_all_that_is_wrong_is_on_the_first_screen_with_its_remedy(visit):
    def with_a_warning(answers):
        answers["doctor"]["findings"].append({"check": "x", "level": "warn", "detail": "d", "remedy": "r"})

    page = visit(change=with_a_warning)
    assert page.texts("#verdict")[0].startswith("1 device missing, 1 device refused, ")
    assert "warning" in page.texts("#verdict")[0]
    assert "check its battery" in page.texts("#attention tr")[0]
    assert "Hall door: YXDOMAIN" in page.texts("#attention tr")[-1]
    assert bottom(page, "#attention") < 900
    assert page.texts("#map .chip.absent bdi") == ["Hall smoke"]
    text = page.run("return document.body.innerText")
    assert "`" not in text and "\\" not in text
    assert "No lane for " in page.texts("#lanes .more")[0]


@pytest.mark.parametrize("width", [360, 840, 1000, 1100, 1280])
def test_nothing_is_wider_than_the_screen(visit, width):
    page = visit(fragment="#device=DE71CE0000000062")
    page.resize(width, 800)
    assert page.texts("#device h2") == [LONG]
    assert page.run("return document.documentElement.scrollWidth") <= width
    nodes = "[...document.querySelectorAll('#devices .badge, .card, .chip')]"
    assert max(page.run(f"return {nodes}.map((node) => node.getBoundingClientRect().right)")) <= width


def test_a_device_opens_by_keyboard_and_every_view_has_a_url(visit):
    page = visit(fragment="#q=hall+door&span=3600")
    assert page.texts("#devices b") == ["Hall door"]
    assert page.texts("#map .chip:not(.dim) bdi") == ["Hall door"]
    page.press("#map .chip:not(.dim)", ENTER)
    eventually(lambda: page.texts("#device h2") == ["Hall door"])
    assert page.run("return document.activeElement.id") == "device"
    (story,) = page.texts("#device")
    for fact in ("Door 1.0._hap._udp", "c#=7", "fd11:22::10", "Hall bulb quality 3", "registered"):
        assert fact in story
    assert page.run("return location.hash") == "#q=hall+door&span=3600&device=DE71CE0000000011"
    page.press("#device", ESCAPE)
    eventually(lambda: page.run("return document.activeElement.textContent") == "Hall door")
    page.type("#search", "1")
    assert page.texts("#devices b") == ["Hall bulb"]
    assert page.run("return location.hash") == "#q=1&span=3600"


def test_a_refresh_keeps_the_selection_and_a_lost_service_the_times(visit, browser):
    site, _ = browser
    page = visit()
    page.run(
        "getSelection().selectAllChildren(document.querySelector('#devices tr:nth-child(3) td:nth-child(2)'))"
    )
    selected = page.run("return getSelection().toString()")
    for host in site.answers["hosts"]:
        host["age"] = 600
    site.answers["hosts"][-1]["presence"] = "overdue"  # Which moves it to the top.
    refresh(page)
    eventually(lambda: page.texts("#devices .badge")[:2].count("overdue"))
    assert page.run("return getSelection().toString()") == selected != ""

    times = page.texts("#events td:first-child")
    site.answers = None
    refresh(page)
    eventually(lambda: page.texts("#verdict") == ["the service does not answer"])
    time.sleep(1.1)
    page.run("document.querySelector('#span').dispatchEvent(new Event('change'))")
    assert page.texts("#events td:first-child") == times


def test_a_failover(visit, recorded):
    def with_a_dead_partner(answers):
        status, partner = answers["status"], recorded["partner"]
        status["replication"]["partners"][0]["state"] = "disconnected"
        dead = {"name": partner, "verdict": "dead", "state": None, "draining": False}
        status["failover"] |= {
            "state": "ready",
            "carriers": [status["replication"]["name"]],
            "partners": [dead],
        }

    page = visit("well", change=with_a_dead_partner)
    assert "carries the traffic" in page.texts("#picture .self")[0]
    assert page.texts("#picture .link.fail") == ["not on the mesh", "not connected"]
