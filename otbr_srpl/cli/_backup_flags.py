"""The flags of `backup` and `restore`. Every command loads this, so it imports nothing heavy."""

import argparse
from pathlib import Path

BACKUP_EXAMPLES = ("router.backup", "router.backup --passphrase")
RESTORE_EXAMPLES = ("router.backup", "router.backup --yes --passphrase-file passphrase.txt")


def add_backup(backup: argparse.ArgumentParser) -> None:
    about = "a new file, an earlier backup to replace, or - for standard output"
    backup.add_argument("file", metavar="FILE", help=about)
    about = "the configuration (default: the running service's, else /etc/otbr-srpl/config.toml)"
    backup.add_argument("--config", type=Path, metavar="FILE", help=about)
    _add_passphrase(backup, "encrypt it, with a passphrase from the terminal or standard input")
    backup.add_argument("--no-agent", action="store_true", help="leave out otbr-agent's Thread credentials")


def add_restore(restore: argparse.ArgumentParser) -> None:
    restore.add_argument("file", metavar="FILE", help="what `backup` wrote, or - for standard input")
    about = "where the configuration goes (default: /etc/otbr-srpl/config.toml, or into another --state-dir)"
    restore.add_argument("--config", type=Path, metavar="FILE", help=about)
    _add_passphrase(restore, "ask for the passphrase, as it does anyway if the backup has one")
    restore.add_argument(
        "--no-agent", action="store_true", help="leave otbr-agent on the network that it has"
    )
    restore.add_argument(
        "--yes", action="store_true", help="replace existing state without asking; it is kept"
    )


def _add_passphrase(command: argparse.ArgumentParser, about: str) -> None:
    way = command.add_mutually_exclusive_group()
    way.add_argument("--passphrase", action="store_true", help=about)
    way.add_argument(
        "--passphrase-file", type=Path, metavar="FILE", help="take it from this file's first line"
    )
