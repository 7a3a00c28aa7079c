"""The configuration: one TOML table for each part's settings class, with the flags on top."""

import difflib
import math
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from otbr_srpl.mdns.settings import MdnsSettings
from otbr_srpl.query.settings import DnsSettings
from otbr_srpl.replication.settings import ReplicationSettings
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.service.settings import HttpSettings, LanSettings, LogSettings
from otbr_srpl.srp.settings import SrpSettings
from otbr_srpl.system.text import decode_text
from otbr_srpl.thread.settings import ThreadSettings

DEFAULT_CONFIG = Path("/etc/otbr-srpl/config.toml")

Tables = Mapping[str, Mapping[str, Any]]

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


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


def load_config(path: Path | None, flags: Tables | None = None) -> Config:
    """Read `path`, or the default file if there is one, and apply `flags`. Raises `ConfigError`."""
    if path is None and DEFAULT_CONFIG.exists():
        path = DEFAULT_CONFIG
    document = _read(path) if path else {}
    config = _build(document, str(path))
    if flags:
        merged = {name: {**document.get(name, {}), **flags.get(name, {})} for name in {*document, *flags}}
        config = _build(merged, "the command line")
    return config


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    try:
        return tomllib.loads(decode_text(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None


def _build(document: Mapping[str, Any], origin: str) -> Config:
    classes = typing.get_type_hints(Config)
    tables = {}
    for name, table in document.items():
        if not isinstance(table, Mapping):
            hint = f"write [{name}] above its keys" if name in classes else _key_hint(name, None)
            raise ConfigError(f"{origin}: {name} is outside any table; {hint}")
        if name not in classes:
            raise ConfigError(f"{origin}: unknown table [{name}]; the nearest is [{_nearest(name, classes)}]")
        hints = typing.get_type_hints(classes[name])
        values = {}
        for key, value in table.items():
            if key not in hints:
                raise ConfigError(f"{origin}: unknown key {key} in [{name}]; {_key_hint(key, name)}")
            try:
                values[key] = _convert(value, hints[key])
            except ValueError as error:
                raise ConfigError(f"{origin}: [{name}] {key}: {error}") from None
        try:
            tables[name] = classes[name](**values)
        except ValueError as error:
            raise ConfigError(f"{origin}: [{name}] {error}") from None
    return Config(**tables)


def _convert(value: Any, hint: Any) -> Any:
    """`value` as the type `hint`. Errors do not repeat a text or number: it may be a secret."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return _convert(value, next(argument for argument in arguments if argument is not types.NoneType))
    if origin is tuple:
        return tuple(_convert(item, arguments[0]) for item in (value if isinstance(value, list) else [value]))
    if origin is Literal:
        if value not in arguments:
            raise ValueError(f"must be one of {', '.join(map(repr, arguments))}, not {value!r}")
        return value
    if hint is Path:
        return Path(_convert(value, str))
    if hint is float and type(value) is int:
        return float(value)
    if type(value) is not hint or (hint is float and not math.isfinite(value)):
        raise ValueError(f"must be {_KINDS[hint]}")
    return value


def _key_hint(key: str, table: str | None) -> str:
    keys = {name: [f.name for f in fields(kind)] for name, kind in typing.get_type_hints(Config).items()}
    if homes := [f"[{name}]" for name, names in keys.items() if key in names]:
        return f"it belongs in {' or '.join(homes)}"
    if table:
        return f"the nearest valid key is {_nearest(key, keys[table])}"
    nearest = _nearest(key, [name for names in keys.values() for name in names])
    return (
        f"the nearest valid key is {nearest} in [{next(t for t, names in keys.items() if nearest in names)}]"
    )


def _nearest(word: str, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(word.lower().replace("-", "_"), list(choices), 1, 0)[0]
