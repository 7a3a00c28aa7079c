"""otbr-agent beside a `Machine`: on its network, bus and /run, with the access rules of a stock install."""

import socket

from tests.lab.process import eventually

_SOCKET = "/run/openthread-wpan0.sock"
_POLICY = """\
<busconfig><policy user="root">
  <allow own_prefix="io.openthread.BorderRouter"/>
  <allow send_destination_prefix="io.openthread.BorderRouter"/>
</policy></busconfig>
"""


class Agent:
    """The real one from `programs`, as the leader of a simulated mesh."""

    def __init__(self, machine, programs):
        self._machine = machine
        self._programs = programs
        self._process = None
        machine.path("/etc/dbus-1/system.d/otbr-agent.conf").write_text(_POLICY)
        machine.run("systemctl", "reload", "dbus")

    def start(self):
        host, programs = self._machine.host, self._programs
        radio = f"spinel+hdlc+forkpty://{programs}/ot-rcp?forkpty-arg=1"
        # The agent's settings and the simulated radio's go to the test host's folder and mounts.
        script = (
            'cd "$0" && umask 022 && { mountpoint -q /var/lib || mount -t tmpfs tmpfs /var/lib; }'
            ' && echo 1 >/proc/sys/net/ipv6/conf/all/forwarding && exec "$@"'
        )
        command = programs / "otbr-agent", "-I", "wpan0", "-B", "eth0", "-d", 5, "-v", radio
        self._process = host.spawn("sh", "-c", script, host.folder, *command, label="otbr-agent")
        if self.cli("state") == "disabled":
            for line in ("dataset init new", "dataset commit active", "ifconfig up", "thread start"):
                self.cli(line)
        eventually(lambda: self.cli("state") == "leader", 90)
        return self

    def kill(self):
        self._process.kill()

    def cli(self, command):
        """A command's output. It is tried again if the agent is starting, or the service displaced us."""

        def ask():
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(30)
                try:
                    connection.connect(str(self._machine.path(_SOCKET)))
                    connection.sendall(f"{command}\n".encode())
                    lines = []
                    for line in connection.makefile():
                        line = line.strip("> \r\n")
                        assert not line.startswith("Error"), f"{command}: {line}"
                        if line == "Done":
                            return ["\n".join(filter(None, lines))]
                        lines.append(line)
                except (FileNotFoundError, ConnectionError):
                    pass
            return None

        return eventually(ask, what=lambda: f"an answer to {command}:\n{self._process.output[-2000:]}")[0]

    @property
    def has_our_entry(self):
        return any(line.split()[1].startswith("5c") for line in self.cli("service").splitlines())

    @property
    def serves_srp(self):
        return self.cli("srp server auto") == "Enabled" and not self.has_our_entry
