"""Trust and identity between real services, with stand-in dongles."""

import shutil

from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router


def replication(router):
    return router.status()["replication"]


def wait_grounds(router, expected):
    def grounds():
        partners = replication(router)["partners"]
        return {each["id"]: each["trusted_by"] for each in partners if each["state"] == "routine"}

    eventually(lambda: grounds() == expected, 90, lambda: f"{grounds()} to be {expected}:\n{router.log}")


def test_a_guest_changes_nothing_until_it_is_trusted(network, border_router):
    home = border_router("home")
    guest = Router(network.host("guest"), "--link", "none", "--mdns", "builtin").start()
    identity = replication(guest)["id"]
    wait_grounds(home, {identity: None})
    lamp, plug = Device.matter(1), Device.matter(2)
    lamp.register(home)
    home.cli("name", lamp.name, "Kitchen")
    eventually(lambda: lamp.name in guest.names())
    guest.cli("name", lamp.name, "Mine")
    guest.cli("forget", lamp.name)
    plug.register(guest)
    eventually(lambda: plug.name in home.names(), what="what the guest sent last")
    assert home.show(lamp.name)["alias"] == "Kitchen" and lamp.name in home.names()
    assert f"otbr-srpl trust {replication(guest)['name']}" in home.cli("doctor", check=False).stdout
    assert "no connected partner is called 'cellar'" in home.cli("trust", "cellar", check=False).stderr

    assert home.cli("trust", identity).stdout == f"{replication(guest)['name']} is trusted.\n"
    eventually(lambda: lamp.name not in home.names(), what="its `forget` to count")
    assert "no longer trusted" in home.cli("trust", identity, "--undo").stdout
    wait_grounds(home, {identity: None})
    assert home.cli("history").stdout.count("`trust`") == 2


def test_a_copied_state_folder_takes_a_new_identity_and_proves_the_mesh(network, mesh, border_router):
    original = border_router("original").wait_routine()
    identity = replication(original)["id"]
    original.stop()
    twin = Router(network.host("twin", avahi=True), "--device", mesh.radio().path)
    shutil.copytree(original.state_dir, twin.state_dir)
    twin.start().wait_routine()
    assert replication(twin)["id"] == identity, "a card that has only moved keeps it"

    original.start()
    wait_grounds(twin, {identity: "mesh"})
    wait_grounds(original, {replication(twin)["id"]: "mesh"})
    assert replication(twin)["id"] != identity == replication(original)["id"]
    assert "as after copying an SD card" in twin.cli("history").stdout
    assert (twin.state_dir / "tls.pem").read_bytes() != (original.state_dir / "tls.pem").read_bytes()
    original.stop()
    original.start()  # It dials, and so is shown the new certificate.
    wait_grounds(original, {replication(twin)["id"]: "mesh"})
