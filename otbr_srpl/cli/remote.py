"""The commands that ask the running service."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from typing import Any

from otbr_srpl.cli import reports
from otbr_srpl.cli.exits import Exit
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import ConfigError, NotRunningError
from otbr_srpl.system.text import decode_text, printable

_MAX_INPUT = 1 << 16


def status_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "status"), reports.status)


def list_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "list", {"all": arguments.all}), reports.hosts)


def show_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "show", {"host": arguments.host}), reports.story)


def forget_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "forget", {"host": arguments.host}), reports.forgotten)


def scan_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "scan"), reports.networks)


def leave_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "leave"), lambda _: ["Left the Thread network."])


def join_command(arguments: argparse.Namespace) -> Exit:
    way, text = ("dataset", " ".join(arguments.dataset)) if arguments.dataset else ("pskd", arguments.pskd)
    request = {way: (_read_input(way) if text == "-" else text).strip(), "timeout": arguments.timeout}

    def progress(line: str) -> None:
        print(printable(line), file=sys.stderr if arguments.json else sys.stdout)

    result = ask(arguments.state_dir, "join", request, progress, timeout=None)
    return _show(arguments, result, reports.joined)


def doctor_command(arguments: argparse.Namespace) -> Exit:
    try:
        result = ask(arguments.state_dir, "doctor")
    except NotRunningError as error:
        from otbr_srpl.service.doctor import examine_stopped

        result = examine_stopped(str(error), arguments.config, arguments.state_dir)
        _show(arguments, result, reports.findings)
        return Exit.NOT_RUNNING
    _show(arguments, result, reports.findings)
    return Exit.OK if result["ok"] else Exit.FAILED


def watch_command(arguments: argparse.Namespace) -> Exit:
    def print_event(event: dict[str, Any]) -> None:
        print(json.dumps(event) if arguments.json else printable(reports.event(event)))

    ask(arguments.state_dir, "watch", on_event=print_event, timeout=None)
    return Exit.OK


def _show(arguments: argparse.Namespace, result: Any, report: Callable[[Any], Iterable[str]]) -> Exit:
    print(json.dumps(result, indent=2) if arguments.json else "\n".join(map(printable, report(result))))
    return Exit.OK


def _read_input(what: str) -> str:
    if sys.stdin.isatty():
        print(f"Paste the {what}, then press Enter and Ctrl-D.", file=sys.stderr)
    try:
        return decode_text(sys.stdin.buffer.read(_MAX_INPUT))
    except UnicodeDecodeError:
        raise ConfigError(f"standard input is not text; give the {what} as UTF-8") from None
