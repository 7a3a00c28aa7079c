"""A process that can open no descriptor goes on serving, and catches up when it can again."""

import contextlib
import resource
import socket

import dns.message
import pytest

from tests.e2e.conftest import border_router, mesh
from tests.lab.browser import Browser
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread.otbr.conftest import build, leader, new_agent

__all__ = ["border_router", "build", "leader", "mesh", "new_agent"]


@contextlib.contextmanager
def no_descriptors(router):
    limits = resource.prlimit(router.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(router.process.pid, resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        yield
    finally:
        assert "Traceback" not in router.log, router.log
    resource.prlimit(router.process.pid, resource.RLIMIT_NOFILE, limits)


def knock(port):
    socket.create_connection(("127.0.0.1", port), 5).close()


def live_through_a_shortage(router, network, meanwhile=lambda: None):
    device, browser = Device.matter(1), Browser(network.host("controller", avahi=True))
    with no_descriptors(router):
        router.host.run("ip", "address", "add", "fd77::9/64", "dev", "eth0", "nodad")
        router.host.call(knock, router.port)
        device.register(router)
        for name, kind in (("nobody.default.service.arpa.", "AAAA"), ("example.", "TYPE4711")):
            assert router.exchange(dns.message.make_query(name, kind).to_wire())
        meanwhile()
        router.process.wait_for("cannot list the network interfaces for now")
    eventually(lambda: "fd77::9/64" in router.status()["lan"]["interfaces"][0]["addresses"])
    browser.wait_for(device.services[0].instance)


@pytest.mark.parametrize("backend", ["builtin", "avahi"])
def test_a_router_and_its_partner(network, backend):
    host = network.host("pi", avahi=backend == "avahi")
    router = Router(host, "--link", "none", "--mdns", backend).start()
    partner = Router(network.host("other"), "--link", "none", "--mdns", "builtin").start()
    router.wait_routine(partners=1)
    live_through_a_shortage(router, network, lambda: (partner.kill(), partner.start()))
    eventually(lambda: partner.names() == router.names())
    router.stop()


def replug(router):
    router.dongle.unplug()
    router.process.wait_for("No Thread radio: .*Too many open files")
    router.dongle.plug()


def test_with_a_dongle(network, border_router):
    router = border_router("pi")
    eventually(lambda: router.status()["thread"]["published"], 90)
    live_through_a_shortage(router, network, lambda: replug(router))
    eventually(lambda: router.status()["thread"]["published"], 90)
    router.stop()


def test_beside_an_agent(network, leader, new_agent):
    agent = new_agent()
    router = Router(agent.host, "--link", "otbr").start()
    eventually(lambda: router.status()["thread"]["published"], 90, lambda: router.log)
    live_through_a_shortage(router, network)
    eventually(lambda: router.status()["thread"]["published"], 90, lambda: router.log)
    router.stop()


def test_with_no_link_yet(network):
    router = Router(network.host("pi"), "--mdns", "auto").start()
    live_through_a_shortage(router, network)
    router.stop()
