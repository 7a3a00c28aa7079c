"""Beside the stand-in agent: a partner's stalled service, and a hub that has the registrations."""

import asyncio
import contextlib
import socket
from ipaddress import ip_address

import pytest

from otbr_srpl.replication.partner import Endpoint
from otbr_srpl.service import _stalled
from otbr_srpl.srp.request import read_answer
from otbr_srpl.thread.mesh import Offer
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread.otbr.test_link import serve, serving  # noqa: F401 (a fixture)


def test_devices_register_beside_a_killed_partner_and_return_to_the_shared_entry(leader, new_agent):
    agents = [new_agent(), new_agent()]
    flags = "--link", "otbr", "--mdns", "builtin", "--interface", "eth0"
    config = {"replication": {"secret": "a long enough secret"}, "failover": {"enabled": False}}
    victim, survivor = [Router(agent.host, *flags, config=config).start() for agent in agents]

    def both_share_both_entries():
        return [len(servers) for _, servers in leader.services.values()] == [2, 2]

    eventually(both_share_both_entries, 90, lambda: f"{leader.services}\n{survivor.log}")
    survivor.wait_routine(partners=1)
    shared = leader.registrar
    victim.kill()
    rescued = leader.locator(agents[1].rloc16), shared[1]
    eventually(lambda: leader.registrar == rescued, 90, lambda: f"{leader.services}\n{survivor.log}")
    assert len(leader.entries_of(agents[0].rloc16)) == 1, "its agent has withdrawn the preferred entry"
    assert read_answer(leader.exchange(Device("lamp").update())).rcode == 0
    assert "does not answer" in survivor.cli("doctor", check=False).stdout

    victim.start()
    eventually(both_share_both_entries, 90, lambda: f"{leader.services}\n{victim.log}")
    eventually(lambda: victim.names() == {"lamp"})


@pytest.mark.parametrize("sign", ["refused", "mute", "alive"])
def test_a_knock_tells_a_killed_service_from_a_frozen_and_a_live_one(sign, local_router, monkeypatch):
    with contextlib.closing(socket.socket()) as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        if sign == "mute":
            listener.listen()
        if sign == "alive":
            port = local_router().start().tls_port
        monkeypatch.setattr(_stalled, "_PATIENCE", 1.0 if sign == "mute" else 30.0)
        assert asyncio.run(_stalled._knock(Endpoint(ip_address("127.0.0.1"), port))) == sign


def test_the_agents_own_server_stays_off_while_a_hub_serves(leader, new_agent, serve):  # noqa: F811
    hub, agent = new_agent(), new_agent()
    service = serve(agent, Offer(7, others="heard"))
    service.wait(deferring=True)
    eventually(lambda: agent.server == "disabled" and not leader.entries_of(agent.rloc16))
    assert leader.entries_of(hub.rloc16) == [b"\x5d"]

    service.offer(None)
    eventually(lambda: agent.server == "auto", what="the agent to get its server back")
    service.offer(Offer(7, others="silent"))
    serving(service, leader)
