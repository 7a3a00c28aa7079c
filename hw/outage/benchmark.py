"""The benchmark's runs. Its name keeps it out of `pytest hw`: name this file to run it."""

import json
import re

import pytest

from hw.outage.events import HUB_STORIES, STORIES, Recorder
from hw.outage.home import HUB_HOMES, SETUPS, Home

pytestmark = pytest.mark.timeout(1800)

HOUR = 3600

_LOSS = """table bridge lossy {
    chain forward { type filter hook forward priority 0; numgen random mod 100 < 1 counter drop; }
}"""


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("story", STORIES)
def test_outage(bench, save, story, setup, run):
    if story == "drain" and setup != "defaults":
        pytest.skip("stock routers have no drain, and take_leadership does not change it")
    if story == "split" and not bench.simulated:
        pytest.skip("needs the simulation's switch")
    home = Home(bench, setup)
    STORIES[story](Recorder(home, setup, save))


@pytest.mark.parametrize(
    ("story", "setup"),
    [(story, setup) for story in HUB_STORIES for setup in HUB_HOMES if setup != "lone_hub"]
    + [("hub_restarts", "lone_hub")],
)
def test_beside_a_hub(bench, save, story, setup, run):
    home = Home(bench, HUB_HOMES[setup], added_later=True)
    HUB_STORIES[story](Recorder(home, setup, save))


@pytest.mark.parametrize("setup", SETUPS)
def test_large_home(bench, save, setup):
    """Three routers and 30 devices. The leader dies, and then a second router."""
    home = Home(bench, setup, routers=3, mesh_routers=9, children=18)
    recorder, first = Recorder(home, setup, save), home.leader
    recorder.cut("30 devices: the leader loses power", first)
    survivors = [router for router in home.routers if router is not first]
    carriers = [router for router in survivors if not home.stock and router.status()["failover"]["carrying"]]
    recorder.cut("30 devices: then a second router does", (carriers or survivors)[0])


@pytest.mark.timeout(2 * HOUR)
def test_quiet_hour(bench, save):
    """With no fault and 1 % of the LAN's frames lost, nothing may move."""
    if not bench.simulated:
        pytest.skip("needs the simulation's lossy switch")
    home = Home(bench, "take_leadership", routers=3)

    def state():
        events = [router.cli("history", "--json").stdout for router in home.routers]
        told = [
            [(event["detail"], event["count"]) for event in json.loads(text) if event["kind"] == "failover"]
            for text in events
        ]
        return told, [router.agent.cli("partitionid") for router in home.routers]

    before = state()
    bench.network.switch.run("nft", "-f", "-", input=_LOSS)
    with Recorder(home, "take_leadership", save).measure("an hour with 1 % loss", None, HOUR, children=[]):
        pass
    assert re.search(r"counter packets [1-9]", bench.network.switch.run("nft", "list", "ruleset").stdout)
    assert state() == before
