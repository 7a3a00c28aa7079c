"""The configuration: one TOML table for each part's settings class, with the flags on top."""

import os
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path

from otbr_srpl.config import hints
from otbr_srpl.config.file import read_document
from otbr_srpl.config.values import convert
from otbr_srpl.failover.settings import FailoverSettings
from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.query.settings import DnsSettings
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.service.settings import HTTP_PORT, HttpSettings, LanSettings, LogSettings, MeshSettings
from otbr_srpl.srp.settings import DEFAULT_PORT, SrpSettings
from otbr_srpl.system.endpoints import listening_endpoint
from otbr_srpl.thread.settings import ThreadSettings

DEFAULT_CONFIG = Path("/etc/otbr-srpl/config.toml")

Tables = Mapping[str, Mapping[str, object]]

_LONGEST_MESSAGE = 800
_LAST_PORT = 65535


@dataclass(frozen=True, slots=True)
class Config:
    lan: LanSettings = field(default_factory=LanSettings)
    srp: SrpSettings = field(default_factory=SrpSettings)
    dns: DnsSettings = field(default_factory=DnsSettings)
    thread: ThreadSettings = field(default_factory=ThreadSettings)
    replication: ReplicationSettings = field(default_factory=ReplicationSettings)
    mdns: MdnsSettings = field(default_factory=MdnsSettings)
    http: HttpSettings = field(default_factory=HttpSettings)
    log: LogSettings = field(default_factory=LogSettings)
    failover: FailoverSettings = field(default_factory=FailoverSettings)
    mesh: MeshSettings = field(default_factory=MeshSettings)


def load_config(path: Path | None, flags: Tables | None = None) -> Config:
    """Read `path`, or the default file if there is one, and apply `flags`. Raises `ConfigError`."""
    path = config_path(path)
    try:
        tables = _tables(_read(path), str(path)) if path else {}
        config = _build(tables, str(path))
        if flags:
            for name, values in flags.items():
                tables[name] = {**tables.get(name, {}), **values}
            config = _build(tables, "the command line")
    except ConfigError as error:
        raise ConfigError(_shortened(str(error))) from None
    return config


def config_path(path: Path | None) -> Path | None:
    """The file that `load_config` reads."""
    if path is None and os.path.lexists(DEFAULT_CONFIG):
        return DEFAULT_CONFIG
    return path


def _read(path: Path) -> Mapping[str, object]:
    try:
        return read_document(path)
    except ValueError as error:
        raise ConfigError(str(error)) from None


def _keys() -> hints.Keys:
    return {name: [key.name for key in fields(kind)] for name, kind in typing.get_type_hints(Config).items()}


def _tables(document: Mapping[str, object], origin: str) -> dict[str, Mapping[str, object]]:
    keys = _keys()
    tables: dict[str, Mapping[str, object]] = {}
    for name, table in document.items():
        if not isinstance(table, Mapping):
            hint = f"write [{name}] above its keys" if name in keys else hints.for_key(name, None, keys)
            raise ConfigError(f"{origin}: {name} is outside any table; {hint}")
        tables[name] = table
    return tables


def _build(tables: Tables, origin: str) -> Config:
    classes = typing.get_type_hints(Config)
    settings = {}
    for name, table in tables.items():
        if name not in classes:
            raise ConfigError(f"{origin}: unknown table [{name}]; {hints.for_table(name, _keys())}")
        kinds = typing.get_type_hints(classes[name])
        values = {}
        for key, value in table.items():
            if key not in kinds:
                raise ConfigError(
                    f"{origin}: unknown key {key} in [{name}]; {hints.for_key(key, name, _keys())}"
                )
            if key == "listen" and type(value) is int and 0 <= value <= _LAST_PORT:
                value = str(value)
            try:
                values[key] = convert(key, value, kinds[key], _TIDY.get((name, key), str))
            except ValueError as error:
                raise ConfigError(f"{origin}: [{name}] {key}: {error}") from None
        try:
            settings[name] = classes[name](**values)
        except ValueError as error:
            raise ConfigError(f"{origin}: [{name}] {error}") from None
    return Config(**settings)


def _shortened(message: str) -> str:
    """A message may quote a key or a value of any length."""
    if len(message) <= _LONGEST_MESSAGE:
        return message
    half = _LONGEST_MESSAGE // 2
    return f"{message[:half]} ... {message[-half:]}"


def _page_endpoint(text: str) -> str:
    """A port alone is one on loopback."""
    if text.strip().isdecimal():
        return f"127.0.0.1:{text.strip()}"
    return listening_endpoint(text, HTTP_PORT)


def _interface_name(text: str) -> str:
    """`ip link` prints `eth0:`, `eth0@if5:` and `eth0.10@eth0:`."""
    return text.removesuffix(":").partition("@")[0] or text


_TIDY: dict[tuple[str, str], Callable[[str], str]] = {
    ("lan", "interfaces"): _interface_name,
    ("srp", "listen"): lambda text: listening_endpoint(text, DEFAULT_PORT),
    ("http", "listen"): _page_endpoint,
}
