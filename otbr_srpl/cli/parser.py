"""The command line's grammar and help. It imports little, so that every command starts quickly."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from otbr_srpl import __version__
from otbr_srpl.cli import _backup_flags, register_flags, run_flags, verify_flags
from otbr_srpl.cli.exits import MEANINGS
from otbr_srpl.cli.flags import Words, add_config, add_host, count, seconds
from otbr_srpl.cli.register_flags import ALGORITHMS
from otbr_srpl.cli.since import seconds_ago

__all__ = ["ALGORITHMS", "build_parser", "parse"]

# What other programs call our commands.
_OTHER_WORDS = {
    "start": "run",
    "ls": "list",
    "devices": "list",
    "info": "show",
    "log": "history",
    "logs": "history",
    "alias": "name",
    "rename": "name",
    "remove": "forget",
    "delete": "forget",
    "rm": "forget",
    "check": "doctor",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Also takes `help [COMMAND]`, and names the nearest command to one that does not exist."""
    parser, names = _build()
    words = list(argv)
    if words[:1] == ["help"]:
        words = [*words[1:2], "--help"]
    if words and words[0] not in names and (nearest := _nearest(words[0], names)):
        parser.error(f"there is no command {words[0][:40]!r}; the nearest is `otbr-srpl {nearest}`")
    return parser.parse_args(words)


def _nearest(word: str, names: list[str]) -> str | None:
    if word.startswith("-"):
        return None
    import difflib

    word = word[:40].lower()
    close = difflib.get_close_matches(word, names, 1, 0.75)
    return _OTHER_WORDS.get(word) or next(iter(close), None)


def build_parser() -> argparse.ArgumentParser:
    return _build()[0]


def _build() -> tuple[argparse.ArgumentParser, list[str]]:
    """The parser, and the names of its commands."""
    codes = "".join(f"  {code.value:<4} {meaning}\n" for code, meaning in MEANINGS.items())
    parser = argparse.ArgumentParser(
        prog="otbr-srpl",
        description="Keeps Thread devices reachable: an SRP registrar that replicates between border\n"
        "routers and advertises on the LAN.",
        epilog=_examples(["status", "join --code 123456784", "show 0x2A", "doctor"])
        + f"\n\nexit codes:\n{codes}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"otbr-srpl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(
        name: str, summary: str, *examples: str, state: bool = True, json: bool = True
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=_examples([f"{name} {example}".strip() for example in examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if state:
            about = "the service's state folder (default: /var/lib/otbr-srpl, or one in your home)"
            command.add_argument("--state-dir", type=Path, metavar="DIR", help=about)
        if json:
            command.add_argument("--json", action="store_true", help="print JSON")
        return command

    run_flags.add_flags(add("run", "run the service", *run_flags.EXAMPLES, json=False))
    _add_join(
        add(
            "join",
            "put the router on a Thread network",
            "--code 123 456 784",
            "--dataset 0e080000000000010000...",
            "--dataset - <dataset.txt",
            "--pskd J01NME",
        )
    )
    _add_share(add("share", "show a one-time code, by which another router or an app joins", ""))
    leave = add("leave", "leave the Thread network, and forget its credentials and hosts", "", "--yes")
    leave.add_argument("--yes", action="store_true", help="do not ask first on a terminal")
    add("scan", "list the Thread networks in range", "")
    add("status", "show the state of the mesh link, replication and advertising", "", "--json")
    summary = "show the mesh: routers, parents, links, and who is missing and why"
    mesh = add("mesh", summary, "", "--json", "--dot | dot -Tsvg >mesh.svg")
    mesh.add_argument("--dot", action="store_true", help="print a graph for Graphviz")
    listing = add("list", "list the registered hosts", "", "--all --json")
    listing.add_argument("--all", action="store_true", help="also hosts that are gone, and those first")
    show = add("show", "tell one device's story", "7A3F09C2D41B88E5", "fd11:22::5", "0x2A", "'Kitchen lamp'")
    add_host(show)
    _add_history(add("history", "tell what has happened", "", "'Kitchen lamp' --since 12h", "--since 22:00"))
    _add_name(add("name", "give a device an alias on every router", "0x2A 'Kitchen lamp'", "0x2A --clear"))
    forget = add("forget", "free a host's names on every router", "7A3F09C2D41B88E5")
    add_host(forget, about="as for show, but never abbreviated")
    add_config(add("doctor", "check the whole chain, and give the remedy for each failure", ""))
    summary = "look at the devices as a controller does: found, current, reachable"
    verify_flags.add_flags(add("verify", summary, *verify_flags.EXAMPLES))
    _add_report(add("report", "write one file for a bug report, with no secret in it", "", "report.json"))
    summary = "write the router's state, credentials and configuration to one file"
    _backup_flags.add_backup(add("backup", summary, *_backup_flags.BACKUP_EXAMPLES))
    summary = "bring a stopped service to the state of a backup"
    _backup_flags.add_restore(add("restore", summary, *_backup_flags.RESTORE_EXAMPLES))
    watch = add("watch", "print events as they happen", "", "--json")
    _add_last(watch, "begin with the last N events of the history (default: 10, but 0 with --json)")
    summary = "act as an SRP client: register a host, and renew it until stopped"
    register_flags.add_flags(add("register", summary, *register_flags.EXAMPLES, state=False))
    add("reload", "apply the configuration again, and name what needs a restart", "")
    add("demo", "show a failover, with two registrars and a device on loopback", "", state=False)
    drain = add(
        "drain", "move traffic and leadership to a partner, until it is safe to switch off", "", "--undo"
    )
    drain.add_argument("--undo", action="store_true", help="serve again; a reboot does that too")
    about = "accept a partner that cannot prove that it is on this mesh"
    trust = add("trust", about, "attic-3fa2c1", "attic-3fa2c1 --undo")
    trust.add_argument("name", metavar="NAME", help="its name, identity or address, as `status` shows them")
    trust.add_argument("--undo", action="store_true", help="take the trust back")
    hand_back = add("hand-back", "give otbr-agent back all that the service has changed", "", json=False)
    add_config(hand_back)
    about = "leave the mesh's prefix and the route to it in place, for a service that will start again"
    hand_back.add_argument("--keep-prefix", action="store_true", help=about)
    return parser, list(commands.choices)


def _examples(lines: Sequence[str]) -> str:
    return "examples:\n" + "\n".join(f"  otbr-srpl {line}" for line in lines)


def _add_join(join: argparse.ArgumentParser) -> None:
    way = join.add_mutually_exclusive_group(required=True)
    about = "the nine digits that the hub's app or `share` shows; - reads standard input"
    way.add_argument("--code", nargs="+", action=Words, metavar="DIGITS", help=about)
    way.add_argument(
        "--dataset", nargs="+", metavar="HEX", help="the active operational dataset; - reads standard input"
    )
    way.add_argument("--pskd", help="the joiner passphrase that the commissioner has; - reads standard input")
    about = "how long to try; a router that had a network then returns to it (default: 120)"
    join.add_argument("--timeout", type=seconds, default=120.0, metavar="SECONDS", help=about)
    about = "keep the dataset even if the router does not attach with it"
    join.add_argument("--force", action="store_true", help=about)
    about = "with --code, the only border router to ask: a part of its name, or ADDRESS:PORT"
    join.add_argument("--from", dest="sharer", metavar="ROUTER", help=about)


def _add_share(share: argparse.ArgumentParser) -> None:
    about = "how long the code lasts, up to 600 (default: 300)"
    share.add_argument("--timeout", type=seconds, default=300.0, metavar="SECONDS", help=about)
    about = "the UDP port to share on, for a firewall (default: otbr-agent picks one)"
    share.add_argument("--port", type=count, metavar="PORT", help=about)


def _add_history(history: argparse.ArgumentParser) -> None:
    add_host(history, about="as for show (default: every device, and the router itself)", required=False)
    about = "how far back: 12h, 30m, 2d, yesterday, 22:30 or a date (default: all that is kept)"
    history.add_argument("--since", type=seconds_ago, metavar="TIME", help=about)
    _add_last(history, "only the last N events")


def _add_last(command: argparse.ArgumentParser, about: str) -> None:
    command.add_argument("--last", type=count, metavar="N", help=about)


def _add_name(name: argparse.ArgumentParser) -> None:
    name.add_argument("host", metavar="HOST", help="as for show")
    about = "up to 64 characters; without it, the present alias is printed"
    name.add_argument("alias", nargs="*", action=Words, metavar="ALIAS", help=about)
    name.add_argument("--clear", action="store_true", help="take the alias away")


def _add_report(report: argparse.ArgumentParser) -> None:
    about = "a new file, a folder, or - for standard output (default: a new file in this folder)"
    report.add_argument("file", nargs="?", metavar="FILE", help=about)
    add_config(report)
