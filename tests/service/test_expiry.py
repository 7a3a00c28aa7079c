import asyncio
import time

from otbr_srpl.service.expiry import Expiry
from tests.lab.device import Device
from tests.srp.bench import Bench


async def test_the_timer_ends_a_lease_that_a_renewal_has_moved():
    bench, device, ended = Bench(), Device("lamp"), asyncio.Event()
    Expiry(bench.registry)
    bench.registry.subscribe(lambda change: change.cause == "expired" and ended.set())
    bench.now = time.monotonic() - 31.8  # Each update takes the bench a second.
    bench.accept(device.update(lease=30))
    bench.accept(device.update(lease=30))
    assert bench.changes[-1].times_only
    await ended.wait()
    assert time.monotonic() >= bench.host("lamp").expires
    assert not bench.host("lamp").active
