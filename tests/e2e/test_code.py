"""`join --code` and `share`, as a user meets them."""

import json
import re
import signal

import pytest

from otbr_srpl.thread.dataset import Dataset
from tests.lab.network import CHECKOUT
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread import sharing
from tests.thread.otbr.leader import Leader, Loop
from tests.thread.sharing import CODE, OTHER_CODE, Hub, SharingAgent

DEBUG = {"log": {"level": "debug"}}
SPACED = f"{CODE[:3]}-{CODE[3:6]} {CODE[6:]}"


@pytest.fixture
def loop():
    yield (loop := Loop())
    loop.close()
    assert loop.errors == []


@pytest.fixture
def agent(network, loop):
    leader = Leader(loop)
    agent = SharingAgent(network.host("first"), 0x400, leader)
    agent.dataset = leader.dataset
    yield agent.start()
    agent.kill()


@pytest.fixture
def first(agent):
    router = Router(agent.host, "--link", "otbr", "--mdns", "builtin", config=DEBUG).start()
    eventually(lambda: router.status()["thread"]["attached"])
    return router


def on_a_dongle(network, mesh):
    return Router(
        network.host("pi"), "--device", mesh.radio().path, "--mdns", "builtin", config=DEBUG
    ).start()


def refusal(router, *arguments):
    result = router.cli(*arguments, check=False)
    assert result.returncode == 1, result.stdout
    return result.stderr


def start_sharing(router, *flags):
    command = [*router.command, "share", "--state-dir", router.state_dir, *flags]
    process = router.host.spawn(*command, label="share", env={"PYTHONPATH": str(CHECKOUT)})
    process.wait_for("Waiting")
    return process, process.wait_for("^Code: (.*)$")[1]


def assert_secret(router, code):
    told = [json.dumps(router.ask(command)) for command in ("status", "history", "report")]
    stored = [path.read_text(errors="replace") for path in router.state_dir.rglob("*") if path.is_file()]
    assert not re.search(r"\D?".join(re.sub(r"\D", "", code)), "".join([router.log, *told, *stored]))


def test_the_stand_in_shares_as_the_real_agent_did(agent):
    assert sharing.play(agent.host)["conversation"] == sharing.recorded()["conversation"]


def test_a_router_finds_the_hub_and_joins_by_its_code(network, mesh, loop):
    router, host = on_a_dongle(network, mesh), network.host("hub", avahi=True)
    hub = loop.call(Hub(host.call(sharing.udp_socket), CODE, mesh.dataset).start)
    advert = host.spawn("avahi-publish", "--service", "Hall hub", "_meshcop-e._udp", hub.port)
    advert.wait_for("Established")

    assert "check digit" in refusal(router, "join", "--code", CODE[:-1] + "0")
    assert "timeout" in refusal(router, "join", "--code", CODE, "--timeout", 1e6)
    assert hub.attempts == 0
    assert 'the code is wrong: "Hall hub"' in refusal(router, "join", "--code", OTHER_CODE)
    result = router.cli("join", "--code", "-", "--json", input=f"{SPACED}\r\n")
    assert json.loads(result.stdout)["network_name"] == Dataset.from_text(mesh.dataset).network_name.decode()
    eventually(lambda: router.status()["thread"]["attached"])
    assert hub.attempts == 2
    assert "only otbr-agent can share" in refusal(router, "share")
    assert router.cli("join", "--dataset", mesh.dataset, "--from", "hub", check=False).returncode == 2
    assert_secret(router, CODE)


def test_a_router_with_no_link_spends_no_attempt(tmp_path, loop):
    router = Router(None, folder=tmp_path).start()
    hub = loop.call(Hub(sharing.udp_socket(address="127.0.0.1"), CODE, None).start)
    try:
        assert "link" in refusal(router, "join", "--code", CODE, "--from", f"127.0.0.1:{hub.port}")
        assert hub.attempts == 0
    finally:
        loop.call(hub.stop)
        router.kill()


def test_a_second_router_gets_the_network_from_share(network, mesh, agent, first):
    second = on_a_dongle(network, mesh)
    agent.cli("ba ephemeralkey disable")
    process, code = start_sharing(first, "--port", 49200)
    assert "under way" in refusal(first, "share")
    second.cli("join", "--code", *code.split(), "--from", f"{agent.host.ipv4}:49200", "--timeout", 0.1)
    assert process.popen.wait(45) == 0 and "has been used" in process.output
    assert agent.key_state == "Disabled"
    eventually(lambda: second.status()["thread"]["extended_pan_id"] == agent.dataset.extended_pan_id.hex())
    assert_secret(first, code)


def test_however_share_ends_the_agent_is_as_it_was(agent, first):
    def crash_and_hand_back(process):
        first.kill()
        agent.host.run(
            *("env", f"PYTHONPATH={CHECKOUT}", *first.command, "hand-back"),
            *("--state-dir", first.state_dir, "--config", first.config),
        )

    def crash_and_start(process):
        first.kill()
        first.start()

    agent.cli("ba ephemeralkey disable")
    for end in (
        lambda process: process.stop(signal.SIGINT),
        lambda process: process.kill(),
        lambda process: first.stop(),
        crash_and_hand_back,
        crash_and_start,
    ):
        if not first.process.running:
            first.start()
        eventually(lambda: first.status()["thread"]["attached"])
        process, _ = start_sharing(first)
        assert agent.key_state == "Started"
        end(process)
        eventually(lambda: agent.key_state == "Disabled" and not list(first.state_dir.glob("*sharing*")))


def test_share_says_why_it_ended_and_leaves_anothers_code_alone(agent, first):
    result = first.cli("share", "--timeout", 1, "--json", check=False)
    assert json.loads(result.stdout).keys() == {"code", "expires_in", "port", "network_name"}
    assert result.returncode == 1 and "expired unused" in result.stderr
    assert "600 seconds" in refusal(first, "share", "--timeout", 601)

    def restart_with_another_code():
        for command in ("stop", f"start {CODE} 60000 0"):
            agent._execute(f"ba ephemeralkey {command}")

    process, _ = start_sharing(first)
    agent.loop.call(restart_with_another_code)
    assert process.popen.wait(45) == 1 and "another program" in process.output
    assert "in sharing mode already" in refusal(first, "share")
    assert (agent.key_state, agent.hub.code) == ("Started", CODE)

    agent.refused["ba"] = "InvalidCommand"
    assert "built without" in refusal(first, "share")
