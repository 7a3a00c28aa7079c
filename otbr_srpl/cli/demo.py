"""`demo`: two real registrars and a device on loopback. One registrar dies, and the device is still found."""

import argparse
import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any, TypeVar

import otbr_srpl
from otbr_srpl.cli.exits import Exit
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import NotRunningError, ServiceError
from otbr_srpl.srp.client import exchange
from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.request import ServiceRequest, build_update, read_answer
from otbr_srpl.system.text import endpoint, parse_endpoint
from otbr_srpl.wire.codes import TYPE_AAAA, TYPE_PTR, TYPE_SRV
from otbr_srpl.wire.message import Message, Question
from otbr_srpl.wire.name import bytes_text
from otbr_srpl.wire.rdata import Srv
from otbr_srpl.wire.writer import Writer

_T = TypeVar("_T")

_HOST = "7A3F09C2D41B88E5"
_SERVICE = ServiceRequest("2906C908D115D362-000000000000002A", "_matter._tcp", 5540, ["SII=5000"])
_PATIENCE = 60.0
_CONFIG = """\
[lan]
interfaces = ["lo"]
[srp]
listen = ["127.0.0.1:0"]
tls_port = {port}
[thread]
link = "none"
[mdns]
backend = "off"
[replication]
partners = ["127.0.0.1:{partner_port}"]
"""


def demo_command(arguments: argparse.Namespace) -> Exit:
    def tell(step: str, text: str) -> None:
        print(json.dumps({"step": step, "detail": text}) if arguments.json else text)

    with tempfile.TemporaryDirectory(prefix="otbr-srpl-demo-") as folder, contextlib.ExitStack() as running:
        ports = _free_ports()
        first = running.enter_context(_Registrar(Path(folder, "A"), *ports))
        second = running.enter_context(_Registrar(Path(folder, "B"), *reversed(ports)))
        tell("started", "Started registrars A and B on loopback. They take a few seconds to pair up.")
        for registrar in (first, second):
            registrar.wait("to pair up", registrar.is_paired)
        tell("paired", f"A and B replicate the zone {first.status()['zone']}")

        key = PrivateKey.generate()
        first.register(key, "fd11:22::5")
        tell("registered", f"A Matter device, {_HOST}, has registered with A only.")
        tell("replicated", f"A DNS query to B finds it: {second.wait('to learn of the device', second.find)}")

        first.kill()
        tell("killed", "A is killed, with no chance to clean up.")
        tell("found", f"The device is still found: {second.wait('to answer', second.find)}")
        second.register(key, "fd11:22::6")
        tell("moved", f"It registers a new address with B: {second.wait('to answer', second.find)}")
    return Exit.OK


class _Registrar(contextlib.AbstractContextManager["_Registrar"]):
    def __init__(self, folder: Path, port: int, partner_port: int) -> None:
        self._folder = folder
        folder.mkdir()
        config = folder / "config.toml"
        config.write_text(_CONFIG.format(port=port, partner_port=partner_port))
        command = [sys.executable, "-m", "otbr_srpl", "run", f"--config={config}", f"--state-dir={folder}"]
        with open(folder / "log", "wb") as log:
            # From the package's parent folder, `-m` finds this very copy, wherever it is installed.
            self._process = subprocess.Popen(command, stderr=log, cwd=Path(otbr_srpl.__file__).parents[1])

    def __exit__(self, *_: object) -> None:
        self.kill()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def status(self) -> Any:
        return ask(self._folder, "status")

    def is_paired(self) -> bool:
        replication = self.status()["replication"]
        states = {replication["state"], *(partner["state"] for partner in replication["partners"])}
        return bool(replication["partners"]) and states == {"routine"}

    def wait(self, what: str, check: Callable[[], _T | None]) -> _T:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and self._process.poll() is None:
            with contextlib.suppress(NotRunningError):
                if result := check():
                    return result
            time.sleep(0.1)
        log = (self._folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise ServiceError(f"registrar {self._folder.name} failed {what}; its last line was: {log}")

    def register(self, key: PrivateKey, address: str) -> None:
        if rcode := read_answer(self._exchange(build_update(key, _HOST, [address], [_SERVICE]))).rcode:
            raise ServiceError(f"registrar {self._folder.name} refused the device with RCODE {rcode}")

    def find(self) -> str | None:
        """Browse as a Thread device does."""
        query = Writer(1, 0)
        query.add_question(Question(_SERVICE.name().parent, TYPE_PTR))
        records = {r.rtype: r for r in Message.from_wire(self._exchange(query.to_wire())).additionals}
        if TYPE_SRV not in records or TYPE_AAAA not in records:
            return None
        srv, address = records[TYPE_SRV], ip_address(records[TYPE_AAAA].rdata)
        return f"{bytes_text(srv.name.first)} at {endpoint(address, Srv.from_wire(srv.rdata).port)}"

    def _exchange(self, wire: bytes) -> bytes:
        try:
            return exchange(wire, parse_endpoint(self.status()["srp"]["listen"][0]))
        except OSError as error:
            raise ServiceError(f"registrar {self._folder.name} does not answer: {error}") from None


def _free_ports() -> list[int]:
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return [one.getsockname()[1], other.getsockname()[1]]
