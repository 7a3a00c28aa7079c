"""The command line's grammar and help. It imports little, so that every command starts quickly."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otbr_srpl import __version__
from otbr_srpl.cli.exits import MEANINGS

ALGORITHMS = {"p256": 13, "p384": 14, "ed25519": 15, "ed448": 16}


def build_parser() -> argparse.ArgumentParser:
    codes = "".join(f"  {code.value:<4} {meaning}\n" for code, meaning in MEANINGS.items())
    parser = argparse.ArgumentParser(
        prog="otbr-srpl",
        description="Keeps Thread devices reachable: an SRP registrar that replicates between border\n"
        "routers and advertises on the LAN.",
        epilog=_examples(["status", "join --dataset -", "show 0x2A", "doctor"]) + f"\n\nexit codes:\n{codes}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"otbr-srpl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, summary: str, *examples: str, state: bool = True, json: bool = True) -> Any:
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

    _add_run(
        add(
            "run",
            "run the service",
            "",
            "--link spinel --device /dev/ttyACM0",
            "--link none --mdns builtin --interface eth0",
            json=False,
        )
    )
    _add_join(
        add(
            "join",
            "put the router on a Thread network",
            "--dataset 0e080000000000010000...",
            "--dataset - <dataset.txt",
            "--pskd J01NME",
        )
    )
    add("leave", "leave the Thread network, and forget its credentials and hosts", "")
    add("scan", "list the Thread networks in range", "")
    add("status", "show the state of the mesh link, replication and advertising", "", "--json")
    listing = add("list", "list the registered hosts", "", "--all --json")
    listing.add_argument("--all", action="store_true", help="also hosts that are gone but hold their name")
    show = add("show", "tell one device's story", "7A3F09C2D41B88E5", "fd11:22::5", "0x2A", "'Kitchen lamp'")
    show.add_argument("host", metavar="HOST", help="a host or instance name, an address, or a Matter node ID")
    forget = add("forget", "free a host's names on every router", "7A3F09C2D41B88E5")
    forget.add_argument("host", metavar="HOST", help="a host or instance name")
    _add_config(add("doctor", "check the whole chain, and give the remedy for each failure", ""))
    add("watch", "print events as they happen", "", "--json")
    _add_register(
        add(
            "register",
            "act as an SRP client: register a host, and renew it until stopped",
            "--host lamp --service 'Desk lamp._http._tcp:80' --txt path=/",
            "--server [fd00::1]:853 --transport tls --address fd00::7 --once",
            "--host lamp --remove",
            state=False,
        )
    )
    add("demo", "show a failover, with two registrars and a device on loopback", "", state=False)
    _add_config(add("hand-back", "give SRP back to otbr-agent after the service has crashed", "", json=False))
    return parser


def _examples(lines: Sequence[str]) -> str:
    return "examples:\n" + "\n".join(f"  otbr-srpl {line}" for line in lines)


def _add_config(command: argparse.ArgumentParser) -> None:
    about = "the configuration (default: /etc/otbr-srpl/config.toml, if it exists)"
    command.add_argument("--config", type=Path, metavar="FILE", help=about)


def _add_run(run: argparse.ArgumentParser) -> None:
    _add_config(run)
    run.add_argument(
        "--link",
        choices=("auto", "otbr", "spinel", "none"),
        help="the way onto the mesh; auto takes a running otbr-agent, else the dongle, else none",
    )
    run.add_argument("--device", metavar="PATH", help="the dongle's serial port")
    run.add_argument("--interface", action="append", metavar="NAME", help="a LAN interface; repeatable")
    run.add_argument(
        "--listen",
        action="append",
        metavar="ADDRESS:PORT",
        help="where to take updates and queries over UDP and TCP; repeatable (default: [::]:53535)",
    )
    run.add_argument("--mdns", choices=("auto", "avahi", "builtin", "off"), help="the way onto the LAN")
    run.add_argument("--zone", metavar="NAME", help="the replication zone (default: from the network's name)")
    run.add_argument("--log-level", choices=("debug", "info", "warning", "error"), help="(default: info)")
    run.add_argument("--check", action="store_true", help="print the settings in force as JSON, and exit")


def _add_join(join: argparse.ArgumentParser) -> None:
    way = join.add_mutually_exclusive_group(required=True)
    way.add_argument(
        "--dataset", nargs="+", metavar="HEX", help="the active operational dataset; - reads standard input"
    )
    way.add_argument("--pskd", help="the joiner passphrase that the commissioner has; - reads standard input")
    join.add_argument(
        "--timeout", type=_seconds, default=120.0, metavar="SECONDS", help="how long to try (default: 120)"
    )


def _add_register(register: argparse.ArgumentParser) -> None:
    add = register.add_argument
    add("--server", default="127.0.0.1:53535", metavar="ADDRESS:PORT", help="(default: %(default)s)")
    add("--transport", choices=("udp", "tcp", "tls"), default="udp", help="(default: %(default)s)")
    add("--host", metavar="NAME", help="the host name (default: this machine's, with -srp added)")
    add("--address", action="append", help="repeatable (default: this machine's LAN addresses)")
    in_order: dict[str, Any] = {"action": _InOrder, "dest": "services", "default": []}
    add("--service", metavar="INSTANCE.TYPE:PORT", help="a service; repeatable", **in_order)
    add("--txt", metavar="KEY=VALUE", help="a TXT entry of the last --service; repeatable", **in_order)
    add("--subtype", metavar="LABEL", help="a subtype of the last --service; repeatable", **in_order)
    add("--lease", type=_lease, default=7200, metavar="SECONDS", help="(default: %(default)s)")
    add("--key-lease", type=_lease, default=1209600, metavar="SECONDS", help="(default: %(default)s)")
    add("--key", type=Path, metavar="FILE", help="the private key, made if missing (default: in your home)")
    add("--algorithm", choices=tuple(ALGORITHMS), default="p256", help="of a new key (default: %(default)s)")
    how = register.add_mutually_exclusive_group().add_argument
    how("--once", action="store_true", help="register and exit; the registration lasts for its lease")
    how("--remove", action="store_true", help="remove the host; with --key-lease 0 free its name too")


class _InOrder(argparse.Action):
    """Collects several flags in one list, as (flag, value), since their order carries meaning."""

    def __call__(self, _: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), (self.option_strings[0], value)])


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")


def _lease(text: str) -> int:
    if not text.isdecimal() or int(text) >= 1 << 32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of seconds below 2^32")
    return int(text)
