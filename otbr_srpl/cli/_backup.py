"""`backup` and `restore`: their file, their questions and their reports."""

import argparse
import getpass
import json
import os
import sys
import time
from pathlib import Path
from typing import TextIO

from otbr_srpl.cli.exits import Exit
from otbr_srpl.service._backup.archive import MAGIC, MAX_SIZE, Backup, BackupError, pack, unpack
from otbr_srpl.service._backup.collect import collect
from otbr_srpl.service._backup.restore import restore
from otbr_srpl.service.config import DEFAULT_CONFIG
from otbr_srpl.service.errors import ConfigError, ServiceError
from otbr_srpl.system.files import read_bounded, write_private
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted, decode_text, printable

_LONGEST_LINE = 4096
_READ_TIMEOUT = 120.0


def backup_command(arguments: argparse.Namespace) -> Exit:
    path = None if arguments.file == "-" else Path(os.path.realpath(arguments.file))
    _check_target(path)
    passphrase = None
    if arguments.passphrase or arguments.passphrase_file:
        passphrase = _passphrase(arguments, twice=True)
    backup, notes = collect(arguments.state_dir, arguments.config, not arguments.no_agent)
    try:
        data = pack(backup, passphrase)
        if path:
            write_private(path, data)
        else:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
    except BackupError as error:
        raise ServiceError(f"the backup {error}") from None
    except OSError as error:
        raise ServiceError(f"cannot write {arguments.file}: {error.strerror}") from None
    if passphrase is None and _has_credentials(backup):
        notes.append(Problem("it holds the Thread network's key", "keep it private, or use --passphrase"))
    result = {
        "file": str(path or "-"),
        **_summary(backup),
        "encrypted": passphrase is not None,
        "notes": notes,
    }
    lines = [f"Wrote {arguments.file if path else 'the backup'}: {_inventory(backup)}."]
    _report(arguments, result, lines, notes, sys.stdout if path else sys.stderr)
    return Exit.OK


def restore_command(arguments: argparse.Namespace) -> Exit:
    def confirm(at_stake: list[str]) -> None:
        if not arguments.yes:
            _confirm(arguments.state_dir, at_stake)

    try:
        backup = unpack(_read(arguments.file), lambda: _passphrase(arguments, twice=False))
    except BackupError as error:
        raise ServiceError(
            f"{'standard input' if arguments.file == '-' else arguments.file} {error}"
        ) from None
    done = restore(backup, arguments.state_dir, arguments.config, not arguments.no_agent, confirm)
    made = time.strftime("%Y-%m-%d %H:%M", time.localtime(backup.made))
    lines = [f"Restored the backup of {made}: {_inventory(backup)}."]
    if done.kept:
        lines.append(f"What was there before is kept in {done.kept}.")
    if done.config_file in (None, DEFAULT_CONFIG):
        lines.append("Now start the service.")
    else:
        lines.append(f"Now start the service with --config {done.config_file}.")
    result = {
        **_summary(backup),
        "kept": done.kept and str(done.kept),
        "config_file": done.config_file and str(done.config_file),
        "notes": done.notes,
    }
    _report(arguments, result, lines, done.notes, sys.stdout)
    return Exit.OK


def _check_target(path: Path | None) -> None:
    """A slip of the hand must not cost some other file."""
    if path is None:
        if sys.stdout.isatty():
            raise ConfigError(Problem("a backup is not text", "name a file, or redirect standard output"))
        return
    try:
        if os.path.lexists(path) and not (path.is_file() and _start_of(path) in (b"", MAGIC)):
            raise ServiceError(Problem(f"{path} exists, and is no backup", "name a new file"))
    except OSError as error:
        raise ServiceError(f"cannot replace {path}: {error.strerror}") from None


def _start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(len(MAGIC))


def _read(name: str) -> bytes:
    try:
        if name != "-":
            return read_bounded(Path(name), MAX_SIZE, _READ_TIMEOUT)
        return sys.stdin.buffer.read(MAX_SIZE) if sys.stdin else b""
    except OSError as error:
        raise ServiceError(f"cannot read {name}: {error.strerror}") from None


def _passphrase(arguments: argparse.Namespace, twice: bool) -> str:
    try:
        if arguments.passphrase_file:
            text = decode_text(read_bounded(arguments.passphrase_file, _LONGEST_LINE))
        elif sys.stdin and sys.stdin.isatty():
            text = getpass.getpass("Passphrase: ")
            if twice and getpass.getpass("Again: ") != text:
                raise ServiceError(Problem("the two passphrases differ", "nothing was written"))
        else:
            text = decode_text(_line())
    except EOFError:
        text = ""
    except UnicodeDecodeError:
        raise ConfigError(Problem("the passphrase is not text", "give it as UTF-8")) from None
    except OSError as error:
        raise ConfigError(f"cannot read the passphrase: {error.strerror}") from None
    if passphrase := text.partition("\n")[0].removesuffix("\r"):
        return passphrase
    remedy = "type it, give it on standard input, or use --passphrase-file"
    raise ConfigError(Problem("the backup needs a passphrase, and none was given", remedy))


def _confirm(state_dir: Path, at_stake: list[str]) -> None:
    print(printable(f"This router has existing state: {', '.join(at_stake)}."), file=sys.stderr)
    print(printable(f"It would be kept in a folder in {state_dir}."), file=sys.stderr)
    print("Replace it? [y/N] ", end="", file=sys.stderr, flush=True)
    if _line().strip().lower() not in (b"y", b"yes"):
        raise ServiceError(Problem("nothing was changed", "answer y, or use --yes"))


def _line() -> bytes:
    return sys.stdin.buffer.readline(_LONGEST_LINE) if sys.stdin else b""


def _has_credentials(backup: Backup) -> bool:
    stored = backup.files.get("thread-credentials.json", b"null")
    return bool(backup.agent_dataset) or b"null" not in stored  # After `leave` the file says null.


def _summary(backup: Backup) -> dict[str, object]:
    return {
        "made": round(backup.made),
        "hosts": len(backup.rows),
        "credentials": _has_credentials(backup),
        "configuration": backup.configuration is not None,
        "files": sorted(backup.files),
    }


def _inventory(backup: Backup) -> str:
    credentials = "the Thread credentials" if _has_credentials(backup) else "no Thread credentials"
    configuration = "no configuration" if backup.configuration is None else "the configuration"
    hosts = counted(len(backup.rows), "host")
    return f"{hosts}, the aliases and the history, {credentials}, and {configuration}"


def _report(
    arguments: argparse.Namespace, result: object, lines: list[str], notes: list[Problem], output: TextIO
) -> None:
    if arguments.json:
        print(json.dumps(result, indent=2), file=output)
    else:
        print(*map(printable, [*lines, *(f"Note: {note}." for note in notes)]), sep="\n", file=output)
