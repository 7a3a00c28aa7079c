"""The `otbr-srpl` command: from arguments to a handler, and from errors to exit codes."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence

from otbr_srpl.cli.exits import Exit
from otbr_srpl.cli.parser import parse
from otbr_srpl.service.errors import ConfigError, NotRunningError, ServiceError
from otbr_srpl.service.state import default_state_dir
from otbr_srpl.system.text import printable

# Each handler is `<command>_command` in its module, which is loaded only when it is needed.
_MODULES = {
    "run": "serve",
    "hand-back": "serve",
    "drain": "drain",
    "reload": "reload",
    "verify": "verify",
    "register": "register",
    "report": "bug_report",
    "demo": "demo",
    "share": "_share",
    "backup": "_backup",
    "restore": "_backup",
    "mesh": "_mesh",
}
_EXITS = {ConfigError: Exit.USAGE, NotRunningError: Exit.NOT_RUNNING}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if "state_dir" in arguments and arguments.state_dir is None:
        arguments.state_dir = default_state_dir()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    module = importlib.import_module(f"otbr_srpl.cli.{_MODULES.get(arguments.command, 'remote')}")
    handler: Callable[[argparse.Namespace], Exit]
    handler = getattr(module, arguments.command.replace("-", "_") + "_command")
    try:
        return int(handler(arguments))
    except ServiceError as error:
        print(f"otbr-srpl: {printable(str(error))}", file=sys.stderr)
        return int(_EXITS.get(type(error), Exit.FAILED))
    except KeyboardInterrupt:
        return int(Exit.INTERRUPTED)
    except BrokenPipeError:  # As in `otbr-srpl list | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.OK)
