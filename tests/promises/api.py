"""What griffe finds broken between two versions' functions, classes and arguments."""

import ast
import re
import runpy

import griffe

# griffe compares the text of these. A constant may change, and describe.py gives the values of defaults.
_BY_TEXT = (griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE, griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT)


def breakages(old_tree, new_tree):
    old = load(old_tree)
    new = Successor(new_tree).in_the_shape_of(old)
    found = [each for each in griffe.find_breaking_changes(old, new) if each.kind not in _BY_TEXT]
    return sorted({re.sub(r"\x1b\[\d+m", "", each.explain()) for each in found})


def load(tree):
    options = {"try_relative_path": False, "allow_inspection": False, "resolve_aliases": True}
    root = griffe.load("otbr_srpl", search_paths=[tree.folder], **options)
    for each in list(defined_in(root)):
        if each.is_class or each.is_module:
            for name in set(overlooked_in(each)) - each.all_members.keys():
                each.set_member(name, griffe.Attribute(name))
    return root


def overlooked_in(holder):
    """griffe does not see `A, B = 1, 2`, and knows an instance's attributes only from `__init__`."""
    tree = ast.parse(holder.source)
    if holder.is_class:
        targets = (node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store))
        return [n.attr for n in targets if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "self"]
    targets = (node.targets[0] for node in tree.body if isinstance(node, ast.Assign))
    return [ast.unparse(name) for target in targets if isinstance(target, ast.Tuple) for name in target.elts]


def defined_in(holder):
    """All that a module or class defines, at any depth."""
    for member in holder.members.values():
        if not member.is_alias:
            yield member
            yield from defined_in(member)


class Successor:
    """A later version with its table of old names, which griffe knows nothing of."""

    def __init__(self, tree):
        self._root = load(tree)
        table = runpy.run_path(str(tree.folder / "otbr_srpl/_old_names.py"))
        self._gone, self._moved = table["MODULES"], table["NAMES"]
        for path, new in table["MEMBERS"].items():
            owner, _, old = path.replace(":", ".").rpartition(".")
            members = self._root[owner].all_members
            if new in members:
                self._root[owner].members[old] = _definition(members[new])

    def in_the_shape_of(self, old):
        """A module that holds today's objects under the names that they have in `old`."""
        path = old.path.partition(".")[2]
        if path not in self._gone and self._module(path) is None:
            return None
        shaped = griffe.Module(old.name)
        for name, was in old.members.items():
            now = self.in_the_shape_of(was) if not was.is_alias and was.is_module else self._find(path, name)
            if now is not None:
                shaped.members[name] = now
        return shaped

    def _module(self, path):
        try:
            return self._root[path] if path else self._root
        except KeyError:
            return None

    def _find(self, path, name):
        module = self._module(path)
        if module is not None and name in module.members:
            return _definition(module.members[name])
        if moved := self._moved.get(f"{path}:{name}"):
            return self._find(*moved.split(":"))
        found = (self._find(successor, name) for successor in self._gone.get(path, ()))
        return next((each for each in found if each is not None), None)


def _definition(member):
    """griffe takes any import of the old name for the old object. Give it the object, to be compared."""
    try:
        return member.final_target if member.is_alias else member
    except griffe.AliasResolutionError:  # Another package's.
        return member
