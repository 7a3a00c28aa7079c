"""A Debian machine on a test host: a root file system, booted with its own systemd."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.lab.process import eventually
from tests.package.roots import ENVIRONMENT, run

UNIT = "otbr-srpl.service"
_ENTER = Path(__file__).with_name("enter.sh")
_SYSTEMD = "/lib/systemd/systemd", "--unit=multi-user.target", "systemd.mask=timers.target"


class Machine(contextlib.AbstractContextManager):
    def __init__(self, host, root):
        self.host = host
        self._root = root
        self._cgroup = self._process = self._pid = None

    def boot(self, init=_SYSTEMD):
        self._cgroup = Path(tempfile.mkdtemp(prefix="otbr-srpl-check-", dir=_own_cgroup()))
        self._cgroup.chmod(0o755)
        self.host.run("sh", "-c", "rm -rf /run/* && chmod 755 /run")
        self._process = self.host.spawn(
            *("sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self._cgroup),
            *("unshare", "--mount", "--pid", "--ipc", "--cgroup", "--fork", "--kill-child"),
            *("sh", _ENTER, self._root, self.host.folder / "disk", *init),
            label="boot",
        )

        def entered():
            assert self._process.running, self._process.output
            pid = self._process.pid
            self._pid = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
            return self._pid and b"container=install-check" in Path(f"/proc/{self._pid}/environ").read_bytes()

        eventually(entered, what="the first process")
        if init is _SYSTEMD:
            asking = "systemctl", "is-system-running"
            eventually(lambda: self.run(*asking, check=False).stdout.strip() in ("running", "degraded"), 120)
        return self

    def cut_power(self):
        if self._cgroup:
            self._process.kill()  # With the first process of a namespace, all its others end.
            eventually(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
            for folder, _, _ in os.walk(self._cgroup, topdown=False):
                os.rmdir(folder)
            self._cgroup = None

    def shut_down(self):
        self.run("systemctl", "exit", check=False)
        eventually(lambda: not self._process.running, 120, "the shutdown")
        self.cut_power()

    def __exit__(self, failure, *_):
        if failure and self._cgroup and self._process.running:
            print(self.run("journalctl", "--lines=80", "--no-pager", check=False).stdout)
        self.cut_power()

    def path(self, name):
        """One of the machine's files, as seen from outside."""
        return Path(f"/proc/{self._pid}/root{name}")

    def command(self, *command, user=None):
        namespaces = "--mount", "--uts", "--ipc", "--net", "--pid"
        identity = ("setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups") if user else ()
        return ["nsenter", "--target", self._pid, *namespaces, *identity, *map(str, command)]

    def run(self, *command, check=True, user=None, input=""):
        options = {"env": {**ENVIRONMENT, "HOME": "/root"}, "input": input, "text": True, "timeout": 300}
        result = subprocess.run(self.command(*command, user=user), capture_output=True, **options)
        assert not (check and result.returncode), f"{command}: {result.stdout}{result.stderr}"
        return result

    def install(self, package):
        """Install a file as a user would. The machine has no way to the internet."""
        shutil.copy(package, self.path("/var/tmp/otbr-srpl.deb"))
        keep = "--option=Dpkg::Options::=--force-confold"  # The default answer to dpkg's question.
        return self.run("apt-get", "install", "--yes", keep, "/var/tmp/otbr-srpl.deb")

    def unit(self, name, unit=UNIT):
        return self.run("systemctl", "show", "--value", f"--property={name}", unit).stdout.strip()

    def log(self, *flags):
        self.run("journalctl", "--sync")
        return self.run("journalctl", "--identifier=otbr-srpl", "--output=cat", "--quiet", *flags).stdout

    def ask(self, *arguments):
        return json.loads(self.run("otbr-srpl", *arguments, "--json").stdout)

    def wait_status(self, check):
        """Wait until the service runs and `check` likes its status."""
        result = None

        def fits():
            nonlocal result
            result = self.run("otbr-srpl", "status", "--json", check=False)
            return result.returncode == 0 and check(json.loads(result.stdout))

        eventually(fits, 120, lambda: f"another status than {result.stdout}{result.stderr}")


def _own_cgroup():
    mount = run("findmnt", "--types=cgroup2", "--noheadings", "--first-only", "--output=TARGET")
    return mount + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
