import dataclasses
import json
import os
import re
from pathlib import Path

import pytest

from otbr_srpl.cli.main import main
from otbr_srpl.service.config import Config, load_config
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.system.files import read_bounded

ROOT = Path(__file__).parents[2]
PACKAGED = (ROOT / "debian/config.toml").read_text()
TEXT = '# Küche\n[srp]\nmax_lease = 600\nbanned_names = ["tür"]\n\n[mdns]\nbackend = "builtin"\n'


def load(tmp_path, content, flags=None):
    path = tmp_path / "config.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(path, flags)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    config = load(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert (config.srp.max_lease, config.srp.banned_names, config.mdns.backend) == (600, ("tür",), "builtin")


def test_an_empty_file_gives_the_defaults(tmp_path):
    assert load(tmp_path, "") == Config()


def test_flags_override_the_file_and_leave_the_rest(tmp_path):
    config = load(tmp_path, TEXT, {"mdns": {"backend": "off"}, "srp": {"listen": ["127.0.0.1:1"]}})
    assert (config.mdns.backend, config.srp.listen, config.srp.max_lease) == ("off", ("127.0.0.1:1",), 600)


def test_one_value_stands_for_a_list_of_one(tmp_path):
    assert load(tmp_path, '[lan]\ninterfaces = "eth0"').lan.interfaces == ("eth0",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[srp]\nmax_laese = 1", "unknown key max_laese in [srp]; the nearest valid key is max_lease"),
        ("[srp]\nMax-Lease = 1", "the nearest valid key is max_lease"),
        ("[srp]\nsecret = 'x'", "it belongs in [replication]"),
        ("[replicaton]", "unknown table [replicaton]; the nearest is [replication]"),
        ("backend = 'off'", "backend is outside any table; it belongs in [mdns]"),
        ("[srp]\nmax_lease = '2h'", "[srp] max_lease: must be a whole number"),
        ("[srp]\nmax_lease = true", "[srp] max_lease: must be a whole number"),
        ("[srp]\nidle_timeout = nan", "[srp] idle_timeout: must be a number"),
        ("[srp]\nmax_lease = 5", "[srp] min_lease: 30 is more than max_lease, 5"),
        ("[mdns]\nbackend = 'bonjour'", "[mdns] backend: must be one of 'auto', 'avahi'"),
        ("[http]\nlisten = '0.0.0.0:80'", "[http] listen: must be a loopback address"),
        ("[thread]\ndataset = '0e08'", "unknown key dataset in [thread]; the Thread network is not set in"),
        ("networkkey = '00'", "the Thread network is not set in this file; see `otbr-srpl join"),
        ("[thread]\nbaud = 1", "the nearest valid key is baudrate"),
        ("[log]\ncolour = 1", "unknown key colour in [log]; its keys are level"),
        ("[log]\ninterface = 'a'", "the nearest valid key is interfaces in [lan]"),
        ("[http]\nport = 80", 'write listen = "ADDRESS:PORT"'),
        ("[logging]", "the nearest is [log]"),
        ("[matter]", "unknown table [matter]; the tables are [lan], "),
        ("[log]\nlevel = 'info'\n[log]\nlevel = 'debug'", "[log] level is set twice"),
        ("[http] enabled = true", "put the table's name on a line of its own"),
        ("[log]\nlevel = debug", "put text in quotes"),
        ("[log]\nlevel = \u201cdebug\u201d", "use straight quotes"),
        ("[http]\nenabled = True", "write true or false"),
        ("[srp]\nallowed_keys = ''", "has an empty entry"),
        ('[replication]\nsecret_file = "a\\u0000"', "has a character that is not text"),
        ("[srp\n", "not valid TOML"),
        (b"\n# K\xfcche", "line 2 is not UTF-8"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_fix(tmp_path, content, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, content)
    assert str(caught.value).startswith(f"{tmp_path}/config.toml: ")
    assert message in str(caught.value)


def test_a_missing_file_and_a_bad_flag_are_told_apart(tmp_path):
    with pytest.raises(ConfigError, match=r"cannot read .*nothing\.toml: No such file"):
        load_config(tmp_path / "nothing.toml")
    with pytest.raises(ConfigError, match=r"^the command line: \[srp\] listen: "):
        load(tmp_path, "", {"srp": {"listen": ["5300"]}})


def test_a_secret_is_not_repeated(tmp_path):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, "[replication]\nsecret = ['hunter2']")
    assert "hunter2" not in str(caught.value)
    assert "hunter2" not in repr(load(tmp_path, f"[replication]\nsecret = '{'hunter2' * 3}'"))


@pytest.mark.parametrize("value", ["{ a = 1 }", "[[1]]", "1979-05-27", "-1", "''", "1e400"])
def test_no_value_of_any_key_crashes(tmp_path, value):
    refused = 0
    for table in dataclasses.fields(Config):
        for key in dataclasses.fields(getattr(Config(), table.name)):
            try:
                load(tmp_path, f"[{table.name}]\n{key.name} = {value}")
            except ConfigError as error:
                assert f"[{table.name}]" in str(error)
                refused += 1
    assert refused > 40


@pytest.mark.parametrize(
    ("table", "key", "written", "value"),
    [
        ("lan", "interfaces", '"eth0, wlan0"', ("eth0", "wlan0")),
        ("lan", "interfaces", '["eth0 wlan0", "br0;"]', ("eth0", "wlan0", "br0")),
        ("lan", "interfaces", '""', ()),
        ("srp", "allowed_sources", '"mesh,fd00::/8"', ("mesh", "fd00::/8")),
        ("srp", "banned_names", '"Desk lamp*, [a,b]"', ("Desk lamp*", "[a,b]")),
        ("srp", "banned_names", '["a, b"]', ("a, b",)),
        ("srp", "listen", '"localhost:1, ::1, 0.0.0.0"', ("127.0.0.1:1", "[::1]:53535", "0.0.0.0:53535")),
        ("srp", "max_lease", '"600"', 600),
        ("srp", "max_lease", "6e2", 600),
        ("replication", "partners", '"pi2.local, 10.0.0.3"', ("pi2.local", "10.0.0.3")),
        ("dns", "resolvers", '"10.0.0.1 pi-hole"', ("10.0.0.1", "pi-hole")),
        ("thread", "link", '"RCP"', "spinel"),
        ("mdns", "backend", '"none"', "off"),
        ("http", "enabled", '"true"', True),
        ("http", "listen", '"8080"', "127.0.0.1:8080"),
    ],
)
def test_a_value_may_be_written_as_people_do(tmp_path, table, key, written, value):
    assert getattr(getattr(load(tmp_path, f"[{table}]\n{key} = {written}"), table), key) == value


def test_so_may_a_flag(tmp_path, capsys):
    (tmp_path / "empty").touch()
    flags = ["--link", "rcp", "--interface", "eth0,wlan0", "--listen", "localhost:0", "--http", "0"]
    assert main(["run", "--check", f"--config={tmp_path}/empty", f"--state-dir={tmp_path}", *flags]) == 0
    settings = json.loads(capsys.readouterr().out)
    assert (settings["thread"]["link"], settings["lan"]["interfaces"]) == ("spinel", ["eth0", "wlan0"])
    assert (settings["http"]["enabled"], settings["http"]["listen"]) == (True, "127.0.0.1:0")


def test_only_an_explicit_setting_opens_the_page_to_the_lan(tmp_path):
    assert Config().http.endpoint == "127.0.0.1:9853"
    assert load(tmp_path, "[http]\nlan = true").http.endpoint == "[::]:9853"
    assert (
        load(tmp_path, "[http]\nlan = true", {"http": {"listen": "10.0.0.1"}}).http.endpoint
        == "10.0.0.1:9853"
    )


def test_every_snippet_of_the_manual_may_be_appended_to_the_packaged_file(tmp_path):
    pages = "".join(path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    snippets = re.findall(r"(?s)```toml\n(.*?)```", pages)
    assert snippets
    for snippet in snippets:
        assert load(tmp_path, PACKAGED + snippet + snippet) == load(tmp_path, snippet)


def test_what_comes_along_with_a_pasted_snippet_is_passed_over(tmp_path):
    pasted = '```toml\n\ufeff[replication]\n\xa0 site =\xa0"a\xa0b"\n```\n'
    assert load(tmp_path, PACKAGED + pasted).replication.site == "a\xa0b"


@pytest.mark.parametrize("space", "\u2003\u2007\u2009\u200e\u202a\u2060\u3000", ids=ascii)
def test_any_space_or_invisible_mark_may_stand_between_words(tmp_path, space):
    assert load(tmp_path, f"{space}[srp]{space}\nmax_lease{space}={space}60{space}\n").srp.max_lease == 60


def test_a_table_inside_a_string_is_no_table(tmp_path):
    text = '[srp]\n[replication]\nsecret = """\n[srp]\n[[["""\n# "[srp]\n[ srp ] # again\nmax_lease = 60\n'
    config = load(tmp_path, text)
    assert (config.replication.secret, config.srp.max_lease) == ("[srp]\n[[[", 60)


HOSTILE = {
    "nested arrays": "[lan]\ninterfaces = " + "[" * 100_000,
    "nested arrays, closed": "[lan]\ninterfaces = " + "[\n" * 5000 + "]" * 5000,
    "nested tables": "a = " + "{a = " * 5000,
    "a long dotted key": "a." * 500_000 + "a = 1",
    "a long table name": "[" + "'a'." * 500_000 + "a]",
    "a long integer": "[srp]\nmax_hosts = " + "9" * 5000,
    "a long hexadecimal": "[mdns]\nbackend = 0x" + "f" * 50_000,
    "an integer too large for a float": "[srp]\nidle_timeout = " + "9" * 400,
    "a long key": "[srp]\n" + "k" * 100_000 + " = 1",
    "a long name": "[replication]\nzone = '" + "a" * 100_000 + "'",
    "a long server": "[replication]\npartners = '" + "a:" * 100_000 + "'",
    "unclosed strings": '"\\' * 200_000,
    "too large": "#" * (5 << 20),
    "not text": "\0\1\2",
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_file_gets_exit_2_and_one_short_line(tmp_path, capsys, case):
    (tmp_path / "config.toml").write_text(HOSTILE[case])
    assert main(["run", "--check", "--config", str(tmp_path / "config.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "config.toml" in line and len(line) < 1000


def test_a_file_that_never_ends_is_given_up(tmp_path):
    with pytest.raises(ConfigError, match="larger than"):
        load_config(Path("/dev/zero"))
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="did not end"):
        read_bounded(tmp_path / "pipe", 100, timeout=0.05)


def test_interfaces_as_ip_prints_them_and_a_port_without_quotes(tmp_path):
    config = load(tmp_path, '[lan]\ninterfaces = "eth0:, eth1@if5: eth0.10@eth0"\n[http]\nlisten = 8080')
    assert config.lan.interfaces == ("eth0", "eth1", "eth0.10")
    assert config.http.listen == "127.0.0.1:8080"


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[srp]\nmax_hosts = 1,000", "without separators"),
        ("[srp]\nlisten = 5300", "is not ADDRESS:PORT"),
        ("; my router\n[log]", "begin a comment with #"),
        ('{"lan": {}}', "no JSON file"),
    ],
)
def test_another_formats_habits_are_named(tmp_path, text, advice):
    with pytest.raises(ConfigError, match=advice):
        load(tmp_path, text)
