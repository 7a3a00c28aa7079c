"""A router of a released version beside one of this version: they replicate, and answer alike."""

import json
import re
import urllib.error
import urllib.request

from tests.lab.browser import AvahiWatcher
from tests.lab.device import Device, matter_service
from tests.lab.process import Process, eventually
from tests.promises.release import CURRENT
from tests.promises.shapes import key_sets, lost

CONFIG = {"http": {"enabled": True}, "replication": {"secret": "the same on both routers"}}
ROUTES = ("/", "/page.css", "/page.js", "/healthz", "/metrics", "/api/status", "/api/hosts", "/api/doctor")
YXDOMAIN = 6

# Where the released version builds the items of lists that only rare trouble fills, and the demo's lines.
REPORTING = (
    "cli/demo.py",
    "mdns/report.py",
    "replication/report.py",
    "service/advertising.py",
    "service/refusals.py",
)


def table(router):
    """What must be the same on partners."""
    return {
        host["name"]: (
            host["state"],
            host["addresses"],
            [s["name"] for s in host["services"]],
            host["key"]["id"],
        )
        for host in router.ask("list", all=True)
    }


def wait_equal(old, new):
    eventually(lambda: table(old) == table(new), what=lambda: f"{table(old)} to be {table(new)}\n{new.log}")


def start_pair(released, border_router):
    old, new = border_router("old", CONFIG, command=released.command), border_router("new", CONFIG)
    for router in (old, new):
        router.wait_routine(partners=1)
        eventually(lambda r=router: r.status()["thread"]["published"], 90)
    assert old.status()["version"] == released.version != new.status()["version"]
    return old, new


def test_a_released_partner_replicates_in_both_directions(released, network, border_router):
    old, new = start_pair(released, border_router)
    watcher = AvahiWatcher(network.host("controller", avahi=True), "_matter._tcp")
    devices = [Device.matter(node) for node in range(1, 7)]
    for here, there, (moving, leaving, forgotten) in ((old, new, devices[:3]), (new, old, devices[3:])):
        for device in (moving, leaving, forgotten):
            device.register(here)
        wait_equal(old, new)
        moving.addresses = [moving.addresses[0] + "0"]
        moving.register(there)
        leaving.remove(there)
        there.cli("forget", forgotten.name)
        wait_equal(old, new)
        assert (table(here)[moving.name][1], table(here)[leaving.name][0]) == (moving.addresses, "held")
        assert forgotten.name not in table(here)
        Device(leaving.name).register(here, expect=YXDOMAIN)
        watcher.wait_for(moving.services[0].instance, addresses=moving.addresses)

    # Each catches up from the other, also with what only this version stores beside the hosts.
    new.cli("name", devices[0].name, "Kitchen lamp")
    for node, (stopped, running) in enumerate(((old, new), (new, old)), 7):
        stopped.stop()
        Device.matter(node).register(running)
        stopped.start().wait_routine(partners=1)
        wait_equal(old, new)
        assert Device.matter(node).name in table(stopped)
    for router in (old, new):
        status = router.status()
        assert (status["replication"]["refused_updates"], status["mdns"]["conflicts"]) == (0, [])
        router.stop()


def get(router, route):
    def fetch():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(f"http://127.0.0.1:9853{route}", timeout=30)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            assert response.status == 200 or (route, response.status) == ("/healthz", 503), route
            return response.read().decode()

    return router.host.call(fetch)


def answers(router, tree, mesh, own, other):
    """All the JSON that one version gives, with a host of its own and one from its partner."""

    def cli(*arguments):
        result = router.cli(*arguments, "--json", check=False)
        assert result.stdout, f"{arguments}: {result.stderr}"
        return json.loads(result.stdout)

    watch = [*tree.command, "watch", "--json", "--state-dir", router.state_dir]
    watching = Process(watch, router.folder / "watch.log")
    try:
        event = eventually(lambda: own.register(router) and re.search(r"^\{.*\n", watching.output))
    finally:
        watching.kill()
    Device(own.name).register(router, expect=YXDOMAIN)
    refused = Device("refused", services=own.services)
    refused.register(router, expect=YXDOMAIN)
    eventually(lambda: router.show(other.name)["advertising"]["state"] == "advertised")

    pages = {route: get(router, route) for route in ROUTES}
    client = ["--host", router.name + "-client", "--key", router.folder / "client.pem", "--once", "--json"]
    return {
        "status": cli("status"),
        "list": cli("list", "--all"),
        "show own": cli("show", own.name),
        "show replicated": cli("show", other.name),
        "show refused": cli("show", refused.name),
        "doctor": cli("doctor"),
        "watch": json.loads(event[0]),
        "register": json.loads(router.host.run(*tree.command, "register", *client).stdout),
        "forget": cli("forget", router.name + "-client"),
        "scan": cli("scan"),
        "join": cli("join", "--dataset", mesh.dataset),
        "routes": {route: json.loads(text) for route, text in pages.items() if route.startswith("/api/")},
        "metrics": {
            name: dict.fromkeys(re.findall(r'(\w+)="', labels))
            for name, labels in re.findall(r"^(\w+)(\{.*\})? ", pages["/metrics"], re.MULTILINE)
        },
    }


def test_every_released_json_key_route_and_metric_stays(released, mesh, border_router):
    routers = start_pair(released, border_router)
    devices = [Device.matter(1), Device.matter(2)]
    for node, (router, device) in enumerate(zip(routers, devices, strict=True), 11):
        device.addresses.append(f"fe80::{node}")  # One that is not advertised.
        device.register(router, services=[dropped := matter_service(node)])
        device.register(router, removed=[dropped])  # Its name is held.
    wait_equal(*routers)
    old = answers(routers[0], released, mesh, *devices)
    eventually(lambda: routers[1].status()["replication"]["partners"])
    new = answers(routers[1], CURRENT, mesh, *reversed(devices))

    routers[1].command = released.command  # The released commands can ask this version's service.
    for arguments in (["status"], ["list"], ["show", devices[0].name], ["doctor"]):
        result = routers[1].cli(*arguments, check=False)
        assert result.stdout and not result.stderr
    routers[1].command = CURRENT.command

    for router, found in zip(routers, (old, new), strict=True):
        found["leave"] = json.loads(router.cli("leave", "--json").stdout)
        router.stop()
        found["doctor, stopped"] = json.loads(router.cli("doctor", "--json", check=False).stdout)
    assert lost(old, new) == []


def test_the_keys_of_rare_reports_stay(released):
    current = list(key_sets((CURRENT.folder / "otbr_srpl").rglob("*.py")))
    promised = list(key_sets(released.folder / "otbr_srpl" / name for name in REPORTING))
    assert {"name", "host", "key_id", "other_key_id", "detail"} in promised
    assert [keys for keys in promised if not any(keys <= each for each in current)] == []


def test_a_lost_key_or_another_type_is_noticed():
    old = {"hosts": [{"name": "a", "port": 1, "problem": None}], "zone": "b"}
    assert lost(old, {"hosts": [{"name": "c", "port": 2.5, "problem": "d", "new": 1}], "zone": None}) == []
    new = {"hosts": [{"port": "1"}], "zone": "b"}
    assert lost(old, new) == [".hosts[].name: string", ".hosts[].port: number", ".hosts[].problem: null"]
