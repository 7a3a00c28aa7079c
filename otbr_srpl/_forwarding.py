"""An import hook that makes the names in `_old_names` work. It imports nothing until an old name is used."""

import sys
from collections.abc import Sequence
from enum import Enum
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import FunctionType, ModuleType
from typing import Any

from otbr_srpl._old_names import MEMBERS, MODULES, NAMES

_ROOT = "otbr_srpl"
_GONE = {f"{_ROOT}.{old}": new for old, new in MODULES.items()}
_GONE_FROM = {module.rpartition(".")[0] for module in _GONE}
_CHANGED = {f"{_ROOT}.{old.partition(':')[0]}" for old in (*NAMES, *MEMBERS)} | _GONE_FROM


def install() -> None:
    sys.meta_path.insert(0, _Finder())
    _forward_names(sys.modules[_ROOT])


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        spec = None
        if name in _GONE:
            spec = ModuleSpec(name, None, is_package=name in _GONE_FROM)
        elif name in _CHANGED:
            spec = PathFinder.find_spec(name, path)
        if spec:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Lets the real loader run the module, unless that is gone, and then adds the old names."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._real:
            self._real.exec_module(module)
        _forward_names(module)
        for path, new in _entries(MEMBERS, module).items():
            owner, old = path.split(".")
            _forward_member(getattr(module, owner), old, new)


def _entries(table: dict[str, str], module: ModuleType) -> dict[str, str]:
    prefix = module.__name__.removeprefix(f"{_ROOT}.") + ":"
    return {old.removeprefix(prefix): new for old, new in table.items() if old.startswith(prefix)}


def _forward_names(module: ModuleType) -> None:
    moved = _entries(NAMES, module)
    successors = [f"{_ROOT}.{each}" for each in _GONE.get(module.__name__, ())]

    def find(name: str) -> Any:
        if name in moved:
            home, new = moved[name].split(":")
            return getattr(import_module(f"{_ROOT}.{home}"), new)
        if f"{module.__name__}.{name}" in _GONE:
            return import_module(f"{module.__name__}.{name}")
        if name == "__all__":  # For `import *`.
            holders = [module, *map(import_module, successors)]
            names = {each for holder in holders for each in (*vars(holder), *_entries(NAMES, holder))}
            return sorted(each for each in names if not each.startswith("_"))
        if not name.startswith("__"):
            for successor in map(import_module, successors):
                if hasattr(successor, name):
                    return getattr(successor, name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    namespace = vars(module)
    namespace["__getattr__"] = find
    if "__all__" in namespace:
        namespace["__all__"] = [*namespace["__all__"], *moved]


def _forward_member(owner: type[Any], old: str, new: str) -> None:
    definition = next((vars(base)[new] for base in owner.__mro__ if new in vars(base)), None)
    if issubclass(owner, Enum) and new in owner.__members__:
        setattr(owner, old, owner[new])
        owner._member_map_[old] = owner[new]
    elif isinstance(definition, FunctionType | classmethod | staticmethod):
        setattr(owner, old, definition)
        _pair_overrides(owner, old, new)
    else:
        setattr(owner, old, _OldAttribute(new))


def _pair_overrides(owner: type[Any], old: str, new: str) -> None:
    """A subclass that overrides a method under either name overrides it under both."""
    own_hook = vars(owner).get("__init_subclass__")

    def pair(cls: type[object]) -> None:
        for given, other in ((old, new), (new, old)):
            if given in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[given])
        for subclass in cls.__subclasses__():
            pair(subclass)

    def hook(cls: type[Any], /, **options: Any) -> None:
        inner = own_hook.__get__(None, cls) if own_hook else super(owner, cls).__init_subclass__
        inner(**options)
        pair(cls)

    pair(owner)
    owner.__init_subclass__ = classmethod(hook)  # type: ignore[assignment]


class _OldAttribute:
    """Reads, writes and deletes the attribute or property of the new name."""

    def __init__(self, new: str) -> None:
        self._new = new

    def __get__(self, instance: object, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self._new, value)

    def __delete__(self, instance: object) -> None:
        delattr(instance, self._new)
