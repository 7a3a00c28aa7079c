"""The life of the service's process: start, signals, stop."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable
from pathlib import Path

from otbr_srpl import __version__
from otbr_srpl.replication.secret import SecretText
from otbr_srpl.service import systemd
from otbr_srpl.service.commands import Arguments, Commands
from otbr_srpl.service.config import Config
from otbr_srpl.service.configuration.check import load_secret
from otbr_srpl.service.configuration.page import Page
from otbr_srpl.service.configuration.partners import ConfiguredPartners
from otbr_srpl.service.configuration.reload import Reloader
from otbr_srpl.service.control import ControlServer, Emit
from otbr_srpl.service.logs import set_up_logging
from otbr_srpl.service.parts import Parts
from otbr_srpl.service.state import locked
from otbr_srpl.service.supervisor import Supervisor
from otbr_srpl.system.text import parse_endpoint

_log = logging.getLogger(__name__)


def run(
    config: Config,
    state_dir: Path,
    load_again: Callable[[], Config] | None = None,
    config_file: Path | None = None,
) -> bool:
    """Serve until told to stop, and say whether the end was clean. Raises `ServiceError` at the start.

    `load_again` gives the configuration for a reload, and `config_file` is the one that a backup takes.
    """
    set_up_logging(config.log.level)
    os.umask(0o077)
    secret = load_secret(config)
    with locked(state_dir):
        return asyncio.run(_serve(config, state_dir, load_again or (lambda: config), secret, config_file))


async def _serve(
    config: Config,
    state_dir: Path,
    load: Callable[[], Config],
    secret: SecretText | None,
    config_file: Path | None,
) -> bool:
    loop = asyncio.get_running_loop()
    supervisor = Supervisor()
    hung_up = asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, supervisor.stop)
    loop.add_signal_handler(signal.SIGINT, supervisor.stop)
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)

    parts = Parts(config, state_dir, supervisor)
    logging.getLogger("otbr_srpl").addHandler(parts.events)
    commands = Commands(parts)
    commands.config_file = config_file
    page = Page(config.http, commands)
    named = config.replication.partners if config.replication.enabled else ()
    partners = ConfiguredPartners(named, parts.mdns.lookup, parts.replicating.set_partners)
    reloader = Reloader(load, parts, page, partners, secret)

    async def execute(request: Arguments, emit: Emit) -> object:
        if request.get("command") == "reload":
            return await reloader.reload()
        if request.get("command") == "ports":
            return _ports(parts)
        return await commands.execute(request, emit)

    control = ControlServer(state_dir, execute)

    parts.start()
    supervisor.spawn(control.run())
    supervisor.spawn(systemd.feed_watchdog())
    supervisor.spawn(page.run())
    supervisor.spawn(partners.run())
    supervisor.spawn(reloader.serve(hung_up))
    gc.freeze()  # Modules and restored hosts need not be walked by every collection.
    listening = ", ".join(parts.listeners.status()["listen"]) or "no port"
    _log.info("otbr-srpl %s started on %s with %d hosts", __version__, listening, len(parts.registry.hosts))
    systemd.notify("READY=1")

    await supervisor.wait()
    systemd.notify("STOPPING=1")
    await parts.stop()
    _log.info("stopped")
    return not supervisor.failed


def _ports(parts: Parts) -> list[int]:
    """Those that `run --check` must not take for another program's."""
    status, http = parts.listeners.status(), parts.config.http
    held = [*status["listen"], *status["tls"]]
    if http.enabled:
        held.append(http.endpoint)
    return sorted({parse_endpoint(text)[1] for text in held})
