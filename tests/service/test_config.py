import dataclasses

import pytest

from otbr_srpl.service.config import Config, load_config
from otbr_srpl.service.errors import ConfigError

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
