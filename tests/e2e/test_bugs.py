"""An unexpected exception ends the service, and takes its entry out of the mesh first."""

import signal
import sys

import pytest

from tests.e2e.test_main_path import wait_published

# The real service, with a part that raises on SIGUSR1.
SERVICE = """
import asyncio, signal, sys
from otbr_srpl.cli.main import main
from {module} import {part} as Part

def fail():
    raise RuntimeError("planted")

async def run(self, *arguments, real=Part.run):
    told = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, {handler})
    task = asyncio.create_task(real(self, *arguments))
    try:
        await told.wait()
    finally:
        task.cancel()
    fail()

Part.run = run
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("module", "part", "handler"),
    [
        ("otbr_srpl.service.replicating", "Replicating", "told.set"),
        ("otbr_srpl.srp.store", "Store", "told.set"),
        ("otbr_srpl.mdns.api", "Mdns", "fail"),
    ],
)
def test_a_failed_task_or_callback_withdraws_the_entry(mesh, border_router, module, part, handler):
    script = SERVICE.format(module=module, part=part, handler=handler)
    # With this child timeout, only a withdrawal can empty Network Data within the test.
    router = border_router("pi", {"thread": {"child_timeout": 3600}}, command=[sys.executable, "-c", script])
    wait_published(router)
    assert router.process.stop(signal.SIGUSR1, timeout=60) == 4
    assert "RuntimeError: planted" in router.log
    assert mesh.services() == []
