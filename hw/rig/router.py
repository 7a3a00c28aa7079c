"""otbr-srpl on a machine of the bench, driven through its command line alone."""

import json

from hw.rig.waiting import eventually

_LINK_FLAG = {"rcp": "spinel", "ncp": "spinel", "otbr": "otbr", "none": "none"}


class Router:
    def __init__(self, bench, machine, service, link, power, dongle=None, agent=None):
        self.name = machine.name
        self.machine, self.link, self.dongle, self.agent = machine, link, dongle, agent
        self.state_dir = machine.folder / "state"
        self.config_file = machine.folder / "config.toml"
        self.config, self.flags = "", ()
        self.process = None
        self.cable = None  # With `off` and `on`. The bench supplies it.
        self.bench, self.service, self.power = bench, service, power
        self._runs = []

    def start(self):
        """Start the service, and wait until it answers."""
        assert not self.running
        thread = f'[thread]\nlink = "{_LINK_FLAG[self.link]}"\n'  # In the file, for `hand-back` too.
        if self.link in ("rcp", "ncp"):
            thread += f'device = "{self.dongle.path}"\n'
        if self.agent and self.agent.socket:
            thread += f'agent_socket = "{self.agent.socket}"\n'
        self.machine.write(self.config_file, thread + self.config.replace("[thread]\n", ""))
        flags = ["--config", self.config_file]
        if self.machine.interface:
            flags += ["--interface", self.machine.interface]
        self.process = self.spawn_cli("run", *flags, *self.flags)
        self._runs.append(self.process)
        self._wait(lambda: self.cli("status", "--json", check=False).returncode == 0, "start")

    def stop(self):
        """Stop the service cleanly, and return its exit status."""
        process, self.process = self.process, None
        return process.stop()

    def kill(self):
        process, self.process = self.process, None
        process.kill()

    def signal(self, number):
        self.process.signal(number)

    def wipe(self):
        assert not self.running
        self.machine.run("rm", "-rf", self.state_dir)

    def power_off(self):
        """Cut the power of the machine and its dongle."""
        self.power.off()
        self.process = None
        self.machine.disconnect()

    def power_on(self):
        self.power.on()
        if self.agent:
            self.agent.start()
        self.start()

    @property
    def running(self):
        return bool(self.process and self.process.running)

    @property
    def log(self):
        return "".join(run.output for run in self._runs)

    def check_health(self):
        assert not self.process or self.running, f"the service on {self.name} ended:\n{self.log[-3000:]}"
        _, found, rest = self.log.partition("Traceback (most recent call last)")
        assert not found, f"the service on {self.name} logged a {found}{rest[:3000]}"

    def cli(self, command, *arguments, **options):
        return self.machine.run(self.service, command, "--state-dir", self.state_dir, *arguments, **options)

    def spawn_cli(self, command, *arguments):
        line = [self.service, command, "--state-dir", self.state_dir, *arguments]
        return self.machine.spawn(*line, label=f"otbr-srpl-{command}")

    def status(self):
        return json.loads(self.cli("status", "--json").stdout)

    @property
    def thread(self):
        return self.status()["thread"]

    @property
    def dns_server(self):
        """Who answers devices' queries. An agent gives one instance for a browse; firmware knows no names."""
        if self.link == "ncp" and "OT_DNSSD_SERVER" in (self.thread["problem"] or ""):
            return "firmware"
        return "agent" if self.agent else "service"

    def hosts(self):
        return json.loads(self.cli("list", "--json").stdout)

    def host(self, name, held=False):
        """A host's entry in the list, or None. With `held`, also if only its name is left."""
        hosts = json.loads(self.cli("list", "--json", "--all").stdout) if held else self.hosts()
        hosts = [host for host in hosts if host.get("state") != "gone"]
        return next((host for host in hosts if host["name"].lower() == name.lower()), None)

    def lists(self, host):
        return self.host(host) is not None

    def join(self, dataset=None):
        self.cli("join", "--dataset", "-", input=dataset or self.bench.dataset, timeout=180)

    def wait_published(self, timeout=200.0):
        """An agent that may soon become a router holds its entries back, for up to two minutes."""
        self._wait(lambda: self.thread["published"], "publish its entry", timeout)

    def wait_routine(self, partners=0, timeout=120.0):
        def routine():
            replication = self.status()["replication"]
            synchronised = sum(partner["state"] == "routine" for partner in replication["partners"])
            return replication["state"] == "routine" and synchronised >= partners

        self._wait(routine, f"reach routine operation with {partners} partners", timeout)

    def wait_listed(self, host, timeout=60.0):
        self._wait(lambda: self.lists(host), f"list {host}", timeout)

    def save_state(self):
        """Put what the service says of itself beside its log."""
        if self.running:
            for command in ("status", "list", "doctor"):
                result = self.cli(command, "--json", check=False, timeout=20)
                (self.machine.logs / f"{command}.json").write_text(result.stdout or result.stderr)

    def _wait(self, check, what, timeout=90.0):
        def alive_and_done():
            self.check_health()
            return check()

        eventually(
            alive_and_done, timeout, lambda: f"{self.name} to {what}; its log ends:\n{self.log[-2000:]}"
        )
