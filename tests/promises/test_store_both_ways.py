"""The store's seals and copies neither stop a released version, nor take what it wrote for damage."""

from tests.lab.device import Device
from tests.promises.release import CURRENT


def test_a_store_goes_to_a_released_version_and_back(released, local_router):
    router, lamp, plug = local_router().start(), Device("lamp"), Device("plug")
    lamp.register(router, addresses=["fd00::1"])
    sequence = router.wait_routine().status()["replication"]["dataset_id"][:2]
    router.kill()

    router.command = released.command
    assert router.start().names() == {"lamp"}
    lamp.register(router, addresses=["fd00::2"])
    plug.register(router)
    router.wait_routine().stop()

    router.command = CURRENT.command
    status = router.start().wait_routine().status()
    assert (router.names(), router.show("lamp")["addresses"]) == ({"lamp", "plug"}, ["fd00::2"])
    assert status["store"]["set_aside"] is None
    assert int(status["replication"]["dataset_id"][:2], 16) == (int(sequence, 16) + 2) % 256
