import os
import socket
import subprocess
import sys

from tests.lab.device import Device


def test_readiness_watchdog_and_stopping_are_notified(local_router, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        address = f"otbr-srpl-test-{os.getpid()}"
        manager.bind("\0" + address)
        manager.settimeout(60)
        router = local_router().start({"NOTIFY_SOCKET": "@" + address, "WATCHDOG_USEC": "3000000"})
        assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        router.stop()
        assert (
            next(state for state in iter(lambda: manager.recv(100), b"") if state != b"WATCHDOG=1")
            == b"STOPPING=1"
        )


def test_the_journal_gets_levels_and_no_times(tmp_path):
    script = (
        "import logging; from otbr_srpl.service.logs import set_up_logging; set_up_logging('info');"
        "log = logging.getLogger('otbr_srpl.x'); log.debug('no'); log.info('a'); log.warning('b\\n<0>c')"
    )
    with open(tmp_path / "journal", "w") as journal:
        stream = os.fstat(journal.fileno())
        environment = {**os.environ, "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        subprocess.run([sys.executable, "-c", script], stderr=journal, env=environment, check=True)
    assert (tmp_path / "journal").read_text() == "<6>a\n<4>b\\n<0>c\n"


def test_routine_traffic_is_not_logged(local_router):
    router = local_router().start().wait_routine()
    before = router.log
    device = Device.matter(1)
    for _ in range(3):
        device.register(router)
    device.remove(router)
    assert router.log == before
