"""OpenThread's commissioner admits the service, on every link."""

import pytest

from hw.rig import Service, eventually

PSKD = "J01NME"
pytestmark = pytest.mark.parametrize("link", ["rcp", "ncp", "otbr"])


def admit(leader, eui64):
    leader.cli("commissioner start")
    eventually(lambda: leader.value("commissioner state") == "active", what="the commissioner")
    leader.cli(f"commissioner joiner add {eui64} {PSKD} 300")


def test_a_commissioner_admits_the_router(bench, link):
    leader, router = bench.leader, bench.router(link, join=False)
    joining = router.spawn_cli("join", "--pskd", PSKD)
    admit(leader, joining.wait_for(r"\b[0-9a-f]{16}\b")[0])  # As a user does: from what `join` prints.
    assert joining.wait(180) == 0, joining.output
    router.wait_published()
    assert router.thread["network_name"] == leader.value("networkname")
    bench.device().register(host := bench.name("lamp"), Service(host))
    router.stop()
    router.start()
    router.wait_published()
    assert router.lists(host)


def test_a_failure_is_named_and_leaves_the_old_network(bench, link):
    router, neighbour = bench.router(link), bench.device(attach=False)
    neighbour.form(bench.channel)
    network = router.thread["extended_pan_id"]

    def fails_with(message, *arguments):
        result = router.cli("join", "--pskd", *arguments, check=False, timeout=200)
        assert result.returncode == 1 and message in result.stderr, result.stderr
        router.wait_published()
        assert router.thread["extended_pan_id"] == network

    fails_with("no commissioner", PSKD, "--timeout", 15)
    admit(neighbour, router.thread["eui64"])
    fails_with("PSKd is wrong", "WR0NG1")
