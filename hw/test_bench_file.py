"""The real bench's code: its file, and a run of the rig on a bench that a simulation plays."""

import contextlib
import json
import os
import shlex
import socket
import sys
import tempfile
import threading
from pathlib import Path
from xml.etree import ElementTree

import pytest

from hw.rig import eventually
from hw.rig.benchfile import BenchFileError, load_bench
from tests.lab.needs import need_programs

HERE = Path(__file__).parent
DEVICE = '[[device]]\nport = "/dev/ttyACM0"\n'


def test_the_example_is_valid():
    spec = load_bench(HERE / "bench.example.toml")
    assert [router.links for router in spec.router] == [{"none", "rcp", "otbr"}, {"none", "rcp", "ncp"}]
    assert spec.router[0].otbr == type(spec.router[0].otbr)(), "the example shows the defaults"
    assert [bool(device.power) for device in spec.device] == [True, False, False]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "there is no [[device]]"),
        ("[[device]\n", "line 1"),
        ("[device]\n", "device: must be a list"),
        ("[[device]]\n", "device[1].port is missing"),
        (DEVICE + "baud = 9600", "unknown key device[1].baud; the nearest valid key is baudrate"),
        (DEVICE + 'baudrate = "fast"', "device[1].baudrate: must be a whole number"),
        (DEVICE + 'power = { off = "true" }', "device[1].power.on is missing"),
        (DEVICE * 2, "two devices have the same port"),
        ("channel = 5\n" + DEVICE, "channel: must be from 11 to 26"),
        ('sniffer = "cat"\n' + DEVICE, "sniffer: needs channel"),
        (DEVICE + "[[router]]", "need a machine of their own"),
        (
            DEVICE + '[lan]\nssh = "a"\n[[router]]\npower = { off = "", on = "" }',
            "would switch off the machine",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, text, complaint):
    (path := tmp_path / "bench.toml").write_text(text)
    with pytest.raises(BenchFileError) as raised:
        load_bench(path)
    assert str(raised.value).startswith(f"{path}: ")
    assert complaint in str(raised.value)


class Stage:
    """Simulated parts, offered as a real bench offers its own: by serial port, SSH and shell command."""

    def __init__(self, bench):
        if not bench.simulated:
            pytest.skip("a simulation plays the bench")
        need_programs("ssh", "sshd", "ssh-keygen")
        self.bench = bench
        self.keys = bench.enter_context(tempfile.TemporaryDirectory())
        self.actions = []
        self.performed = []
        self._socket = f"{self.keys}/switches"
        listener = bench.enter_context(socket.create_server(self._socket, family=socket.AF_UNIX))
        bench.callback(listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self._serve, args=[listener], daemon=True).start()

    def _serve(self, listener):
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as caller:
                    name, action = self.actions[int(caller.recv(16))]
                    action()
                    self.performed.append(name)
                    caller.sendall(b"done")

    def command(self, name, action):
        """A shell command that has this process do something."""
        self.actions.append((name, action))
        script = (
            f"import socket; s = socket.socket(socket.AF_UNIX); s.connect({self._socket!r});"
            f"s.send(b'{len(self.actions) - 1}'); assert s.recv(4)"
        )
        return json.dumps(shlex.join([sys.executable, "-c", script]))

    def power(self, name, off, on):
        return (
            f"power = {{ off = {self.command(f'{name} off', off)}, on = {self.command(f'{name} on', on)} }}"
        )

    def start_sshd(self, machine):
        """Returns the keys of the file that reach it. Only a key made for this run is let in."""
        keys = self.keys
        if not os.path.exists(f"{keys}/user"):
            for name in ("user", "host"):
                machine.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", f"{keys}/{name}")
            Path(keys, "known").write_text("* " + Path(keys, "host.pub").read_text())
        machine.run("mkdir", "-p", "/run/sshd")
        settings = [f"ListenAddress={machine.host.ipv4}", f"HostKey={keys}/host", "PidFile=none"]
        settings += [
            f"AuthorizedKeysFile={keys}/user.pub",
            "AuthenticationMethods=publickey",
            "StrictModes=no",
        ]
        settings += ["UsePAM=no", "PermitUserRC=no", f"SetEnv=HOME={keys}"]
        sshd = machine.spawn("/usr/sbin/sshd", "-De", "-f", "/dev/null", *(f"-o{s}" for s in settings))
        sshd.wait_for("Server listening")
        options = ["-F", "/dev/null", "-i", f"{keys}/user", "-oIdentitiesOnly=yes", "-oIdentityAgent=none"]
        options += [f"-oUserKnownHostsFile={keys}/known"]
        return f'ssh = "{machine.host.ipv4}"\nssh_options = {json.dumps(options)}'


@pytest.mark.timeout(1800)
def test_the_rig_runs_from_a_bench_file(bench, service):
    stage = Stage(bench)
    lan = bench.lan.machine
    local, remote = (bench.router("rcp", start=False) for _ in range(2))

    def boot():
        remote.power.on()
        stage.start_sshd(remote.machine)

    lines = ["channel = 20", "[lan]", stage.start_sshd(lan), 'interface = "eth0"']
    lines += ["[[router]]", stage.start_sshd(remote.machine), f'service = "{service}"']
    lines += [stage.power("router", remote.power.off, boot), "[router.rcp]"]
    lines += [
        f'path = "{remote.dongle.path}"',
        stage.power("dongle", remote.dongle.unplug, remote.dongle.plug),
    ]
    lines += ["[[router]]", f'rcp = {{ path = "{local.dongle.path}" }}']
    for name in ("first", "second", "third"):
        port = bench.medium.add(name, bench.program("ot-cli-ftd"))
        lines += ["[[device]]", f'port = "{port.path}"', stage.power(name, port.off, port.on)]
    (bench_file := bench.folder / "bench.toml").write_text("\n".join(lines))

    passing = [
        "test_bench.py::test_a_device_registers_with_openthreads_own_server",
        "test_bench.py::test_a_device_loses_power_and_returns",
        "test_bench.py::test_a_dongle_loses_power_and_returns[rcp]",
        "test_main_path.py::test_a_device_stays_on_the_lan_when_its_router_dies[rcp]",
        "test_srp_cases.py::test_a_router_reboots_and_remembers[rcp-power_off]",
        "test_dns.py::test_other_names_go_to_the_resolver[rcp-configuration]",
    ]
    skipped = ["test_many_devices.py"]
    results = bench.folder / "results"
    options = [f"--bench={bench_file}", f"--service={service}", f"--results={results}", "--keep"]
    scenarios = [HERE / name for name in passing + skipped]
    rig = local.machine.spawn(
        sys.executable, "-m", "pytest", "-pno:cacheprovider", *options, *scenarios, label="rig"
    )
    assert rig.wait(1700) == 0, rig.output

    suite = ElementTree.parse(results / "junit.xml").find("testsuite")
    assert (int(suite.get("tests")), int(suite.get("skipped"))) == (len(scenarios), len(skipped)), rig.output
    assert stage.performed == [
        f"{part} {way}" for part in ("second", "dongle", "router") for way in ("off", "on")
    ]
    (kept,) = results.glob("test_main_path.*")
    assert (kept / "lan.pcapng").stat().st_size > 1000
    assert len(list(kept.glob("router*/*-otbr-srpl-run.log"))) == 2
    for machine in (lan, local.machine, remote.machine):
        eventually(lambda m=machine: not leftovers(m), 30, lambda m=machine: f"the end of {leftovers(m)}")


def leftovers(machine):
    """What the rig started on a machine and did not end."""
    return [
        line for line in machine.processes().values() if "otbr-srpl run" in line or "avahi-browse" in line
    ]
