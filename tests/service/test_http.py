"""Metrics, the health check, and the status page in Chromium."""

import contextlib
import http.client
import json
import re
import socket
from pathlib import Path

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
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
    names = re.findall(r"# TYPE (?:otbr_srpl_)?(\w+)", text)
    assert [name for name in names if not re.search(rf"`{name}[`{{]", manual)] == []


def test_health_follows_the_doctor(router, local_router, tmp_path):
    assert get(router, "/healthz") == (200, "ok\n")
    assert f"{port_of(router)}/tcp on 127.0.0.1 (the status page)" in router.cli("status").stdout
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
    flags, config = (
        ("--link", "none", "--mdns", "builtin"),
        {"http": {"enabled": True}, "srp": {"min_lease": 1}},
    )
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
        assert "there is no Thread link" in page.texts("#findings tr")[0]
        levels = page.texts("#findings .badge")
        assert levels == sorted(levels, key=["fail", "warn", "note", "ok"].index)
        assert f"{MARKUP}._x._udp" in page.texts("#devices .name")
        assert page.texts("img") == []

        page.type("#search", "0x2a")
        assert page.texts("#devices td:first-child") == [Device.matter(42).name]
        page.type("#search", "nothing")
        assert page.texts("#remark") == ["No device matches."]
        router.ask("name", host="43", alias=f"Hall {MARKUP}")
        for text in ("<000000000000002B, 1>", "UDP:[fd11:22::2b]:5540", "hall"):
            page.type("#search", text)
            eventually(lambda: page.texts("#devices b") == [f"Hall {MARKUP}"])

        Device("silent").register(router, lease=1)
        page.type("#search", " ")
        eventually(lambda: page.texts("#devices .badge") == ["gone"] + ["advertised"] * 3)
        eventually(lambda: page.texts("#events td:nth-child(2)")[0] == "expired")
        assert page.texts(".lane:has(.silence) > span") == ["silent"]
        assert page.texts("#verdict")[0].startswith("1 device missing, ")
        assert page.texts("img") == []

        page.resize(360, 740)
        assert page.run("return document.documentElement.scrollWidth") <= 360
        assert page.run("return document.querySelector('#devices').scrollWidth") <= 360
        assert page.run("return document.querySelector('#routers').innerText").count("synchronised") == 1
        assert page.console() == []

        router.stop()
        eventually(lambda: page.texts("#verdict") == ["the service does not answer"])


def test_a_request_with_bare_line_feeds_or_too_many_is_answered(router):
    for request, status in (
        (b"GET /healthz HTTP/1.1\nHost: localhost\n\n", b"200"),
        (b"GET /healthz HTTP/1.0\n\n", b"200"),
        (b"GET /healthz HTTP/1.1\r\nAccept: */*\nHost: rebound.example\r\n\n", b"403"),
        (b"GET / HTTP/1.1\r\n" + b"a: b\r\n" * 5000, b"431"),
    ):
        with socket.create_connection(("127.0.0.1", port_of(router)), 30) as connection:
            connection.sendall(request)
            assert connection.recv(100).split()[1] == status


def test_the_routes_of_the_history_and_the_matcher(router):
    Device.matter(42).register(router)
    found = json.loads(get(router, "/api/find?host=%3C000000000000002A,+1%3E")[1])
    assert found == {"names": [Device.matter(42).name], "exact": True}
    (event,) = json.loads(get(router, "/api/history?host=42&since=3600")[1])
    assert event["kind"] == "registered"
    assert get(router, "/api/history?host=nobody")[0] == 404
    assert get(router, "/api/history?last=nan")[0] == 400


def test_only_an_explicit_setting_opens_it_to_the_lan(network):
    pi, phone = network.host("pi"), network.host("phone")
    flags = "--link", "none", "--mdns", "off", "--http"

    def status(name="10.77.0.1", method="GET", source="10.77.0.2"):
        def request():
            connection = http.client.HTTPConnection("10.77.0.1", 9853, 30, (source, 0))
            with contextlib.closing(connection):
                connection.request(method, "/api/status", headers={"Host": f"{name}:9853"})
                return connection.getresponse().status

        return phone.call(request)

    router = Router(pi, *flags).start()
    with pytest.raises(ConnectionRefusedError):
        status()
    router.stop()

    Router(pi, *flags, config={"http": {"lan": True, "host_names": ["Router.home.arpa"]}}).start()
    for name in ("10.77.0.1", "[fd77::1]", "pi", "PI.local.", "router.home.arpa"):
        assert status(name) == 200, name
    for name in ("rebound.example", "pi.rebound.example", "10.77.0.2"):
        assert status(name) == 403, name
    assert status(method="POST") == 405

    phone.run("ip", "address", "add", "10.78.0.2/32", "dev", "lo")
    pi.run("ip", "route", "add", "10.78.0.2", "via", "10.77.0.2")
    assert status(source="10.78.0.2") == 403
