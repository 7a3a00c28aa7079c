"""The power returns to a whole house."""

import pytest

from hw.rig import Service, eventually

COUNT = 30
ROLES = ["router", "child", "child", "child", "sleepy"]  # A parent may take as few as ten children.


@pytest.mark.timeout(900)
def test_thirty_devices_that_start_together_all_register(bench, link):
    router = bench.router(link)
    browser = bench.lan.browse()
    devices = {bench.name(f"device{number}"): bench.device(attach=False) for number in range(COUNT)}
    for number, (name, device) in enumerate(devices.items()):
        device.configure(bench.dataset, ROLES[number % len(ROLES)])
        device.register(name, Service(name, txt={"SII": "5000", "SAI": "300"}, subtypes=("_I1",)), wait=False)
    for device in devices.values():
        device.start()

    for device in devices.values():
        device.wait_registered(timeout=300)
    assert {result for device in devices.values() for result in device.srp_results} <= {
        "OK",
        "ResponseTimeout",
    }
    assert {host["name"] for host in router.hosts()} == set(devices)
    eventually(lambda: browser.present >= set(devices), what=lambda: f"{set(devices) - browser.present}")
    for name, device in devices.items():
        addresses = device.routable_addresses()
        eventually(lambda: bench.lan.addresses(name) == addresses, what=f"the address of {name}")  # noqa: B023
    assert not browser.removals & set(devices)
