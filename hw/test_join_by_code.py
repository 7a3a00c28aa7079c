"""`join --code` and `share`, with real otbr-agents on the other side."""

import json
import os
import re
import signal

import pytest

from hw.rig import eventually
from tests.thread import sharing
from tests.thread.otbr.transcript import DATASET
from tests.thread.sharing import CODE, OTHER_CODE, THIRD_CODE


def stock_hub(bench, dataset=None):
    """An otbr-agent with no service beside it."""
    hub = bench.router("otbr", start=False)
    hub.agent.attach(dataset or bench.dataset)
    return hub


def counter(router, name):
    return int(dict(line.split(": ") for line in router.agent.cli("ba counters"))[name])


def key_state(router):
    return router.agent.cli("ba ephemeralkey")[0]


def refusal(router, *arguments):
    result = router.cli("join", "--code", *arguments, check=False)
    assert result.returncode == 1, result.stdout
    return result.stderr


def start_sharing(router, *flags):
    process = router.spawn_cli("share", *flags)
    return process, process.wait_for(r"^Code: (.*)$")[1]


def assert_secret(router, code):
    told = [router.cli(*command).stdout for command in (["status", "--json"], ["history"], ["report", "-"])]
    stored = router.machine.run("sh", "-c", 'find "$1" -type f -exec cat {} +', "-", router.state_dir).stdout
    for text in (router.log, stored, *told):
        assert not re.search(r"\D?".join(re.sub(r"\D", "", code)), text)


def test_a_router_joins_by_a_hubs_code(bench, link):
    hub = stock_hub(bench)
    router = bench.router(link, config='[log]\nlevel = "debug"\n', join=False)
    assert "no border router on this LAN is in sharing mode" in refusal(router, CODE)

    hub.agent.cli(f"ba ephemeralkey start {CODE}")
    assert "mistyped" in refusal(router, CODE[:-1] + "0")
    assert "the code is wrong" in refusal(router, OTHER_CODE)
    result = router.cli("join", "--code", "-", input="966-903 315\r\n")
    assert "the code is used up" in result.stdout
    eventually(lambda: router.thread["standing_by"], what="the router to stand by for the hub")
    assert router.thread["network_name"] == bench.leader.value("networkname")
    assert key_state(hub) == "Stopped"
    assert "has expired, or has been used" in refusal(router, CODE)
    assert_secret(router, CODE)


def test_an_expired_code_is_named(bench):
    hub, router = stock_hub(bench), bench.router("rcp", join=False)
    hub.agent.cli(f"ba ephemeralkey start {CODE} 4000")
    port = hub.agent.cli("ba ephemeralkey port")[0]
    eventually(lambda: key_state(hub) == "Stopped")
    assert "the code has expired" in refusal(router, CODE)
    assert "the code has expired" in refusal(router, CODE, "--from", f"{hub.machine.address}:{port}")


def test_each_of_two_hubs_loses_one_attempt_at_most(bench):
    stranger = bench.device(attach=False)
    neighbour, hub = stock_hub(bench, stranger.form()), stock_hub(bench)
    router = bench.router("rcp", join=False)
    neighbour.agent.cli(f"ba ephemeralkey start {OTHER_CODE} 600000")
    hub.agent.cli(f"ba ephemeralkey start {CODE} 600000")
    for _ in range(8):
        assert "the code is wrong: each of" in refusal(router, THIRD_CODE)
    router.cli("join", "--code", CODE)
    assert router.thread["network_name"] == bench.leader.value("networkname")
    # The neighbour's tenth attempt, if the last `join` asked it first.
    router.cli("join", "--code", OTHER_CODE)
    assert router.thread["network_name"] == stranger.value("networkname")


def test_a_shared_network_that_is_out_of_range_costs_nothing(bench, link):
    router, stranger = bench.router(link), bench.device(attach=False)
    hub = stock_hub(bench, stranger.form())
    stranger.power_off()
    hub.agent.cli("thread stop")
    hub.agent.cli(f"ba ephemeralkey start {CODE}")
    assert "is back on" in refusal(router, CODE, "--timeout", 5)
    assert router.thread["network_name"] == bench.leader.value("networkname")


def test_a_second_router_joins_from_the_first_ones_share(bench, link):
    first = bench.router("otbr", config='[log]\nlevel = "debug"\n')
    second = bench.router(link, join=False)
    first.agent.cli("ba ephemeralkey disable")
    process, code = start_sharing(first)
    second.cli("join", "--code", *code.split())
    assert process.wait() == 0 and "has been used" in process.output
    assert key_state(first) == "Disabled"
    for router in (first, second):
        router.wait_routine(partners=1)
    assert second.thread["network_name"] == first.thread["network_name"]
    assert_secret(first, code)


def test_however_share_ends_the_agent_is_as_it_was(bench):
    router = bench.router("otbr")
    router.agent.cli("ba ephemeralkey disable")

    def crash_and_hand_back(process):
        router.kill()
        router.cli("hand-back", "--config", router.config_file)

    def crash_and_start(process):
        router.kill()
        router.start()

    for end in (
        lambda process: process.signal(signal.SIGINT),
        lambda process: process.kill(),
        lambda process: router.stop(),
        crash_and_hand_back,
        crash_and_start,
    ):
        if not router.running:
            router.start()
        eventually(lambda: router.thread["attached"])
        process, _ = start_sharing(router)
        assert key_state(router) == "Started"
        end(process)
        eventually(lambda: key_state(router) == "Disabled", 10)

    result = router.cli("share", "--timeout", 2, "--port", 49999, "--json", check=False)
    assert json.loads(result.stdout)["port"] == 49999
    assert result.returncode == 1 and "expired unused" in result.stderr

    router.agent.cli("ba ephemeralkey enable")
    router.agent.cli(f"ba ephemeralkey start {CODE}")
    assert "in sharing mode already" in router.cli("share", check=False).stderr
    assert key_state(router) == "Started"


def test_ten_wrong_attempts_end_share(bench):
    first, second = bench.router("otbr"), bench.router("rcp", join=False)
    process, _ = start_sharing(first)
    place = f"{first.machine.address}:{process.wait_for(r'UDP port ([0-9]+)')[1]}"
    for _ in range(10):
        assert "the code is wrong" in refusal(second, CODE, "--from", place)
    assert process.wait() == 1 and "ten wrong attempts" in process.output
    assert counter(first, "epskcSecureSessionSuccess") == 0


def test_the_agent_shares_as_recorded(bench):
    """With OTBR_SRPL_RECORD=1 this replaces the recording."""
    if not bench.simulated:
        pytest.skip("needs a new agent, and a network with fixed credentials")
    bench.device(attach=False).attach(DATASET, "router")
    hub = stock_hub(bench, DATASET)
    played = sharing.play(hub.machine.host)
    if os.environ.get("OTBR_SRPL_RECORD"):
        sharing.RECORDING.write_text(json.dumps(sharing.recorded() | played, indent=1) + "\n")
    assert played["conversation"] == sharing.recorded()["conversation"]
