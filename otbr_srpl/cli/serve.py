"""The commands that read the configuration and act on it: `run` and `hand-back`."""

import argparse
import asyncio
import dataclasses
import functools
import json
import logging
import os
import sys
from pathlib import Path

from otbr_srpl.cli.exits import Exit
from otbr_srpl.service import app, failing_over
from otbr_srpl.service.config import Config, Tables, config_path, load_config
from otbr_srpl.service.configuration.check import check_start
from otbr_srpl.service.errors import ConfigError, ServiceError
from otbr_srpl.service.logs import set_up_logging
from otbr_srpl.service.state import locked
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.mesh import hand_back

# The table and key that each flag overrides.
_FLAGS = {
    "link": ("thread", "link"),
    "device": ("thread", "device"),
    "interface": ("lan", "interfaces"),
    "listen": ("srp", "listen"),
    "mdns": ("mdns", "backend"),
    "zone": ("replication", "zone"),
    "log_level": ("log", "level"),
}

_log = logging.getLogger(__name__)


def run_command(arguments: argparse.Namespace) -> Exit:
    flags = _flag_tables(arguments)
    config = load_config(arguments.config, flags)
    if arguments.check:
        if unchecked := check_start(config, arguments.state_dir, config_path(arguments.config)):
            print(f"otbr-srpl: not checked, for want of access: {', '.join(unchecked)}", file=sys.stderr)
        settings = dataclasses.asdict(config)
        settings["replication"]["secret"] = config.replication.secret and "(hidden)"
        print(json.dumps(settings, indent=2, default=str))
        return Exit.OK
    load_again = functools.partial(_load_again, arguments.config, flags)
    clean = app.run(config, arguments.state_dir, load_again, config_path(arguments.config))
    return Exit.OK if clean else Exit.BUG


def _load_again(path: Path | None, flags: Tables) -> Config:
    if path and os.path.exists(path) and not os.path.isfile(path):  # A pipe would now read as empty.
        raise ConfigError(f"{path} is not a regular file, and cannot be read again")
    return load_config(path, flags)


def _flag_tables(arguments: argparse.Namespace) -> Tables:
    flags: dict[str, dict[str, object]] = {}
    for flag, (table, key) in _FLAGS.items():
        if (value := getattr(arguments, flag)) is not None:
            flags.setdefault(table, {})[key] = value
    if (page := getattr(arguments, "http", None)) is not None:
        flags["http"] = {"enabled": True}
        if isinstance(page, str):
            flags["http"]["listen"] = page
    return flags


def hand_back_command(arguments: argparse.Namespace) -> Exit:
    set_up_logging("info")
    try:
        config = load_config(arguments.config)
    except ConfigError as error:  # The mesh must not stay without a registrar over a typing mistake.
        _log.warning("%s; going on with the default settings", error)
        config = Config()
    with locked(arguments.state_dir):  # A running service still needs what it has taken.
        try:
            asyncio.run(_hand_back(config, arguments.state_dir, getattr(arguments, "keep_prefix", False)))
        except LinkError as error:
            raise ServiceError(str(error)) from None
    return Exit.OK


async def _hand_back(config: Config, state_dir: Path, keep_prefix: bool) -> None:
    try:
        await hand_back(config.thread, state_dir)
    finally:
        await failing_over.hand_back(config.thread, state_dir, keep_prefix)
