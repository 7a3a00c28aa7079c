"""Different faults between a controller and its devices get different reports."""

from ipaddress import IPv6Network, ip_address

import pytest

from otbr_srpl.system.netlink import Interface
from otbr_srpl.verify import _settings
from otbr_srpl.verify.echo import Echo
from otbr_srpl.verify.model import Seen
from otbr_srpl.verify.patience import patience_with
from otbr_srpl.verify.routes import Route
from otbr_srpl.verify.verdict import Subject, Surroundings, judge
from tests.lab.device import Device, matter_service
from tests.lab.needs import need_programs
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread.otbr.conftest import build, leader, new_agent
from tests.verify.test_command import report_of, start_router, verify

__all__ = ["build", "leader", "new_agent"]

GLOBAL, GATEWAY, PI = map(ip_address, ("2001:db8:0:7::1", "fe80::99", "10.0.0.2"))
SOUND = {"disable_ipv6": 0, "accept_ra": 1, "accept_ra_rt_info_max_plen": 64, "forwarding": 0}


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """Reads the settings of a machine that has these sysctls, and a file of its network manager's."""
    monkeypatch.setattr(_settings, "_CONF", tmp_path)
    monkeypatch.setattr(_settings, "_RUN", tmp_path)

    def read(manager=None, **changes):
        files = {f"eth0/{key}": value for key, value in (SOUND | changes).items() if value is not None}
        for name, value in (files | (manager or {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")
        return [_settings.read_settings(Interface("eth0", 2))]

    return read


def verdict(outcome="silence", responder=GATEWAY, **lan):
    seen = Seen("lamp", {GLOBAL: frozenset({responder})})
    return judge(Subject(seen), Surroundings({}, **lan), Echo(GLOBAL, outcome, 15), patience_with(()))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "none is advertised"),
        ({"forwarding": 1, "accept_ra": 2}, "none is advertised"),
        ({"disable_ipv6": 1}, "eth0.disable_ipv6=0"),
        ({"accept_ra": 0}, "eth0.accept_ra=1"),
        ({"accept_ra": 0, "forwarding": 1}, "eth0.accept_ra=2"),
        (
            {"forwarding": 1},
            "forwarding is on and accept_ra is 1; set `sysctl net.ipv6.conf.eth0.accept_ra=2`",
        ),
        ({"accept_ra_rt_info_max_plen": 48}, "max_plen is 48); set"),
        ({"accept_ra_rt_info_max_plen": None}, "CONFIG_IPV6_ROUTE_INFO"),
        ({"accept_ra_rtr_pref": 0}, "eth0.accept_ra_rtr_pref=1"),
        ({"accept_ra": 0, "manager": {"NetworkManager/devices/2": "managed=true"}}, "ipv6.method"),
        ({"accept_ra": 0, "manager": {"NetworkManager/devices/2": "managed=false"}}, "eth0.accept_ra=1"),
        ({"accept_ra": 0, "manager": {"systemd/netif/links/2": "ADMIN_STATE=configured"}}, "IPv6AcceptRA"),
    ],
)
def test_a_missing_route_names_the_one_setting_at_fault(settings, changes, words):
    problem = verdict("no route", settings=settings(**changes))["problem"]
    assert words in problem and problem.count("sysctl") <= 1


@pytest.mark.parametrize("prefix", ["::/0", "2001:db8::/56"])
@pytest.mark.parametrize("outcome", ["silence", "rejected"])
def test_a_global_prefix_without_its_route_is_not_the_devices_fault(prefix, outcome):
    routes = [Route(IPv6Network(prefix), GATEWAY, "eth0")]
    assert verdict(outcome, routes=routes)["breaks_at"] == "route"
    assert verdict(outcome, routes=routes, replied=frozenset({GLOBAL + 1}))["breaks_at"] == "echo"


def test_who_is_silent_over_ipv6(settings):
    assert "but not 10.0.0.2" in verdict("reply", PI)["problem"]
    assert "arrives here at all" in verdict("reply", PI, hears_ipv6=False)["problem"]
    assert "IPv6 is off on eth0" in verdict("no route", PI, settings=settings(disable_ipv6=1))["problem"]
    assert verdict("reply", PI, dual_stack=frozenset({PI}))["breaks_at"] is None  # A packet was lost.
    assert not Seen("wifi-plug", {PI: frozenset({PI})}).lacks_ipv6_answer


def test_on_a_real_controller(network):
    need_programs("nft")
    router = start_router(network, "builtin", Device("lamp", [str(GLOBAL)], [matter_service(1)]))
    laptop = network.host("laptop")
    laptop.run("ip", "route", "add", "::/0", "via", router.host.ipv6)
    sysctls = "cd /proc/sys/net/ipv6/conf/eth0; echo 1 >accept_ra; echo 0 >accept_ra_rt_info_max_plen"
    laptop.run("sh", "-c", sysctls)
    [lamp] = report_of(laptop, "--timeout", "1")["devices"]
    assert (lamp["breaks_at"], lamp["heard_over"]) == ("route", ["IPv4", "IPv6"])
    assert "accept_ra_rt_info_max_plen is 0" in lamp["problem"]

    rules = "table ip6 t { chain c { type filter hook input priority 0; udp dport 5353 drop; }; }"
    laptop.run("nft", "-f", "-", input=rules + "\n")
    report = report_of(laptop, "--no-echo")
    [lamp] = report["devices"]
    assert (report["ok"], lamp["breaks_at"], lamp["heard_over"]) == (False, "browse", ["IPv4"])
    assert "no mDNS answer over IPv6 arrives here" in lamp["problem"]


def test_on_a_border_router_it_proves_nothing_of_forwarding_and_fails_without_it(new_agent):
    router = Router(new_agent().host, "--link", "otbr", "--mdns", "builtin").start()
    Device("lamp", [router.host.ipv6], [matter_service(1)]).register(router)
    eventually(lambda: router.show("lamp")["advertising"]["state"] == "advertised")
    switch = "echo {} >/proc/sys/net/ipv6/conf/all/forwarding".format

    router.host.run("sh", "-c", switch(1))
    result = verify(router.host, state_dir=router.state_dir)
    assert result.returncode == 0 and "1 reachable from this router itself" in result.stdout
    assert "proves nothing" in result.stdout and "otbr-srpl doctor" in result.stdout

    router.host.run("sh", "-c", switch(0))
    report = report_of(router.host)  # Also without the service's word.
    assert (report["ok"], report["on_border_router"]) == (False, True)
    assert any("forwarding is off" in note for note in report["notes"])
