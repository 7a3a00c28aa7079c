"""Reading a router's state, whether or not its service runs. Nothing is changed."""

import os
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from otbr_srpl.service._backup import agent
from otbr_srpl.service._backup.archive import MAGIC, MAX_SIZE, Backup
from otbr_srpl.service._backup.selection import is_portable_file, is_portable_setting
from otbr_srpl.service.config import config_path, load_config
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import NotRunningError, ServiceError
from otbr_srpl.srp._contents import Contents
from otbr_srpl.srp.database import Database, StoreError
from otbr_srpl.srp.store import STORE_FILE, describe_losses
from otbr_srpl.system.files import read_bounded
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.choice import choose

_TRIES = 5


class _Running(NamedTuple):
    link: str | None = None  # None if no service runs.
    config_file: Path | None = None


def collect(state_dir: Path, config_file: Path | None, ask_agent: bool) -> tuple[Backup, list[Problem]]:
    """The backup, and what its maker should know of it. Raises `ServiceError`."""
    notes: list[Problem] = []
    running = _flush(state_dir, notes)
    try:
        files, contents = _at_one_moment(state_dir)
        backup = Backup(time.time(), files=files, rows=contents.rows)
        backup.settings = {key: value for key, value in contents.settings.items() if is_portable_setting(key)}
        path = config_path(config_file or running.config_file)
        config = load_config(path)
        backup.configuration = read_bounded(path, MAX_SIZE) if path else None
        if secret_file := config.replication.secret_file:
            backup.secret = read_bounded(secret_file, MAX_SIZE)
    except StoreError as error:
        raise ServiceError(str(error)) from None
    except OSError as error:
        remedy = "run the command with sudo" if isinstance(error, PermissionError) else None
        raise ServiceError(
            Problem(f"cannot read {error.filename or state_dir}: {error.strerror}", remedy)
        ) from None
    if contents.damage:
        losses = describe_losses(contents.lost_hosts, contents.lost_unnamed)
        notes.append(Problem(f"the store is damaged, and the backup has what is sound ({losses})"))
    if ask_agent and (running.link or choose(config.thread, state_dir)) == "otbr":
        dataset = agent.read_dataset(config.thread)
        backup.agent_dataset = dataset.to_wire() if dataset else None
    return backup, notes


def _flush(state_dir: Path, notes: list[Problem]) -> _Running:
    """Have a running service write down all that it knows."""
    try:
        link = ask(state_dir, "status")["thread"]["link"]
    except NotRunningError:
        return _Running()
    try:
        config_file = ask(state_dir, "flush")["config_file"]
    except ServiceError as error:  # Its disk is full, or it has not been restarted since an upgrade.
        notes.append(Problem(f"the latest changes may be missing: {Problem.of(error).cause}"))
        return _Running(link)
    return _Running(link, Path(config_file) if config_file and os.path.isfile(config_file) else None)


def _at_one_moment(state_dir: Path) -> tuple[dict[str, bytes], Contents]:
    """One commit of the store, and the files as they were both before and after it was read."""
    files = dict(_files(state_dir, ""))
    for tries_left in reversed(range(_TRIES)):
        contents = Database(state_dir / STORE_FILE).snapshot()
        if contents is None:
            raise ServiceError(Problem(f"no service has kept its state in {state_dir}", "see --state-dir"))
        before, files = files, dict(_files(state_dir, ""))
        # A commit that overtakes the reader looks like damage, once.
        if files == before and not (contents.damage and tries_left):
            return files, contents
    raise ServiceError(Problem(f"the files in {state_dir} keep changing", "try again"))


def _files(state_dir: Path, prefix: str) -> Iterator[tuple[str, bytes]]:
    """No link is followed: root may be reading a folder that the service's user can write."""
    for entry in sorted(os.scandir(state_dir / prefix), key=lambda entry: entry.name):
        path = prefix + entry.name
        if not is_portable_file(path):
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _files(state_dir, f"{path}/")
        elif entry.is_file(follow_symlinks=False) and (data := _read(entry.path)) is not None:
            yield path, data


def _read(path: str) -> bytes | None:
    """None for what has just gone, or is an earlier backup."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:
        return None
    with open(descriptor, "rb") as file:
        data = file.read(MAX_SIZE) if stat.S_ISREG(os.fstat(descriptor).st_mode) else None
    return None if data is None or data.startswith(MAGIC) else data
