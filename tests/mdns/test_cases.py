"""What users of other border routers have hit: real routers, watched by avahi-browse and python-zeroconf."""

import time
from ipaddress import ip_address

from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_PTR, TYPE_SRV, TYPE_TXT
from tests.lab.browser import AvahiWatcher, Browser
from tests.lab.device import Device, matter_service
from tests.lab.process import eventually
from tests.lab.radio import Mesh
from tests.mdns.lab import advertising, instance, mdns, start_router, wait_state
from tests.mdns.simulation import MATTER, X, Y, message, name


def test_caches_end_with_the_new_address_alone(network, backend, browser, tap):
    router = start_router(network, "router", backend)
    devices = [Device("one", [X], [matter_service(1)]), Device("two", [X, Y], [matter_service(2)])]
    for addresses in (None, [Y]):
        for device in devices:
            device.addresses = addresses or device.addresses
            device.register(router)
        for device in devices:
            browser.wait_for(instance(device), addresses=device.addresses)
    assert {(record.rtype, record.rdata) for record in tap.goodbyes()} == {(TYPE_AAAA, ip_address(X).packed)}
    assert (browser.removals, tap.addresses(devices[0]) | {Y}) == ([], {Y})
    router.stop()


def test_a_device_with_only_a_mesh_local_address_is_withdrawn_and_explained(
    network, backend, browser, tap, tmp_path
):
    with Mesh(tmp_path) as mesh:
        router = start_router(network, "router", backend, "--device", mesh.radio().path)
        router.cli("join", "--dataset", mesh.dataset)
        eventually(lambda: router.status()["thread"]["attached"])
        mesh_local = str(Dataset.from_text(mesh.dataset).mesh_local_prefix[0x1234])
        device = Device("lamp", [X, mesh_local, "fe80::1"], [matter_service(1)])
        device.register(router)
        browser.wait_for(instance(device), addresses=[X])
        device.register(router, addresses=[mesh_local])
        browser.zeroconf.wait_for(instance(device), addresses=[])
        eventually(lambda: not browser.avahi.cached_addresses("lamp"))
        assert (tap.addresses(device), advertising(router, device)["addresses"]) == (set(), [])
        assert "only mesh-local addresses" in " ".join(router.cli("show", "lamp").stdout.split())
        assert browser.removals == []


def test_the_last_txt_of_those_sent_during_probing_is_published(network, backend, browser, tap):
    router = start_router(network, "router", backend)
    device = Device.matter(1)
    device.register(router, services=[matter_service(1, txt=["v=1"])])
    eventually(lambda: tap.probes(instance(device)))
    for value in ("v=2", "v=3"):
        device.register(router, services=[matter_service(1, txt=[value])])
    browser.wait_for(instance(device), txt=["v=3"])
    ((_, answer),) = eventually(lambda: tap.ask(f"{instance(device)}._matter._tcp.local", TYPE_TXT))
    assert ([record.rdata for record in answer.answers], browser.removals) == ([b"\x03v=3"], [])


def test_a_second_fabric_leaves_the_first_undisturbed(network, backend, browser, tap):
    router = start_router(network, "router", backend)
    device = Device.matter(1)
    device.register(router)
    browser.wait_for(instance(device))
    second = matter_service(7, fabric=0xFAB)
    device.register(router, services=[second])  # Clients send only what has changed.
    browser.wait_for(second.instance, addresses=device.addresses)
    browser.wait_for(instance(device), addresses=device.addresses)
    assert [len(tap.probes(label)) for label in (device.name, instance(device), second.instance)] == [3] * 3
    assert [event.kind for event in browser.zeroconf.events if event.instance == instance(device)] == [
        "add",
        "update",
    ]
    assert (browser.removals, tap.goodbyes()) == ([], [])


def test_the_newest_registration_wins_between_routers_that_do_not_replicate(network, backend, browser, tap):
    """How soon is measured in simulated time, by `test_arbitration`."""
    old, new = (start_router(network, label, backend) for label in ("a", "b"))
    device = Device.matter(1)
    device.register(old)
    browser.wait_for(instance(device), addresses=device.addresses)
    for address in (Y, X):
        device.addresses = [address]
        device.register(new)
        wait_state(new, device, "advertised")
        status = wait_state(old, device, "stale")
        assert (status["conflict_with"], status["addresses"]) == (None, [])
        browser.wait_for(instance(device), addresses=[address])
        tap.wait_addresses(device)
        old, new = new, old
    assert (browser.removals, {record.rtype for record in tap.goodbyes()} - {TYPE_AAAA}) == ([], set())


def test_a_device_is_advertised_once_a_router_without_tsr_lets_go(network, backend, browser):
    router, other = start_router(network, "router", backend), network.host("other", avahi=True)
    device = Device.matter(1)
    publishers = [
        other.spawn("avahi-publish", "-aR", f"{device.name}.local", X),
        other.spawn(
            "avahi-publish", "-sH", f"{device.name}.local", instance(device), "_matter._tcp", 5540, "v=0"
        ),
    ]
    browser.wait_for(instance(device), addresses=[X])
    device.register(router)
    eventually(lambda: f"{device.name}.local." in [each["name"] for each in mdns(router)["conflicts"]])
    status = wait_state(router, device, "conflict")
    assert other.run("ip", "address").stdout.count(f" {status['conflict_with']}/") == 1
    assert status["conflict_with"] in status["problem"]
    for publisher in publishers:
        publisher.stop()
    browser.wait_for(instance(device), addresses=device.addresses, txt=device.services[0].txt)
    assert (wait_state(router, device, "advertised")["problem"], mdns(router)["problem"]) == (None, None)


def test_only_the_end_of_a_registration_is_a_removal_among_three_routers(network, backend, browser, tap):
    routers = [start_router(network, label, backend, replicating=True) for label in ("a", "b", "c")]
    for router in routers:
        router.wait_routine(partners=2)
    staying, leaving, expiring = devices = [Device.matter(number) for number in (1, 2, 3)]
    for device, router in zip(devices, routers, strict=True):
        device.register(router)
    for device in devices:
        for router in routers:
            wait_state(router, device, "advertised")
        browser.wait_for(instance(device))

    leaving.remove(routers[0])
    expiring.register(routers[1], lease=1)
    browser.wait_gone(instance(leaving))
    browser.wait_gone(instance(expiring))

    routers[0].stop()
    routers[1].kill()
    routers[1].host.run("ip", "link", "set", "eth0", "down")
    tap.wait_addresses(staying)
    AvahiWatcher(network.host("newcomer"), "_matter._tcp").wait_for(instance(staying))
    assert instance(staying) not in browser.removals
    assert browser.instances == {instance(staying)}
    assert tap.addresses(leaving) == tap.addresses(expiring) == set()


def test_labels_arrive_byte_for_byte_and_an_awkward_one_spoils_nothing(network, backend, browser, tap):
    router = start_router(network, "router", backend)
    labels = ["v1.2.lamp", "Hall  lamp ", "back\\slash\\032", "Küche 灯", "x" * 63, "é" * 31 + "!", 'a;"b"']
    awkward = b"caf\xe9"
    services = [ServiceRequest(label, "_matter._tcp", 5540) for label in [*labels[:3], awkward, *labels[3:]]]
    device = Device("lamp", [X], services)
    device.register(router)
    eventually(lambda: browser.instances >= set(labels), what=lambda: browser.instances)
    assert "not UTF-8" in wait_state(router, device, "advertised")["problem"]

    def answered():
        tap.packets.clear()
        tap.send(message(questions=[(MATTER, TYPE_PTR)]))
        time.sleep(0.5)
        records = [record for packet in list(tap.packets) for record in packet.records]
        return {record.rdata for record in records if record.name == MATTER} == {
            MATTER.child(label).wire for label in [awkward, *map(str.encode, labels)]
        }

    eventually(answered)
    for label in labels:
        ((_, answer),) = eventually(
            lambda x=label: tap.ask(str(MATTER.child(x.encode())), TYPE_SRV), what=label
        )
        assert answer.answers[0].name.first == label.encode()
    assert browser.removals == []


def test_200_instances_are_found_and_their_renewal_is_silent(network, backend, controller, tap):
    router = start_router(network, "router", backend)
    devices = [Device.matter(number) for number in range(1, 201)]
    for device in devices:
        device.register(router)
    eventually(lambda: mdns(router)["hosts"]["advertised"] == 200)
    eventually(lambda: sum(p.message.is_response for p in tap.about(devices[-1].name)) >= 2)
    browser = Browser(controller)  # It has heard no announcement.
    eventually(lambda: browser.instances == {instance(device) for device in devices})
    browser.zeroconf.wait_for(instance(devices[100]), addresses=devices[100].addresses)

    if backend == "avahi":
        eventually(lambda: not mdns(router)["avahi"]["pending"])
        monitor = router.host.spawn("dbus-monitor", "--system", "--profile")
        monitor.wait_for("NameLost")
    tap.packets.clear()
    for device in devices[:50]:
        device.register(router)
    marker = Device.matter(999)
    marker.register(router)  # Whatever the renewals caused has happened by the time that this is through.
    tap.wait_addresses(marker)
    probed = {r.name for packet in tap.packets if not packet.message.is_response for r in packet.records}
    assert probed == {name(f"{marker.name}.local"), MATTER.child(instance(marker).encode())}
    if backend == "avahi":
        monitor.wait_for("Commit")
        assert monitor.output.count("EntryGroupNew") <= 2  # The marker's host, then perhaps its service.
