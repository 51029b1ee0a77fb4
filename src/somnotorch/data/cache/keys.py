"""Naming night steps and features by their state and their code, for the cache's keys.

The rule is the same for ours and for a user's, under Hydra and in Python: an entry is reused only
if the objects hold the same values, and no source file that they depend on has changed.
"""

import ast
import functools
import hashlib
import importlib.util
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_INSTALLED = [
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
]
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, torch.dtype, Path)


class UnknownCodeError(Exception):
    """Some object's code or state cannot be read, as with a class that a notebook defines."""


def digest(value: object) -> str:
    """A hash of `value`'s state, and of the source of every class and function within it."""
    walker = _Walker()
    state = walker.describe(value)
    sources = [_hash(path.read_bytes()) for path in _with_imports(walker.modules)]
    return hashlib.sha256(repr([state, sorted(sources)]).encode()).hexdigest()


class _Walker:
    """Describes an object in plain values, and notes the `modules` that define what is in it."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._ancestors: set[int] = set()

    def describe(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if id(value) in self._ancestors:
            return "a cycle"
        self._ancestors.add(id(value))
        try:
            return self._describe_compound(value)
        finally:
            self._ancestors.remove(id(value))

    def _describe_compound(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            flat = value.detach().cpu().contiguous().reshape(-1)
            return [tuple(value.shape), value.dtype, _hash(flat.view(torch.uint8).numpy())]
        if isinstance(value, Mapping):
            return [self.describe(item) for item in value.items()]
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, type | FunctionType | MethodType | ModuleType | CodeType | partial):
            return self._describe_code(value)
        return [self.describe(type(value)), self._describe_state(value)]

    def _describe_state(self, value: Any) -> Any:
        if hasattr(value, "py_func"):  # a numba kernel, whose state is what it has compiled
            return self.describe(value.py_func)
        if isinstance(value, torch.nn.Module):  # its mode changes with its first use
            return self.describe({k: v for k, v in vars(value).items() if k != "training"})
        if hasattr(value, "__dict__") and not hasattr(value, "__slots__"):
            return self.describe(vars(value))
        try:
            return _hash(pickle.dumps(value))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise UnknownCodeError from error

    def _describe_code(self, value: Any) -> Any:
        """Bytecode counts too, because a file may have changed since it was imported."""
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, self.describe(value.co_consts)]
        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return value.__name__
        self.modules.add(value.__module__ or "builtins")
        if isinstance(value, type):
            return self._describe_class(value)
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return self.describe([value.__code__, value.__defaults__, value.__kwdefaults__, enclosed])

    def _describe_class(self, cls: type) -> Any:
        if is_library(cls.__module__):
            return cls.__qualname__
        members = {
            name: member
            for name, member in vars(cls).items()
            if isinstance(member, (FunctionType, *_PLAIN))
        }
        return [cls.__qualname__, self.describe(cls.__bases__), self.describe(members)]


def _hash(data: bytes | np.ndarray) -> str:
    return hashlib.sha256(data).hexdigest()  # type: ignore[arg-type]


def is_library(module: str) -> bool:
    """Whether a module is Python's own or is installed, apart from somnotorch's."""
    package = module.partition(".")[0]
    if package == "somnotorch":
        return module.startswith(("somnotorch.runtime", "somnotorch.errors"))  # compute nothing
    if package in sys.stdlib_module_names:
        return True
    return any(
        Path(place).is_relative_to(root) for place in _places(package) for root in _INSTALLED
    )


def _places(package: str) -> list[str]:
    """The file or the folders of a top-level module. It is not imported for this."""
    if file := getattr(sys.modules.get(package), "__file__", None):
        return [file]
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    return [str(spec.origin)] if spec.has_location else list(spec.submodule_search_locations or ())


def _source_of(module: str) -> Path | None:
    """A module's file, which is found without importing it."""
    if file := getattr(sys.modules.get(module), "__file__", None):
        return Path(file)
    package, *inner = module.split(".")
    for place in map(Path, _places(package)):
        if not inner and place.is_file():
            return place
        stem = (place if place.is_dir() else place.parent).joinpath(*inner)
        for candidate in (stem.with_suffix(".py"), stem / "__init__.py"):
            if candidate.is_file():
                return candidate
    return None


def _with_imports(modules: set[str]) -> set[Path]:
    """The files of `modules`, and of all that they import, except from libraries."""
    files = set()
    for module in modules:
        if (path := _source_of(module)) and path.is_file():
            files.add(path)
        elif not is_library(module):
            raise UnknownCodeError
    waiting = [module for module in modules if not is_library(module)]
    seen = set(waiting)
    while waiting:
        module = waiting.pop()
        path = _source_of(module)
        if path is None or path.suffix != ".py":
            continue
        files.add(path)
        for name in _imports(module, path):
            if name not in seen and not is_library(name):
                seen.add(name)
                waiting.append(name)
    return files


def _imports(module: str, path: Path) -> Iterator[str]:
    """Every name that a file imports, within its functions too. Some are modules."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for statement in _import_statements(path.read_bytes()):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif package or not statement.level:
            relative = "." * statement.level + (statement.module or "")
            origin = importlib.util.resolve_name(relative, package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in statement.names)


@functools.lru_cache(maxsize=256)
def _import_statements(source: bytes) -> list[ast.Import | ast.ImportFrom]:
    try:
        tree = ast.parse(source)
    except SyntaxError as error:  # the file is being edited
        raise UnknownCodeError from error
    return [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
