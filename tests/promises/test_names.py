"""Every released function, class, argument, flag and configuration key is still there."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.lab.router import to_toml
from tests.promises.api import breakages
from tests.promises.release import CURRENT

DESCRIBE = Path(__file__).with_name("describe.py")

# Values for the keys that have no default.
SAMPLES = {
    "srp": {"listen": ["127.0.0.1:5300"]},
    "thread": {"device": "/dev/ttyACM7", "tx_power": 3, "agent_socket": "/run/agent.sock", "port": 53536},
    "replication": {"zone": "a.example.", "site": "a", "ssid": "a", "secret": "a long enough secret"},
    "mdns": {"tsr_draft_code": 65003},
}


@pytest.fixture(scope="module")
def descriptions(released, tmp_path_factory):
    old = tmp_path_factory.mktemp("description") / "old.json"
    old.write_text(released.run(DESCRIBE))
    return json.loads(old.read_text()), json.loads(CURRENT.run(DESCRIBE, old))


def test_functions_classes_and_arguments_stay(released):
    found = breakages(released, CURRENT)
    assert not found, "\n".join(found)


def test_every_name_can_be_imported(descriptions):
    old, new = descriptions
    assert "render_metrics" in old["names"]["otbr_srpl.service.metrics"]
    assert new["lost"] == []


def test_named_tuples_are_built_as_before(descriptions):
    old, new = (each["tuples"] for each in descriptions)
    assert old
    for path, was in old.items():
        now = new.get(path)
        assert now, f"{path} is no named tuple any more"
        kept, added = now["fields"][: len(was["fields"])], now["fields"][len(was["fields"]) :]
        assert kept == was["fields"], path
        assert {*added, *was["optional"]} <= set(now["optional"]), path


def test_arguments_keep_their_defaults(descriptions):
    old, new = (each["defaults"] for each in descriptions)
    assert old
    assert {path: (was, new[path]) for path, was in old.items() if new.get(path, was) != was} == {}


def test_exit_codes_and_other_enums_keep_their_values(descriptions):
    old, new = (each["enums"] for each in descriptions)
    assert "otbr_srpl.cli.exits:Exit" in old
    for path, members in old.items():
        assert members.items() <= new.get(path, {}).items(), path


def test_commands_and_flags_stay(descriptions):
    old, new = (each["commands"] for each in descriptions)
    assert old.keys() <= new.keys()
    for command, flags in old.items():
        assert flags.keys() <= new[command].keys(), command
        for flag, now in new[command].items():
            was = flags.get(flag, {**now, "required": False})
            assert was["required"] or not now["required"], f"{command} {flag} is required now"
            assert now["values"] in (was["values"], *wider(was["values"])), f"{command} {flag}"
            if now["choices"]:
                assert was["choices"] and set(was["choices"]) <= set(now["choices"]), f"{command} {flag}"


def wider(values):
    """The `nargs` that take all that `values` takes."""
    return {None: ("?", "+", "*"), "+": ("*",), 0: ("?", "*")}.get(values, ())


def settings(tree, path):
    return json.loads(tree.run("-m", "otbr_srpl", "run", "--check", "--config", path))


def test_every_configuration_key_is_still_read(released, tmp_path):
    path = tmp_path / "config.toml"
    defaults = settings(released, "/dev/null")
    tables = {name: {k: v for k, v in table.items() if v is not None} for name, table in defaults.items()}
    for name, values in SAMPLES.items():
        tables[name].update(values)
    (tmp_path / "secret").write_text("a long enough secret")
    for secret in ({}, {"secret": None, "secret_file": str(tmp_path / "secret")}):
        replication = {k: v for k, v in {**tables["replication"], **secret}.items() if v is not None}
        path.write_text(to_toml({**tables, "replication": replication}))
        old, new = settings(released, path), settings(CURRENT, path)
        assert {
            name: {key: new[name].get(key, "gone") for key in table} for name, table in old.items()
        } == old
    unset = {key for name, table in defaults.items() for key in table if key not in tables[name]}
    assert unset == {"secret_file"}


def test_the_released_packages_configuration_is_still_read(released, tmp_path):
    packaged = released.folder / "debian/config.toml"
    assert tomllib.loads(packaged.read_text()).keys() <= settings(CURRENT, packaged).keys()
