"""Putting a backup in place. All is prepared first, and a failure takes every step back."""

import asyncio
import contextlib
import itertools
import json
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from otbr_srpl.service._backup import agent, rebirth
from otbr_srpl.service._backup.archive import Backup
from otbr_srpl.service._backup.selection import KEPT_STATE, is_portable_file, outlasts_a_restore
from otbr_srpl.service.config import DEFAULT_CONFIG, Config, load_config
from otbr_srpl.service.errors import ConfigError, ServiceError
from otbr_srpl.service.state import SYSTEM_STATE_DIR, locked
from otbr_srpl.srp.database import Database, StoreError
from otbr_srpl.srp.store import STORE_FILE
from otbr_srpl.system.files import sync_folder, write_private
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted
from otbr_srpl.thread.choice import SUPERSEDED, choose
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.spinel.memory import Credentials
from otbr_srpl.wire.name import bytes_text

_STAGE = ".restoring"
_CLOCK_SLACK = 3600.0


class Restored(NamedTuple):
    kept: Path | None  # The folder with all that was replaced.
    config_file: Path | None
    notes: list[Problem]


def restore(
    backup: Backup,
    state_dir: Path,
    config_file: Path | None,
    use_agent: bool,
    confirm: Callable[[list[str]], None],
) -> Restored:
    """`confirm` hears what would be replaced, and raises to prevent it. Raises `ServiceError`."""
    is_new = not os.path.lexists(state_dir)
    try:
        with locked(state_dir), tempfile.TemporaryDirectory() as scratch:
            plan = _Plan(backup, state_dir, config_file, use_agent, Path(scratch))
            if at_stake := plan.at_stake():
                confirm(at_stake)
            return plan.carry_out()
    except (OSError, sqlite3.Error, LinkError, DatasetError) as error:
        cause = (
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        )
        remedy = "run the command with sudo" if isinstance(error, PermissionError) else "nothing was changed"
        raise ServiceError(Problem(f"cannot restore: {cause}", remedy)) from None
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                state_dir.rmdir()  # Only if it is still empty.


class _Plan:
    """Making it changes nothing but `scratch`, where the new state folder is drafted."""

    def __init__(
        self, backup: Backup, state_dir: Path, config_file: Path | None, use_agent: bool, scratch: Path
    ) -> None:
        self._state_dir = state_dir
        self._draft = scratch / "state"
        self._notes: list[Problem] = []
        self._outside: dict[Path, bytes] = {}  # The configuration and its secret.
        self._config_file: Path | None = None
        self._for_agent: Dataset | None = None
        self._agents_own: Dataset | None = None
        self._draft_state(backup)
        if backup.configuration is None:
            self._config = load_config(config_file if config_file and config_file.exists() else None)
        else:
            self._config = self._plan_configuration(backup, backup.configuration, config_file, scratch)
        self._plan_credentials(backup, use_agent)

    def _draft_state(self, backup: Backup) -> None:
        self._draft.mkdir()
        for name in filter(is_portable_file, backup.files):
            (self._draft / name).parent.mkdir(parents=True, exist_ok=True)
            (self._draft / name).write_bytes(backup.files[name])
        rebirth.renew_radio(self._draft)
        now = time.time()
        with contextlib.closing(Database(self._draft / STORE_FILE)) as database:
            database.write(rebirth.aged_store(backup, now))
        if now < backup.made - _CLOCK_SLACK:
            cause = "this machine's clock is earlier than the backup, so leases cannot be counted down yet"
            self._notes.append(Problem(cause, "set the clock before you start the service"))

    def _plan_configuration(self, backup: Backup, text: bytes, named: Path | None, scratch: Path) -> Config:
        """The backup never chooses a path: a secret that is not in place goes beside the configuration."""
        is_packaged = self._state_dir.absolute() == SYSTEM_STATE_DIR
        target = named or (DEFAULT_CONFIG if is_packaged else self._state_dir / DEFAULT_CONFIG.name)
        self._config_file = target = Path(os.path.realpath(target))
        config = _parse(text, scratch)
        old = config.replication.secret_file
        if old and backup.secret is not None and not self._stays(old, backup.secret):
            new = target.with_name(old.name if old.name == "secret" else f"{target.stem}.secret")
            self._outside[new] = backup.secret
            for quoted in (f'"{old}"', f"'{old}'"):
                text = text.replace(os.fsencode(quoted), json.dumps(str(new)).encode())
            if _parse(text, scratch).replication.secret_file != new:
                self._notes.append(
                    Problem(f"the secret is now in {new}", f"set secret_file in {target} to that")
                )
        self._outside[target] = text
        return config

    def _stays(self, path: Path, data: bytes) -> bool:
        return not path.absolute().is_relative_to(self._state_dir.absolute()) and _holds(path, data)

    def _plan_credentials(self, backup: Backup, use_agent: bool) -> None:
        stored = Credentials(self._draft, on_replaced=lambda: None)
        dataset = None if (self._draft / SUPERSEDED).exists() else stored.dataset
        if backup.agent_dataset:
            dataset = Dataset.from_wire(backup.agent_dataset)
        if dataset is None:
            return
        if use_agent and choose(self._config.thread, self._draft) == "otbr":
            own = agent.read_dataset(self._config.thread)
            if not own or own.extended_pan_id != dataset.extended_pan_id:  # Else its copy is as recent.
                self._for_agent, self._agents_own = dataset, own
        elif backup.agent_dataset:
            asyncio.run(stored.replace(dataset))
            (self._draft / SUPERSEDED).touch()  # The dongle may be meant for an agent that is still to come.
            cause = "the Thread credentials were otbr-agent's, and no agent has been given them"
            remedy = 'start the agent and restore again, or set [thread] link = "spinel" to use a dongle'
            self._notes.append(Problem(cause, remedy))

    def at_stake(self) -> list[str]:
        """What a fresh installation would not have, even after its service has run."""
        found = []
        try:
            contents = Database(self._state_dir / STORE_FILE).snapshot()
        except StoreError:
            found.append("a store of a newer format")
        else:
            if contents and contents.rows:
                found.append(counted(len(contents.rows), "host"))
            if contents and b"alias/" in contents.settings.get("shared", b""):
                found.append("aliases")
        credentials = Credentials(self._state_dir, on_replaced=lambda: None)
        if credentials.dataset or credentials.problem:
            found.append("Thread credentials")
        if self._agents_own:
            found.append(f"otbr-agent's network {bytes_text(self._agents_own.network_name or b'')}")
        for path, data in self._outside.items():
            if path.exists() and not _holds(path, data) and not _has_only_defaults(path):
                found.append(str(path))
        return found

    def carry_out(self) -> Restored:
        state_dir, stage = self._state_dir, self._state_dir / _STAGE
        names = (state_dir / f"{KEPT_STATE}{number}" for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        shutil.rmtree(stage, ignore_errors=True)
        with contextlib.ExitStack() as undo:
            undo.callback(shutil.rmtree, stage, ignore_errors=True)
            _copy_private(self._draft, stage, state_dir.stat())
            kept.mkdir(mode=0o700)
            undo.callback(kept.rmdir)
            for path in list(state_dir.iterdir()):
                if path != stage and not outlasts_a_restore(path.name):
                    _move(path, kept / path.name, undo)
            for path in list(stage.iterdir()):
                _move(path, state_dir / path.name, undo)
            for path, data in self._outside.items():
                self._replace_outside(path, data, kept, undo)
            self._give_agent(kept, undo)
            undo.pop_all()
        stage.rmdir()
        sync_folder(kept)
        with contextlib.suppress(OSError):
            kept.rmdir()  # If nothing was there.
        sync_folder(state_dir)
        return Restored(kept if kept.exists() else None, self._config_file, self._notes)

    def _replace_outside(self, path: Path, data: bytes, kept: Path, undo: contextlib.ExitStack) -> None:
        """The service's user must be able to read it, and nobody else if it may hold a secret."""
        if _holds(path, data):
            return
        owner, is_public = self._state_dir.stat(), False
        if path.exists():
            old, status = path.read_bytes(), path.stat()
            _keep(kept / f"replaced-{path.name}", old, undo)
            undo.callback(_write_as, path, old, status.st_uid, status.st_gid, status.st_mode & 0o777)
            is_public = path == self._config_file and bool(status.st_mode & 0o004)
        else:
            path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
            undo.callback(path.unlink, missing_ok=True)
        if is_public and not self._config.replication.secret:
            _write_as(path, data, os.geteuid(), os.getegid(), 0o644)
        elif owner.st_uid == os.geteuid():
            write_private(path, data)
        else:
            _write_as(path, data, os.geteuid(), owner.st_gid, 0o640)

    def _give_agent(self, kept: Path, undo: contextlib.ExitStack) -> None:
        if self._agents_own:
            _keep(kept / "agent-dataset.txt", self._agents_own.to_wire().hex().encode() + b"\n", undo)
        if self._for_agent:
            agent.write_dataset(self._config.thread, self._for_agent)


def _parse(text: bytes, scratch: Path) -> Config:
    path = scratch / DEFAULT_CONFIG.name
    path.write_bytes(text)
    try:
        return load_config(path)
    except ConfigError as error:
        raise ServiceError(str(error).replace(str(path), "the backup's configuration")) from None


def _has_only_defaults(path: Path) -> bool:
    try:
        return load_config(path) == Config()
    except ConfigError:
        return False


def _holds(path: Path, data: bytes) -> bool:
    return os.path.isfile(path) and path.stat().st_size == len(data) and path.read_bytes() == data


def _move(old: Path, new: Path, undo: contextlib.ExitStack) -> None:
    old.rename(new)
    undo.callback(new.rename, old)


def _keep(path: Path, data: bytes, undo: contextlib.ExitStack) -> None:
    write_private(path, data)
    undo.callback(path.unlink)


def _write_as(path: Path, data: bytes, user: int, group: int, mode: int) -> None:
    write_private(path, data)
    os.chown(path, user, group, follow_symlinks=False)
    os.chmod(path, mode, follow_symlinks=False)


def _copy_private(source: Path, target: Path, owner: os.stat_result) -> None:
    """What root restores must belong to the service's user."""
    if source.is_dir():
        target.mkdir(mode=0o700)
        for path in source.iterdir():
            _copy_private(path, target / path.name, owner)
    else:
        write_private(target, source.read_bytes())
    if os.geteuid() == 0:
        os.chown(target, owner.st_uid, owner.st_gid, follow_symlinks=False)
