"""Digests of a user's own features and steps, by which a checkpoint tells that they have changed.

A digest covers the definition that a ``_target_`` names, and each of the user's functions, classes
and constants that it uses. Comments, docstrings and layout do not count. The cache's keys would not
do here, since they also change with somnotorch's release, and with Python's.
"""

import ast
import functools
import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from somnotorch.config.build import find_class
from somnotorch.config.method import Method
from somnotorch.data.cache.keys import is_library

_NOT_THE_USERS = {"somnotorch", "torch", *sys.stdlib_module_names}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def digests(method: Method) -> dict[str, str]:
    """The digest of each ``_target_`` among the steps and features whose source can be read."""
    targets = dict.fromkeys(_targets([method.steps, method.features]))
    found = {target: _digest(find_class(target, "features")) for target in targets}
    return {target: digest for target, digest in found.items() if digest}


def change_warning(method: Method, stored: Mapping[str, str]) -> str | None:
    """What to tell a user whose code no longer has the `stored` digests."""
    now = digests(method) if stored else {}
    if changed := [target for target in now if now[target] != stored.get(target, now[target])]:
        cause = f"the code of {', '.join(changed)} has changed since the model was trained."
        return f"{cause} If it now gives other values, the results are wrong: restore it."
    return None


def _targets(settings: Any) -> Iterator[str]:
    if isinstance(settings, Mapping):
        target = str(settings.get("_target_", "somnotorch"))
        if target.partition(".")[0] not in _NOT_THE_USERS:
            yield target
        settings = list(settings.values())
    if isinstance(settings, list | tuple):
        for inner in settings:
            yield from _targets(inner)


@functools.cache  # so that an edit to a file that has been imported already does not count
def _digest(component: Any) -> str | None:
    waiting = [_home(component)]
    package = waiting[0][0].partition(".")[0]
    seen, sources = set(waiting), []
    while waiting:
        module, name = waiting.pop()
        top = module.partition(".")[0]
        if top in _NOT_THE_USERS or (top != package and is_library(module)):
            continue
        used = set(_imports_of(module, name))
        for statement in _statements(module, name):
            sources.append(ast.unparse(statement))
            used.update(_used_by(statement, sys.modules[module]))
        waiting += used - seen
        seen |= used
    return hashlib.sha256("\n".join(sorted(sources)).encode()).hexdigest() if sources else None


def _home(value: Any) -> tuple[str, str]:
    """The module that defines a class or function, and its name at that module's top level."""
    module, name = (str(getattr(value, key, "")) for key in ("__module__", "__qualname__"))
    return module, name.partition(".")[0]


def _top_level(module: str) -> list[ast.stmt]:
    try:
        return ast.parse(inspect.getsource(sys.modules[module])).body
    except (KeyError, OSError, TypeError, SyntaxError):  # as for a notebook, which has no file
        return []


def _statements(module: str, name: str) -> Iterator[ast.stmt]:
    """The statements at a module's top level that give `name` its value, without docstrings."""
    for statement in _top_level(module):
        if not _defines(statement, name):
            continue
        for node in ast.walk(statement):
            if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
                node.body = node.body[1:] or [ast.Pass()]
        yield statement


def _defines(statement: ast.stmt, name: str) -> bool:
    if isinstance(statement, _DEFINITIONS):
        return statement.name == name
    if not isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
        return False
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return any(node.id == name and isinstance(node.ctx, ast.Store) for node in names)


def _used_by(statement: ast.stmt, module: ModuleType) -> Iterator[tuple[str, str]]:
    """The module and the name of each global that a statement mentions."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and node.id in vars(module):
            yield module.__name__, node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = vars(module).get(node.value.id)
            if isinstance(owner, ModuleType):
                yield owner.__name__, node.attr


def _imports_of(module: str, name: str) -> Iterator[tuple[str, str]]:
    """The module from which `name` is imported, if it is, and its name there."""
    for statement in _top_level(module):
        if not isinstance(statement, ast.ImportFrom):
            continue
        relative = "." * statement.level + (statement.module or "")
        origin = importlib.util.resolve_name(relative, sys.modules[module].__package__)
        for alias in statement.names:
            if alias.name == "*" or name == (alias.asname or alias.name):
                yield origin, name if alias.name == "*" else alias.name
