"""`share`: show a one-time code, until it is used or ends."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from otbr_srpl.cli.exits import Exit
from otbr_srpl.service.control_client import ask
from otbr_srpl.system.text import duration, printable


def share_command(arguments: argparse.Namespace) -> Exit:
    def show(invitation: Any) -> None:
        print(json.dumps(invitation) if arguments.json else "\n".join(map(printable, _told(invitation))))

    request = {"timeout": arguments.timeout, "port": arguments.port}
    result = ask(arguments.state_dir, "share", request, show, timeout=None)
    print(json.dumps(result) if arguments.json else "The code has been used, and sharing has ended.")
    return Exit.OK


def _told(invitation: Any) -> Iterator[str]:
    code = invitation["code"]
    yield f"Code: {code[:3]} {code[3:6]} {code[6:]}"
    yield ""
    yield "Type it into the other vendor's app, or run this on the other router:"
    yield f"  sudo otbr-srpl join --code {code}"
    yield ""
    yield f"Whoever has it gets the credentials of {invitation['network_name']}."
    yield f"It works once, for {duration(invitation['expires_in'])}, on UDP port {invitation['port']}."
    yield "Waiting; Ctrl-C ends it."
