"""Asking through otbr-agent, held to what the agent of August 2026 printed in `hw/test_mesh.py`'s mesh."""

import contextlib
import json
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path

import pytest

from otbr_srpl.thread._diagnostics import ChildSlot, Neighbour, OwnRadio, UnsupportedError
from otbr_srpl.thread.link import LinkState
from otbr_srpl.thread.otbr import _meshdiag
from otbr_srpl.thread.otbr.cli import CommandError
from otbr_srpl.thread.settings import ThreadSettings

RECORDED = json.loads((Path(__file__).parents[1] / "data/otbr-agent-meshdiag.json").read_text())
TOPOLOGY, PATIENCE = "meshdiag topology children ip6-addrs", "meshdiag responsetimeout"
OWN, LEADER, HALL, ATTIC = 0xF800, 0x4400, 0xD400, 0x6000
STATE = LinkState(True, "router", rloc16=OWN, mesh_local_prefix=IPv6Network("fd00::/64"))


class Replay:
    def __init__(self):
        self.outputs = {command: list(filter(None, lines[:-1])) for command, lines in RECORDED.items()}
        self.errors = {}
        self.asked = []
        self.diagnostics = _meshdiag.AgentDiagnostics(
            lambda: contextlib.nullcontext(self), ThreadSettings(), lambda: STATE
        )

    async def __call__(self, command):
        self.asked.append(command)
        if command in self.errors:
            raise CommandError(command, self.errors[command], self.outputs.get(command, ()))
        if command.startswith("ping "):
            return [] if f":{ATTIC:x} " in command else ["16 bytes from fd00::1: icmp_seq=1"]
        return self.outputs.get(command, [])

    async def value(self, command):
        return (await self(command))[-1]


@pytest.fixture
def agent(monkeypatch):
    monkeypatch.setattr(_meshdiag, "has_guest", lambda settings: False)
    return Replay()


async def test_the_recorded_tables_are_read(agent):
    ask = agent.diagnostics
    routers = {answer.rloc16: answer for answer in await ask.sweep(with_addresses=True)}
    assert routers.keys() == {OWN, LEADER, HALL, ATTIC}
    assert routers[HALL].ext_address.hex() == "964438f254f31d66"
    assert routers[HALL].links == {LEADER: 3, ATTIC: 3}
    assert routers[HALL].children[0] == ChildSlot(0xD402, 3, sleepy=True, full=False)
    assert routers[ATTIC].children == (ChildSlot(0x6001, 3, sleepy=False, full=False),)
    assert IPv6Address("fd42:6f05:f12:1:efe7:968e:39d:b1c5") in routers[HALL].addresses
    door = Neighbour(0xD402, bytes.fromhex("4e40ad3280002e55"), -20, connected_for=46, age=0, timeout=20)
    assert (await ask.children(HALL))[0] == door
    assert (await ask.child_addresses(HALL))[0xD403][1] == IPv6Address("fd42:6f05:f12:1:4f11:c7d5:6d8e:467")
    assert [(each.rloc16, each.rssi) for each in await ask.neighbours(HALL)] == [(LEADER, -20), (ATTIC, -20)]
    assert await ask.own_radio() == OwnRadio(bytes.fromhex("fe542134eff519f9"), 105, 0)


async def test_a_silent_router_gets_under_a_second_and_the_agent_its_patience_back(agent):
    agent.errors = {TOPOLOGY: "ResponseTimeout", "meshdiag childtable 0xd400": "ResponseTimeout"}
    assert len(await agent.diagnostics.sweep(with_addresses=True)) == 4
    assert agent.asked[-3:] == [f"{PATIENCE} 840", TOPOLOGY, f"{PATIENCE} 5000"]
    assert await agent.diagnostics.children(HALL) is None


@pytest.mark.parametrize("why", ["no route", "an agent of 2025"])
async def test_a_router_that_is_known_to_be_silent_is_not_waited_for(agent, why):
    await agent.diagnostics.sweep(with_addresses=True)
    if why == "no route":
        table = agent.outputs["router table"]
        table[:] = [row.replace("0x6000 |       17", "0x6000 |       63") for row in table]
    else:
        agent.errors[PATIENCE] = "InvalidCommand"
    agent.asked.clear()
    routers = {answer.rloc16: answer for answer in await agent.diagnostics.sweep(with_addresses=False)}
    assert routers.keys() == {OWN, LEADER, HALL}
    assert len(routers[HALL].children) == 2
    assert [command for command in agent.asked if "topology" in command or "0x6000" in command] == []


async def test_an_agent_without_meshdiag_says_so(agent):
    agent.errors = dict.fromkeys((PATIENCE, TOPOLOGY), "InvalidCommand")
    with pytest.raises(UnsupportedError, match="OT_MESH_DIAG"):
        await agent.diagnostics.sweep(with_addresses=True)
