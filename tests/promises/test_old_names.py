"""The table of old names: on a small package that was rearranged, and the real one's entries."""

import pkgutil
import shutil
import textwrap

import pytest

from otbr_srpl._old_names import MEMBERS, MODULES, NAMES
from tests.promises.api import breakages
from tests.promises.release import CURRENT, Tree

SOURCE = CURRENT.folder / "otbr_srpl"
CLASSES = """
import enum
class Role(enum.Enum):
    {MASTER} = 1
class {Keeper}:
    def __init__(self):
        self.{pulse} = 1
    def start(self):
        self.{clues} = []
        return self.{knock}(1)
    def {knock}(self, times):
        return "base"
    @classmethod
    def {make}(cls):
        return cls()
    @property
    def {twice}(self):
        return 2 * self.{pulse}
    @{twice}.setter
    def {twice}(self, value):
        self.{pulse} = value // 2
class Child({Keeper}):
    def {knock}(self, times):
        return "child"
"""
RENAMED = {"pulse": "interval", "clues": "hints", "knock": "probe", "make": "create", "twice": "double"}
OLD = {
    "gone": "def f(x, y): ...\ndef g(): ...\nLIMIT = 3",
    "room/__init__": "def enter(): ...",
    "room/inner": "def f(x, y): ...",
    "kept": CLASSES.format(Keeper="Keeper", MASTER="MASTER", **{old: old for old in RENAMED}) + "SIZE = 4",
}
NEW = {
    "_one": "def f(x, y, z=1): ...\ndef enter(): ...",
    "_two": "def h(): ...\nLIMIT = 3\nSIZE = 4",
    "kept": CLASSES.format(Keeper="Monitor", MASTER="ACTIVE", **RENAMED),
}
TABLE = {
    "MODULES": {"gone": ["_one", "_two"], "room": ["_one"], "room.inner": ["_one"]},
    "NAMES": {"gone:g": "_two:h", "kept:Keeper": "kept:Monitor", "kept:SIZE": "_two:SIZE"},
    "MEMBERS": {"kept:Role.MASTER": "ACTIVE", **{f"kept:Monitor.{old}": new for old, new in RENAMED.items()}},
}

# Programs written against OLD.
PROGRAMS = {
    "import": "import otbr_srpl.gone; assert otbr_srpl.gone.LIMIT == 3",
    "from the module": "from otbr_srpl.gone import LIMIT, f, g; f(1, 2); g()",
    "from the package": "from otbr_srpl import gone; gone.g()",
    "a package": "from otbr_srpl.room import enter, inner; import otbr_srpl.room.inner; inner.f(1, 2)",
    "star": "from otbr_srpl.gone import *; from otbr_srpl.kept import *; f, g, LIMIT, SIZE, Keeper, Role",
    "moved out": "from otbr_srpl.kept import SIZE; assert SIZE == 4",
    "pickle": "import pickle; assert pickle.loads(b'cotbr_srpl.kept\\nKeeper\\n.')().pulse == 1",
    "source": "import inspect, otbr_srpl.kept as kept; assert 'class Role' in inspect.getsource(kept)",
    "unknown names": """
        import importlib.util
        from otbr_srpl import gone, kept
        assert not hasattr(gone, "other") and not hasattr(kept, "other") and not hasattr(gone, "__path__")
        assert importlib.util.find_spec("otbr_srpl.room.other") is None
    """,
    "enum": """
        from otbr_srpl.kept import Role
        assert [Role.MASTER] == [Role["MASTER"]] == [Role(1)] == list(Role)
    """,
    "attributes": """
        from otbr_srpl.kept import Keeper
        keeper = Keeper.make()
        keeper.pulse = 4
        assert keeper.twice == 8
        keeper.twice = 6
        assert keeper.pulse == 3
        assert not hasattr(keeper, "clues")
        keeper.start()
        assert keeper.clues == []
        del keeper.clues
        assert not hasattr(keeper, "clues")
    """,
    "overrides": """
        from otbr_srpl.kept import Child, Keeper
        class Mine(Child):
            def knock(self, times):
                return "my " + super().knock(times)
        assert (Keeper().knock(1), Child().knock(1), Mine().start()) == ("base", "child", "my child")
    """,
}


def write_tree(folder, modules, table):
    package = folder / "otbr_srpl"
    package.mkdir(parents=True)
    for name in ("__init__.py", "_forwarding.py"):
        shutil.copy(SOURCE / name, package)
    old_names = "\n".join(f"{name} = {table.get(name, {})}" for name in TABLE)
    for module, text in {**modules, "_old_names": old_names}.items():
        (package / module).parent.mkdir(exist_ok=True)
        (package / f"{module}.py").write_text(text)
    return Tree(folder)


@pytest.fixture
def old(tmp_path):
    return write_tree(tmp_path / "old", OLD, {})


@pytest.fixture
def new(tmp_path):
    return write_tree(tmp_path / "new", NEW, TABLE)


@pytest.mark.parametrize("program", PROGRAMS)
def test_an_old_program_runs_as_before(old, new, program):
    text = textwrap.dedent(PROGRAMS[program]) + "\nprint('done')"
    assert old.run("-c", text) == new.run("-c", text) == "done\n"


def test_nothing_is_imported_until_an_old_name_is_used(new):
    loaded = "print(*sorted(name for name in sys.modules if name.endswith(('._one', '._two'))))"
    program = f"import sys, otbr_srpl.kept; {loaded}; otbr_srpl.gone.g; {loaded}"
    assert new.run("-c", program).splitlines() == ["", "otbr_srpl._two"]


def test_griffe_follows_the_table(old, new):
    assert breakages(old, new) == []


@pytest.mark.parametrize(("part", "entry"), [(part, entry) for part in TABLE for entry in TABLE[part]])
def test_griffe_notices_a_missing_entry(old, tmp_path, part, entry):
    table = {**TABLE, part: {key: value for key, value in TABLE[part].items() if key != entry}}
    found = breakages(old, write_tree(tmp_path / "new", NEW, table))
    name = "<module>" if part == "MODULES" else entry.replace(":", ".").rpartition(".")[2]
    assert any(f"{name}: Public object was removed" in line for line in found), found


@pytest.mark.parametrize(
    ("module", "before", "after", "complaint"),
    [
        ("_one", "x, y, z=1", "x", "f(y): Parameter was removed"),
        ("_two", "h()", "h(x)", "h(x): Parameter was added as required"),
        ("_two", "def h(): ...", "", "g: Public object was removed"),
        ("_two", "LIMIT = 3", "", "LIMIT: Public object was removed"),
        ("kept", "times", "count", "probe(times): Parameter was removed"),
        ("kept", "self.hints", "self.other", "clues: Public object was removed"),
    ],
)
def test_griffe_notices_a_break_behind_an_entry(old, tmp_path, module, before, after, complaint):
    broken = {**NEW, module: NEW[module].replace(before, after)}
    found = breakages(old, write_tree(tmp_path / "new", broken, TABLE))
    assert any(complaint in line for line in found), found


def test_griffe_compares_what_a_module_imports_in_place_of_its_own(old, tmp_path):
    def found(definition):
        modules = {**OLD, "room/inner": "from otbr_srpl._one import f", "_one": f"def {definition}: ..."}
        return breakages(old, write_tree(tmp_path / definition, modules, {}))

    assert found("f(x, y)") == []
    assert len(found("f(x)")) == 1


def is_a_module(path):
    file = SOURCE / path.replace(".", "/")
    return file.with_suffix(".py").exists() or (file / "__init__.py").exists()


def test_entries_lead_from_what_is_gone_to_what_is_there():
    for module, successors in MODULES.items():
        assert not is_a_module(module), f"{module} is hidden by its entry"
        assert all(map(is_a_module, successors)), module
    for path, target in NAMES.items():
        module, name = path.split(":")
        assert name not in vars(pkgutil.resolve_name(f"otbr_srpl.{module}")), f"{path} hides its entry"
        assert pkgutil.resolve_name(f"otbr_srpl.{path}") is pkgutil.resolve_name(f"otbr_srpl.{target}")
    for path in MEMBERS:
        owner = path.rpartition(".")[0]
        home = pkgutil.resolve_name(f"otbr_srpl.{owner}").__module__
        assert home == f"otbr_srpl.{owner.partition(':')[0]}", f"{owner} is defined in {home}"
