"""The life of the service's process: start, signals, stop."""

import asyncio
import gc
import logging
import os
import signal
from pathlib import Path

from otbr_srpl import __version__
from otbr_srpl.service import systemd
from otbr_srpl.service.commands import Commands
from otbr_srpl.service.config import Config
from otbr_srpl.service.control import ControlServer
from otbr_srpl.service.http import HttpServer
from otbr_srpl.service.logs import set_up_logging
from otbr_srpl.service.parts import Parts
from otbr_srpl.service.state import locked
from otbr_srpl.service.supervisor import Supervisor

_log = logging.getLogger(__name__)


def run(config: Config, state_dir: Path) -> bool:
    """Serve until a signal comes, and say whether the end was clean. Raises `ServiceError` at the start."""
    set_up_logging(config.log.level)
    os.umask(0o077)
    with locked(state_dir):
        return asyncio.run(_serve(config, state_dir))


async def _serve(config: Config, state_dir: Path) -> bool:
    supervisor = Supervisor()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            asyncio.get_running_loop().add_signal_handler(number, supervisor.stop)

    parts = Parts(config, state_dir, supervisor)
    logging.getLogger("otbr_srpl").addHandler(parts.events)
    commands = Commands(parts)
    http = HttpServer(config.http, commands) if config.http.enabled else None
    control = ControlServer(state_dir, commands.execute)

    parts.start()
    supervisor.spawn(control.run())
    supervisor.spawn(systemd.feed_watchdog())
    if http:
        supervisor.spawn(http.run())
    gc.freeze()  # Modules and restored hosts need not be walked by every collection.
    listening = ", ".join(parts.listeners.status()["listen"]) or "no port"
    _log.info("otbr-srpl %s started on %s with %d hosts", __version__, listening, len(parts.registry.hosts))
    systemd.notify("READY=1")

    await supervisor.wait()
    systemd.notify("STOPPING=1")
    await parts.stop()
    _log.info("stopped")
    return not supervisor.failed
