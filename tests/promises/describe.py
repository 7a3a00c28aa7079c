"""Prints, as JSON, what the `otbr_srpl` on the path offers to programs. It runs under every version.

Given a file with an earlier version's description, it describes what that version's names now lead to.
"""

import argparse
import ast
import enum
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import otbr_srpl
from otbr_srpl.cli.parser import build_parser


def commands():
    """Each command's flags and positional arguments."""
    [choice] = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    described = {}
    for command, parser in choice.choices.items():
        described[command] = flags = {}
        positions = iter(range(len(parser._actions)))
        for action in parser._actions:
            for name in action.option_strings or [f"argument {next(positions) + 1}"]:
                flags[name] = {
                    "required": action.required,
                    "values": action.nargs,
                    "choices": action.choices and list(action.choices),
                }
    return described


def public_names():
    """For each public module, the public names that it defines or lists in `__all__`."""
    found = [module.name for module in pkgutil.walk_packages(otbr_srpl.__path__, "otbr_srpl.")]
    names = {}
    for module in (importlib.import_module(name) for name in found if "._" not in name):
        tree = ast.parse(Path(module.__file__).read_text())
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
        imported = {(each.asname or each.name).partition(".")[0] for node in imports for each in node.names}
        own = {name for name, thing in vars(module).items() if not inspect.ismodule(thing)} - imported
        offered = {*own, *vars(module).get("__all__", ())}
        names[module.__name__] = sorted(name for name in offered if not name.startswith("_"))
    return names


def objects(names):
    """What griffe does not see: the fields of named tuples, and the values of enums and defaults."""
    lost, tuples, enums, defaults = [], {}, {}, {}
    for path in (f"{module}:{name}" for module in names for name in names[module]):
        try:
            thing = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            lost.append(path)
            continue
        defaults.update(plain_defaults(path, thing))
        if not inspect.isclass(thing):
            continue
        if issubclass(thing, tuple) and hasattr(thing, "_fields"):
            tuples[path] = {"fields": thing._fields, "optional": list(thing._field_defaults)}
        elif issubclass(thing, enum.Enum):
            enums[path] = {name: repr(member.value) for name, member in thing.__members__.items()}
        for method, function in inspect.getmembers(thing, inspect.isroutine):
            if method in ("__init__", "__new__") or not method.startswith("_"):
                defaults.update(plain_defaults(f"{path}.{method}", function))
    return {"names": names, "lost": lost, "tuples": tuples, "enums": enums, "defaults": defaults}


def plain_defaults(path, function):
    if inspect.isfunction(function) or inspect.ismethod(function):
        for name, parameter in inspect.signature(function).parameters.items():
            is_plain = isinstance(parameter.default, int | float | str | bytes | None)
            if is_plain and parameter.default != otbr_srpl.__version__:
                yield f"{path}({name})", repr(getattr(parameter.default, "value", parameter.default))


if __name__ == "__main__":
    names = json.loads(Path(sys.argv[1]).read_text())["names"] if sys.argv[1:] else public_names()
    print(json.dumps({"commands": commands(), **objects(names)}))
