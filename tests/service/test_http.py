"""Metrics, the health check, and the status page in Chromium."""

import http.client
import json
import re
import socket

import pytest

from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import Rcode
from tests.lab.chromium import Chromium
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def router(local_router):
    return local_router(
        "--zone", 'a"b\\\\c.example', config={"http": {"enabled": True, "listen": "127.0.0.1:0"}}
    ).start()


def port_of(router):
    return int(router.process.wait_for(r"status page is at http://127.0.0.1:(\d+)/")[1])


def get(router, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port_of(router), timeout=30)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_metrics(router):
    Device.matter(1).register(router)
    Device.matter(1).register(router, expect=Rcode.YXDOMAIN)
    status, text = get(router, "/metrics")
    assert status == 200
    samples = [line for line in text.splitlines() if not line.startswith("#")]
    label = r'[a-z]+="([^"\\\n]|\\["\\n])*"'
    assert all(re.fullmatch(rf"[a-z_]+(\{{{label}(,{label})*\}})? [\d.]+", line) for line in samples), text
    assert {
        "otbr_srpl_hosts 1",
        "otbr_srpl_healthy 1",
        "otbr_srpl_thread_published 0",
        'otbr_srpl_updates_total{rcode="NOERROR"} 1',
        'otbr_srpl_updates_total{rcode="YXDOMAIN"} 1',
    } <= set(samples)


def test_health_follows_the_doctor(router, local_router, tmp_path):
    assert get(router, "/healthz") == (200, "ok\n")
    unplugged = local_router(
        "--link", "spinel", "--device", tmp_path / "ttyACM0", config=router.config.read_text()
    )
    status, text = get(unplugged.start(), "/healthz")
    assert status == 503
    assert text.startswith("radio: ")


def test_it_is_read_only_and_only_for_this_machine(router):
    assert json.loads(get(router, "/api/status", Host="localhost:1")[1])["hosts"] == 0
    assert get(router, "/api/status", Host="rebound.example")[0] == 403
    assert get(router, "/api/status", "POST")[0] == 405
    assert get(router, "/", "HEAD") == (200, "")
    assert get(router, "/../http.py")[0] == 404
    for junk in (b"\xff\x00\r\n\r\n", b"GET //[ HTTP/1.1\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", port_of(router)), 30) as connection:
            connection.sendall(junk)
            assert connection.recv(100).startswith(b"HTTP/1.1 400")
    router.stop()


def test_the_status_page(network):
    flags, config = ("--link", "none", "--mdns", "builtin"), {"http": {"enabled": True}}
    router, partner = (Router(network.host(name), *flags, config=config).start() for name in ("pi1", "pi2"))
    for node in (42, 43):
        Device.matter(node).register(partner)
    Device("odd", services=[ServiceRequest(MARKUP, "_x._udp", 1)]).register(router)
    router.wait_routine(partners=1)
    with Chromium(router.host) as page:
        page.open("http://127.0.0.1:9853/")
        eventually(lambda: page.texts("#devices .badge") == ["advertised"] * 3)
        links = ["no radio", "builtin: advertising", "synchronised", "no entry seen", "connected"]
        assert page.texts("#picture .link.ok, #picture .link.note") == links
        assert any("there is no Thread link" in finding for finding in page.texts("#findings tr"))
        assert f"{MARKUP}._x._udp" in page.texts("#devices .name")
        assert page.texts("img") == []

        page.type("#search", "0x2a")
        assert page.texts("#devices td:first-child") == [Device.matter(42).name]
        page.type("#search", "nothing")
        assert page.texts("#remark") == ["No device matches."]
        assert page.console() == []

        router.stop()
        eventually(lambda: page.texts("#verdict") == ["the service does not answer"])
