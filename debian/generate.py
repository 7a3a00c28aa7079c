"""Writes the man page and the shell completions from the command line's own grammar.

Usage: generate.py FOLDER
"""

import argparse
import os
import shlex
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from otbr_srpl import __version__
from otbr_srpl.cli.exits import MEANINGS
from otbr_srpl.cli.parser import build_parser

# What to offer for a flag's value, by its metavar or else its name: for bash, zsh and fish.
_FILES = "compopt -o default", "_files", "--force-files"
_VALUES = {
    "FILE": _FILES,
    "PATH": _FILES,
    "DIR": ("compopt -o dirnames", "_files -/", "--arguments '(__fish_complete_directories)'"),
    "interface": ("words=$(ls /sys/class/net)", "_net_interfaces", "--arguments '(__fish_print_interfaces)'"),
}

_FILES_SECTION = {
    "/etc/otbr-srpl/config.toml": "The configuration, with every key explained. Flags override it.",
    "/var/lib/otbr-srpl": "The registrations, the keys and the control socket. Root and the members of the "
    "group otbr-srpl can give commands.",
    "/dev/thread/": "A lasting name for each nRF52840 dongle.",
    "/run/otbr-srpl/agent-wpan0.sock": "The service's way to otbr-agent's command socket.",
    "/usr/share/doc/otbr-srpl/docs/": "The manual.",
}


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    parser: argparse.ArgumentParser

    @property
    def flags(self) -> list[argparse.Action]:
        return [action for action in self.parser._actions if action.option_strings]

    def help(self, action: argparse.Action) -> str:
        return (action.help or "") % vars(action)


def _commands(parser: argparse.ArgumentParser) -> list[Command]:
    group = next(action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return [Command(each.dest, each.help or "", group.choices[each.dest]) for each in group._choices_actions]


def _value(action: argparse.Action) -> str:
    if action.nargs == 0:
        return ""
    return "|".join(action.choices) if action.choices else str(action.metavar or action.dest.upper())


def _offers(action: argparse.Action) -> tuple[str, str, str]:
    if action.choices:
        words = " ".join(action.choices)
        return f"words='{words}'", f"({words})", f"--arguments '{words}'"
    return _VALUES.get(_value(action)) or _VALUES.get(action.dest) or (":", " ", "")


def _roff(text: str) -> str:
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq").replace("^", r"\(ha")


def _examples(parser: argparse.ArgumentParser) -> Iterator[str]:
    lines = [line.strip() for line in (parser.epilog or "").splitlines()]
    yield from (".PP", ".EX", *(_roff(line) for line in lines if line.startswith("otbr-srpl")), ".EE")


def man_page(parser: argparse.ArgumentParser) -> Iterator[str]:
    built = time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH") or time.time()))
    yield f'.TH OTBR\\-SRPL 1 {time.strftime("%Y-%m-%d", built)} "otbr\\-srpl {__version__}"'
    yield from (".nh", ".ad l", ".SH NAME", r"otbr\-srpl \- replicating SRP registrar for Thread")
    yield from (".SH SYNOPSIS", r"\fBotbr\-srpl\fR \fICOMMAND\fR [\fIFLAG\fR]...", ".br")
    yield from (r"\fBotbr\-srpl\fR [\fICOMMAND\fR] \fB\-\-help\fR", ".br", r"\fBotbr\-srpl \-\-version\fR")
    yield from (".SH DESCRIPTION", _roff(" ".join((parser.description or "").split())))
    yield _roff("systemd runs it as otbr-srpl.service, and `journalctl -u otbr-srpl` shows its log.")
    yield from _examples(parser)
    yield ".SH COMMANDS"
    for command in _commands(parser):
        usage = " ".join(command.parser.format_usage().split()[1:]).replace(" [-h]", "")
        yield from (
            f".SS {_roff(command.name)}",
            _roff(usage),
            ".PP",
            _roff(command.parser.description or ""),
        )
        for action in command.parser._actions:
            if action.dest != "help":
                flags = rf"\fB{_roff(', '.join(action.option_strings))}\fR " if action.option_strings else ""
                yield from (".TP", rf"{flags}\fI{_roff(_value(action))}\fR", _roff(command.help(action)))
        yield from _examples(command.parser)
    for title, entries in (
        ("EXIT STATUS", {str(code.value): meaning for code, meaning in MEANINGS.items()}),
        ("ENVIRONMENT", {"OTBR_SRPL_STATE_DIR": "The default of --state-dir."}),
        ("FILES", _FILES_SECTION),
    ):
        yield f".SH {title}"
        for term, meaning in entries.items():
            yield from (".TP", f".B {_roff(term)}", _roff(meaning))
    yield from (".SH SEE ALSO", r".BR avahi\-browse (1),", ".BR journalctl (1),", ".BR systemctl (1)")


def bash(parser: argparse.ArgumentParser) -> Iterator[str]:
    commands = _commands(parser)
    first = [*(command.name for command in commands), *parser._option_string_actions]
    yield "_otbr_srpl() {"
    yield "    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} words="
    yield "    # Bash splits --flag=value into three words."
    yield "    [[ $current == = ]] && current="
    yield "    [[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}"
    yield '    case "$COMP_CWORD ${COMP_WORDS[1]} $previous" in'
    yield f"    '1 '*) words='{' '.join(first)}' ;;"
    for command in commands:
        for action in filter(_value, command.flags):
            patterns = " | ".join(f"*' {command.name} {flag}'" for flag in action.option_strings)
            yield f"    {patterns}) {_offers(action)[0]} ;;"
        yield f"    *' {command.name} '*) words='{' '.join(command.parser._option_string_actions)}' ;;"
    yield "    esac"
    yield '    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")'
    yield "}"
    yield "complete -F _otbr_srpl otbr-srpl"


def zsh(parser: argparse.ArgumentParser) -> Iterator[str]:
    commands = _commands(parser)
    yield from ("#compdef otbr-srpl", "if (( CURRENT == 2 )); then", "    local -a names=(")
    yield from (f"        {shlex.quote(f'{command.name}:{command.summary}')}" for command in commands)
    yield from (
        "    )",
        "    _describe command names",
        f"    compadd -- {' '.join(parser._option_string_actions)}",
    )
    yield from ("    return", "fi", "shift words", "(( CURRENT-- ))", "case $words[1] in")
    for command in commands:
        yield f"{command.name}) _arguments \\"
        for action in command.flags:
            about = command.help(action).replace("[", r"\[").replace("]", r"\]")
            name = _value(action).replace(":", r"\:")
            for flag in action.option_strings:
                spec = f"*{flag}=[{about}]:{name}:{_offers(action)[1]}" if name else f"{flag}[{about}]"
                yield f"    {shlex.quote(spec)} \\"
        yield "    '*: : ' ;;"
    yield "esac"


def fish(parser: argparse.ArgumentParser) -> Iterator[str]:
    complete = "complete --command otbr-srpl"
    yield f"{complete} --no-files"
    yield f"{complete} --condition __fish_use_subcommand --long-option help --long-option version"
    for command in _commands(parser):
        about = shlex.quote(command.summary)
        yield f"{complete} --condition __fish_use_subcommand --arguments {command.name} --description {about}"
        for action in command.flags:
            flags = " ".join(f"--long-option {flag[2:]}" for flag in action.option_strings if flag[1] == "-")
            value = f"--exclusive {_offers(action)[2]}" if _value(action) else ""
            condition = f"--condition '__fish_seen_subcommand_from {command.name}'"
            yield f"{complete} {condition} {flags} {value} --description {shlex.quote(command.help(action))}"


def main(folder: Path) -> None:
    files = {
        "otbr-srpl.1": man_page,
        "bash/otbr-srpl": bash,
        "zsh/_otbr-srpl": zsh,
        "fish/otbr-srpl.fish": fish,
    }
    for name, lines in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("".join(f"{line}\n" for line in lines(build_parser())))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
