"""The commands that ask the running service."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from otbr_srpl.cli import device_reports, reports
from otbr_srpl.cli.exits import Exit
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import ConfigError, NotRunningError, ServiceError
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted, decode_text, printable

if TYPE_CHECKING:
    from otbr_srpl.reports.status import Status

_MAX_INPUT = 1 << 16  # Characters.
_WATCH_LAST = 10


def status_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "status"), reports.status)


def list_command(arguments: argparse.Namespace) -> Exit:
    if arguments.all or arguments.json:
        return _show(arguments, ask(arguments.state_dir, "list", {"all": arguments.all}), reports.hosts)
    return _show(arguments, ask(arguments.state_dir, "list", {"all": True}), device_reports.active_hosts)


def show_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "show", {"host": arguments.host}), reports.story)


def history_command(arguments: argparse.Namespace) -> Exit:
    request = {"host": arguments.host, "since": arguments.since, "last": arguments.last}
    try:
        return _show(arguments, ask(arguments.state_dir, "history", request), device_reports.history)
    except NotRunningError as error:
        return _stored_history(arguments, Problem.of(error))


def _stored_history(arguments: argparse.Namespace, reason: Problem) -> Exit:
    """Last night matters most when the service has not come back."""
    from otbr_srpl.reports import stored
    from otbr_srpl.reports.lookup import NotFoundError

    if not (journal := stored.read_journal(arguments.state_dir)):
        raise NotRunningError(reason)
    print(
        printable(f"otbr-srpl: {reason.cause}; this is its stored history, without aliases"), file=sys.stderr
    )
    try:
        events = stored.events(journal, arguments.host, arguments.since, arguments.last)
    except NotFoundError as error:
        raise NotRunningError(str(error)) from None
    _show(arguments, events, device_reports.history)
    return Exit.NOT_RUNNING


def name_command(arguments: argparse.Namespace) -> Exit:
    request = {"host": arguments.host, "alias": arguments.alias}
    if arguments.clear:  # All the words are then the device's.
        request = {"host": " ".join(filter(None, request.values())), "alias": ""}
    return _show(arguments, ask(arguments.state_dir, "name", request), device_reports.named)


def forget_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "forget", {"host": arguments.host}), reports.forgotten)


def trust_command(arguments: argparse.Namespace) -> Exit:
    result = ask(arguments.state_dir, "trust", {"name": arguments.name, "undo": arguments.undo})
    verdict = "is trusted" if result["trusted"] else "is no longer trusted"
    return _show(arguments, result, lambda _: [f"{result['name']} {verdict}."])


def scan_command(arguments: argparse.Namespace) -> Exit:
    return _show(arguments, ask(arguments.state_dir, "scan"), reports.networks)


def leave_command(arguments: argparse.Namespace) -> Exit:
    if sys.stdin and sys.stdin.isatty() and not getattr(arguments, "yes", False):
        _confirm_leaving(ask(arguments.state_dir, "status"))
    return _show(arguments, ask(arguments.state_dir, "leave"), lambda _: ["Left the Thread network."])


def _confirm_leaving(status: Status) -> None:
    thread = status["thread"]
    if not thread["device"]:
        return  # The service says that there is nothing to leave.
    network = printable(thread["network_name"] or "the Thread network")
    hosts = counted(status["hosts"] + status["held_hosts"], "host")
    print(f"This forgets the credentials of {network}, and {hosts}.", file=sys.stderr)
    if thread["link"] == "otbr":
        print("otbr-agent leaves it too.", file=sys.stderr)
    if status["replication"]["partners"]:
        print("Partners keep the hosts, and this router may learn them again.", file=sys.stderr)
    print("Leave it? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.buffer.readline(100).strip().lower() not in (b"y", b"yes"):
        raise ServiceError("nothing was changed")


def join_command(arguments: argparse.Namespace) -> Exit:
    code, sharer = getattr(arguments, "code", None), getattr(arguments, "sharer", None)
    if sharer is not None and code is None:
        raise ConfigError("--from goes only with --code")
    if code is not None:
        way, text = "code", code
    elif arguments.dataset:
        way, text = "dataset", " ".join(arguments.dataset)
    else:
        way, text = "pskd", arguments.pskd
    if text == "-":
        text = _read_input(way)
    request = {way: text.strip(), "timeout": arguments.timeout, "force": getattr(arguments, "force", False)}
    if sharer is not None:
        request["from"] = sharer

    def progress(line: str) -> None:
        print(printable(line), file=sys.stderr if arguments.json else sys.stdout)

    result = ask(arguments.state_dir, "join", request, progress, timeout=None)
    return _show(arguments, result, reports.joined)


def doctor_command(arguments: argparse.Namespace) -> Exit:
    try:
        result = ask(arguments.state_dir, "doctor")
    except NotRunningError as error:
        from otbr_srpl.service.doctor import examine_stopped

        result = examine_stopped(Problem.of(error), arguments.config, arguments.state_dir)
        _show(arguments, result, reports.findings)
        return Exit.NOT_RUNNING
    _show(arguments, result, reports.findings)
    return Exit.OK if result["ok"] else Exit.FAILED


def watch_command(arguments: argparse.Namespace) -> Exit:
    def print_event(event: Any) -> None:
        if arguments.json:
            print(json.dumps(event))
        elif "age" in event:
            print(printable(device_reports.past_event(event)))
        else:
            print(printable(device_reports.event(event)))

    last = getattr(arguments, "last", None)
    if last is None:  # A program would take what is past for news.
        last = 0 if arguments.json else _WATCH_LAST
    ask(arguments.state_dir, "watch", {"last": last}, print_event, timeout=None)
    return Exit.OK


def _show(arguments: argparse.Namespace, result: Any, report: Callable[[Any], Iterable[str]]) -> Exit:
    if arguments.json:
        print(json.dumps(result, indent=2))
    else:
        print("\n".join(map(printable, report(result))))
    return Exit.OK


def _read_input(what: str) -> str:
    if sys.stdin is None:
        raise ConfigError(f"standard input is closed; give the {what} there, or in place of the -")
    read = sys.stdin.buffer.read
    if sys.stdin.isatty() and what == "code":
        print("Type the code, then press Enter: ", end="", file=sys.stderr, flush=True)
        read = sys.stdin.buffer.readline
    elif sys.stdin.isatty():
        print(f"Paste the {what}, then press Enter and Ctrl-D.", file=sys.stderr)
    most = 4 * _MAX_INPUT + 4  # In UTF-32, with its mark.
    data = read(most + 1)
    try:
        if len(data) <= most and len(text := _decoded(data)) <= _MAX_INPUT:
            return text
    except UnicodeDecodeError:
        raise ConfigError(f"standard input is not text; give the {what} as UTF-8") from None
    raise ConfigError(f"standard input has over {_MAX_INPUT} characters; give only the {what}")


def _decoded(data: bytes) -> str:
    try:
        return decode_text(data)
    except UnicodeDecodeError:  # Windows' own encodings save a no-break space as this one byte.
        return decode_text(data.replace(b"\xa0", "\xa0".encode()))
