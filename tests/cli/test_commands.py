"""The commands, as a user types them, against a real service."""

import json
import os
import re
import shlex
import signal
import stat
import subprocess
import sys

import pytest

from otbr_srpl.cli.main import main
from otbr_srpl.cli.parser import build_parser
from otbr_srpl.srp.request import ServiceRequest
from otbr_srpl.wire.codes import Rcode
from tests.lab.device import Device, matter_service
from tests.lab.process import Process, eventually

COMMAND = [sys.executable, "-m", "otbr_srpl"]
HOSTILE = b"\x1b]0;x\x07<b>\n\xff"


def test_status_has_the_promised_keys(router):
    Device.matter(1).register(router)
    Device.matter(2).remove(router)
    status = json.loads(router.wait_routine().cli("status", "--json").stdout)
    assert status["zone"].endswith(".home.arpa.")
    assert (status["hosts"], status["held_hosts"], status["services"]) == (1, 1, 1)
    thread = status["thread"]
    assert (thread["link"], thread["network_name"], thread["published"]) == ("none", None, False)
    assert status["mdns"]["backend"] == "off"
    assert (status["replication"]["state"], status["replication"]["partners"]) == ("routine", [])
    assert "1 with 1 service; 1 more hold only their name" in router.cli("status").stdout


def test_list(router, cli):
    assert cli("list") == "No host is registered.\n"
    Device("lamp", ["fd00::1", "fd00::2"], [ServiceRequest("Desk", "_x._udp", 80)]).register(
        router, lease=86400
    )
    Device("gone").remove(router)
    header, first, second = cli("list").splitlines()
    assert header.split() == ["HOST", "ADDRESS", "SERVICE", "LEASE", "LAN"]
    assert first.split()[:3] == ["lamp", "fd00::1", "Desk._x._udp"]
    assert second == " " * header.index("ADDRESS") + "fd00::2"
    assert [(h["name"], h["state"]) for h in json.loads(cli("list", "--all", "--json"))] == [
        ("gone", "held"),
        ("lamp", "active"),
    ]


def test_show_finds_a_device_by_whatever_is_at_hand(router, cli):
    device = Device.matter(42)
    device.services.append(ServiceRequest("Lamp v1.2", "_hap._udp", 1))
    device.register(router)
    Device.matter(0x42).register(router)
    for text in (
        device.name.lower(),
        f"{device.name}.local",
        f"{device.name}.default.service.arpa.",
        "2906C908D115D362-000000000000002A",
        "2906C908D115D362-000000000000002A._matter._tcp.local.",
        "lamp v1.2",
        r"Lamp v1\.2._hap._udp",
        "FD11:22:0::2a",
        "42",
        "0x2a",
        "000000000000002A",
    ):
        assert json.loads(cli("show", text, "--json"))["name"] == device.name, text
    story = cli("show", "42")
    for part in (
        "here, from 127.0.0.1 (udp)",
        "fd11:22::2a",
        "_I2906C908D115D362",
        "SII=5000",
        "at no partner",
    ):
        assert part in story


def test_show_says_when_it_is_unsure(router, cli):
    for name, fabric in (("kitchen", 1), ("hall", 2)):
        Device(name, services=[matter_service(7, fabric)]).register(router)
    assert "fits 2 hosts; name one of them: hall, kitchen" in cli("show", "7", expect=1)
    assert "the nearest is kitchen" in cli("show", "kitchn", expect=1)
    assert "no host matches 'a..b'" in cli("show", "a..b", expect=1)


def test_show_tells_of_a_device_that_was_never_accepted(router, cli):
    Device("first", services=[matter_service(1)]).register(router)
    Device("second", services=[matter_service(1)]).register(router, expect=Rcode.YXDOMAIN)
    story = cli("show", "second")
    assert story.startswith("second has never been accepted.")
    assert "YXDOMAIN" in story and "first" in story
    assert json.loads(cli("show", "127.0.0.1", "--json"))["name"] == "second"


def test_forget_lets_a_reset_device_have_its_name_again(router, cli):
    Device.matter(1).register(router)
    reset = Device.matter(1)
    reset.register(router, expect=Rcode.YXDOMAIN)
    assert "are free" in cli("forget", reset.name)
    router.kill()
    reset.register(router.start())


def test_strangers_text_stays_text(router, cli, tmp_path):
    watcher = Process([*COMMAND, "watch", "--state-dir", router.state_dir], tmp_path / "watch.log")
    service = ServiceRequest(HOSTILE, "_x._udp", 1, [HOSTILE], [HOSTILE])
    device = Device(r"\027[2J\010", services=[service])
    eventually(lambda: device.register(router) and watcher.output)
    Device(device.name).register(router, expect=Rcode.YXDOMAIN)
    watcher.wait_for("refused")
    watcher.kill()
    outputs = [cli("list"), cli("show", device.name), cli("list", "--json"), router.log, watcher.output]
    for output in outputs:
        assert output.replace("\n", "").isprintable()
        assert r"\027[2J" in output
    assert json.loads(outputs[2])[0]["services"][0]["txt"] == [r"\027]0;x\007<b>\010\255"]


def test_watch_streams_a_hosts_life(router, tmp_path):
    watcher = Process([*COMMAND, "watch", "--json", "--state-dir", router.state_dir], tmp_path / "watch.log")
    eventually(
        lambda: (
            Device("ping").remove(router, key_lease=30)
            and router.ask("forget", host="ping")
            and watcher.output
        )
    )
    device = Device("lamp")
    for addresses in (["fd00::1"], ["fd00::1"], ["fd00::2"]):
        device.register(router, addresses=addresses)
    device.remove(router)
    router.stop()
    assert watcher.popen.wait(30) == 3
    events = [json.loads(line) for line in watcher.output.splitlines() if line.startswith("{")]
    assert [e["kind"] for e in events if e["host"] == "lamp"] == [
        "registered",
        "renewed",
        "changed",
        "removed",
    ]


def test_radio_commands_say_that_there_is_no_radio(cli):
    for arguments in (["scan"], ["leave"], ["join", "--pskd", "J01NME"]):
        assert "no Thread link" in cli(*arguments, expect=1)


def test_without_a_service(tmp_path, capsys):
    for command in ("status", "list", "watch"):
        assert main([command, "--state-dir", str(tmp_path / "nothing")]) == 3
        assert "no service is running" in capsys.readouterr().err
    (tmp_path / "bad.toml").write_text("[srp]\nlease = 1")
    assert main(["doctor", "--state-dir", str(tmp_path), "--config", str(tmp_path / "bad.toml")]) == 3
    assert "unknown key lease in [srp]" in capsys.readouterr().out
    assert main(["run", "--state-dir", str(tmp_path), "--config", str(tmp_path / "bad.toml")]) == 2


def test_doctor_names_the_file_whose_absence_stopped_the_service(tmp_path, capsys):
    (tmp_path / "c.toml").write_text(f"[replication]\nsecret_file = '{tmp_path}/missing'")
    assert main(["doctor", "--state-dir", str(tmp_path), "--config", str(tmp_path / "c.toml")]) == 3
    assert "missing: No such file" in capsys.readouterr().out


def test_run_check_prints_the_settings_without_the_secret(tmp_path, capsys):
    (tmp_path / "c.toml").write_text("[replication]\nsecret = '0123456789abcdefg'")
    assert (
        main(["run", "--check", "--config", str(tmp_path / "c.toml"), "--zone", "a.example", "--mdns=off"])
        == 0
    )
    settings = json.loads(capsys.readouterr().out)
    assert (settings["replication"]["zone"], settings["mdns"]["backend"]) == ("a.example", "off")
    assert settings["replication"]["secret"] == "(hidden)"


@pytest.mark.parametrize(
    ("words", "code", "text"),
    [
        (["stauts"], 2, "the nearest is `otbr-srpl status`"),
        (["rm", "lamp"], 2, "the nearest is `otbr-srpl forget`"),
        (["xyz"], 2, "invalid choice"),
        (["help"], 0, "exit codes:"),
        (["help", "join"], 0, "--pskd"),
    ],
)
def test_a_command_that_does_not_exist_runs_none(capsys, words, code, text):
    with pytest.raises(SystemExit) as stopped:
        main(words)
    assert stopped.value.code == code
    assert text in "".join(capsys.readouterr())


@pytest.mark.parametrize("command", ["show", "history", "forget", "verify"])
def test_a_device_needs_no_quotes(command):
    assert build_parser().parse_args([command, "Kitchen", "lamp"]).host == "Kitchen lamp"


def test_every_example_in_the_help_parses():
    parser = build_parser()
    commands = next(action for action in parser._actions if action.dest == "command").choices
    for each in (parser, *commands.values()):
        examples = [line for line in each.epilog.splitlines() if line.startswith("  otbr-srpl ")]
        assert examples
        for example in examples:
            assert parser.parse_args(shlex.split(re.split(" [<|]", example)[0])[1:]).command in commands


def register(router, tmp_path, *arguments):
    return [
        "register",
        "--server",
        f"127.0.0.1:{router.port}",
        "--key",
        str(tmp_path / "key.pem"),
        *arguments,
    ]


def test_register_keeps_its_key(router, tmp_path, capsys):
    flags = ["--host", "lamp", "--address", "fd00::7", "--once", "--algorithm", "ed25519"]
    flags += [
        "--service",
        "Lamp v1.2._http._tcp:80",
        "--txt",
        "path=/",
        "--subtype",
        "_a",
        "--service",
        "b._x._udp:1",
    ]
    assert main(register(router, tmp_path, *flags)) == main(register(router, tmp_path, *flags)) == 0
    assert capsys.readouterr().out == "Registered lamp for 2h; the name is held for 14d.\n" * 2
    assert stat.S_IMODE((tmp_path / "key.pem").stat().st_mode) == 0o600
    host = router.show("lamp")
    assert (host["addresses"], host["key"]["algorithm"]) == (["fd00::7"], "ED25519")
    assert sorted((s["instance"], s["port"], s["txt"], s["subtypes"]) for s in host["services"]) == [
        ("Lamp v1.2", 80, ["path=/"], ["_a"]),
        ("b", 1, [], []),
    ]
    assert main(register(router, tmp_path / "other", *flags)) == 1
    assert "YXDOMAIN: another key holds the name" in capsys.readouterr().err
    assert main(register(router, tmp_path, "--host", "lamp", "--remove", "--key-lease", "0")) == 0
    assert router.ask("list", all=True) == []


def test_register_renews_through_a_restart_and_removes_itself(local_router, tmp_path):
    router = local_router(config={"srp": {"min_lease": 1}}).start()
    flags = ["--host", "lamp", "--address", "fd00::7", "--lease", "2", "--transport", "tcp"]
    interruptible = ["env", "--default-signal=INT"]  # A suite in the background inherits an ignored SIGINT.
    client = Process([*interruptible, *COMMAND, *register(router, tmp_path, *flags)], tmp_path / "client.log")
    client.wait_for("Renewed lamp for 2s")
    router.kill()
    client.wait_for("trying again")
    router.start()
    client.wait_for(r"trying again.*\nRenewed", 90)
    assert client.stop(signal.SIGINT) == 0
    assert router.show("lamp")["state"] == "held"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--service", "lamp:80"], "is not INSTANCE.TYPE:PORT"),
        (["--txt", "a=b"], "must come after the --service"),
        (["--address", "fd00::g"], "fd00::g"),
        (["--host", "x" * 64], "not a domain name"),
        (["--service", "a._x._udp:1", "--txt", "x" * 256], "at most 255"),
        (["--server", "pi:port"], "is not a host name or an address"),
        (["--lease", "9", "--key-lease", "8"], "at most --key-lease"),
    ],
)
def test_register_explains_bad_flags_before_it_makes_a_key(tmp_path, capsys, flags, message):
    assert main(["register", "--key", str(tmp_path / "key.pem"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "key.pem").exists()


def test_demo(tmp_path):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    result = subprocess.run([*COMMAND, "demo", "--json"], capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    steps = {step["step"]: step["detail"] for step in map(json.loads, result.stdout.splitlines())}
    assert list(steps) == ["started", "paired", "registered", "replicated", "killed", "found", "moved"]
    assert steps["found"].endswith("2906C908D115D362-000000000000002A at [fd11:22::5]:5540")
    assert steps["moved"].endswith("[fd11:22::6]:5540")
    assert not list(tmp_path.iterdir())
