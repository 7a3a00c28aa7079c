"""The real service as a process: on a test host, or with `host=None` on this machine's loopback."""

import contextlib
import json
import os
import subprocess
import sys

from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import NotRunningError
from otbr_srpl.srp.client import exchange
from otbr_srpl.system.text import parse_endpoint
from tests.lab.network import CHECKOUT
from tests.lab.process import Process, eventually

LOOPBACK_FLAGS = ("--interface", "lo", "--mdns", "off", "--link", "none")
QUICK_START = {"min_discovery_interval": 1.5, "max_discovery_interval": 2.5}


def to_toml(tables):
    """JSON's strings, numbers, booleans and arrays are TOML's too."""
    lines = []
    for table, values in tables.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    return "\n".join(lines) + "\n"


class Router:
    """`config` is TOML text, or a dict of tables to which a short discovery window is added.

    `command` replaces `python -m otbr_srpl`. On loopback, `folder` takes the place of the host's.
    """

    def __init__(self, host, *flags, config=None, name=None, state_dir=None, folder=None, command=None):
        self.host = host
        self.name = name or (host.name if host else "router")
        self.folder = folder or host.folder
        self.state_dir = state_dir or self.folder / f"{self.name}-state"
        self.config = self.folder / f"{self.name}.toml"
        self.flags = list(flags)
        self.command = command or [sys.executable, "-m", "otbr_srpl"]
        self.process = self.port = self.tls_port = None
        self._starts = 0
        if not isinstance(config, str):
            tables = dict(config or {})
            tables["replication"] = {**QUICK_START, **tables.get("replication", {})}
            if host is None:
                tables["srp"] = {"tls_port": 0, **tables.get("srp", {})}
            config = to_toml(tables)
        self.config.write_text(config)

    def spawn(self, env=None, **options):
        """Start the process without waiting for it."""
        flags = self.flags
        if self.host is None:
            flags = [*LOOPBACK_FLAGS, "--listen", f"127.0.0.1:{self.port or 0}", *flags]
        command = [*self.command, "run", "--config", self.config, "--state-dir", self.state_dir, *flags]
        env = {"PYTHONPATH": str(CHECKOUT), **(env or {})}
        self._starts += 1
        if self.host:
            self.process = self.host.spawn(*command, label=self.name, env=env, **options)
        else:
            self.process = Process(command, self.folder / f"{self.name}-{self._starts}.log", env, **options)
        return self.process

    def start(self, env=None, **options):
        self.spawn(env, **options)

        def answers():
            assert self.process.running, f"{self.name} ended:\n{self.log}"
            with contextlib.suppress(NotRunningError):
                return self.status()

        srp = eventually(answers, what=lambda: f"{self.name} to start:\n{self.log}")["srp"]
        self.port = parse_endpoint(srp["listen"][0])[1] if srp["listen"] else None
        self.tls_port = parse_endpoint(srp["tls"][0])[1] if srp["tls"] else None
        return self

    def stop(self):
        """Stop cleanly, and check that it was clean."""
        assert self.process.stop(timeout=45) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        if self.process:
            self.process.kill()

    @property
    def log(self):
        return self.process.output

    def ask(self, command, **arguments):
        try:
            return ask(self.state_dir, command, arguments)
        except NotRunningError:
            assert self.process.running, f"{self.name} ended:\n{self.log}"
            raise

    def status(self):
        return self.ask("status")

    def hosts(self):
        """The active hosts, as `list --json` gives them."""
        return self.ask("list")

    def names(self):
        return {host["name"] for host in self.hosts()}

    def show(self, name):
        return self.ask("show", host=name)

    def cli(self, *arguments, check=True, **options):
        """Run a command against this router, as a user would."""
        command = [*self.command, *map(str, arguments), "--state-dir", str(self.state_dir)]
        environment = {**os.environ, "PYTHONPATH": str(CHECKOUT)}
        options.setdefault("text", True)
        result = subprocess.run(command, capture_output=True, timeout=180, env=environment, **options)
        assert not (check and result.returncode), f"{arguments}: {result.stdout}{result.stderr}"
        return result

    def wait_routine(self, partners=0):
        def is_routine():
            replication = self.status()["replication"]
            synchronised = [partner for partner in replication["partners"] if partner["state"] == "routine"]
            return replication["state"] == "routine" and len(synchronised) >= partners

        eventually(is_routine, 90, lambda: f"{partners} partners: {self.status()['replication']}\n{self.log}")
        return self

    def exchange(self, wire, protocol="udp", timeout=30):
        """Send one DNS message from the router's own host, and return the answer."""
        arguments = wire, ("127.0.0.1", self.tls_port if protocol == "tls" else self.port), protocol, timeout
        return self.host.call(exchange, *arguments) if self.host else exchange(*arguments)
