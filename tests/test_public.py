"""What was released keeps working, and what is public is documented."""

import ast
import functools
import importlib
import inspect
import json
import re
import subprocess
import sys

import pytest
from support import ROOT

import somnotorch
from somnotorch.config.trust import TRUSTED, trusted_class
from somnotorch.runtime import released

#: What the first release exported or documented.
FIRST = {
    "": "features InputError InputWarning read_recording read_scoring load Recording",
    ".data": (
        "CancelArtefacts SensorFilters LowPass MarkCycles Observe RollingScale "
        "Surroundings Chunks Windows"
    ),
    ".features": (
        "FeatureBank CwtImage DistanceImage epsilon_distance DwtStatistics "
        "dwt_statistics rls_cancel SelfSimilarity selfsimilarity breathing"
    ),
    ".models": (
        "Classical WindowClassifier DiffusionEmbedding BalancedForests Forest Mrmr "
        "Cnn Mlp NightModel NightNetwork Svm"
    ),
    ".data.steps": "Step Layout",
    ".features.base": "Features",
    ".models.base": "Model Interface",
    ".models.classical": "Reducer",
    ".cli": "main",
}
#: Where the second release's reference had the names that have moved since.
SECOND = {
    ".errors": "InputError InputWarning ConfigError",
    ".inference.prediction": "Prediction Detection",
    ".models.base": "Interface Fitted",
}


@pytest.mark.parametrize("module", FIRST)
def test_released_names_import_from_where_they_were(module):
    names = {}
    exec(f"from somnotorch{module} import {FIRST[module].replace(' ', ', ')}", names)
    if module in (".data", ".features", ".models"):
        classes = {name for name in FIRST[module].split() if name[0].isupper()}
        assert all(trusted_class(f"somnotorch{module}.{name}") is names[name] for name in classes)
        assert classes <= set(importlib.import_module(f"somnotorch{module}").__all__)


@pytest.mark.parametrize("module", SECOND)
def test_names_that_moved_later_import_too(module):
    exec(f"from somnotorch{module} import {SECOND[module].replace(' ', ', ')}", {})
    assert somnotorch.errors.InputError is somnotorch.InputError
    assert somnotorch.models.base.Interface is somnotorch.Interface


def test_every_entry_of_the_tables_leads_somewhere():
    for old, homes in released.MODULES.items():
        importlib.import_module(f"somnotorch.{old}")
        assert all(importlib.util.find_spec(f"somnotorch.{home}").origin for home in homes.split())
    for old in released.NAMES:
        module, _, name = old.rpartition(".")
        assert callable(getattr(importlib.import_module(f"somnotorch.{module}"), name))
    assert all(
        trusted_class(f"{package}.{name}")
        for package, names in TRUSTED.items()
        for name in names.split()
    )
    assert somnotorch.data.steps.Step is somnotorch.Step


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, somnotorch; somnotorch.data, somnotorch.models; assert not "
        "{'torch', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"(?m)^::: \S+\.(\w+)$", (ROOT / "docs/reference/api.md").read_text()))
    packages = [
        somnotorch,
        somnotorch.data,
        somnotorch.features,
        somnotorch.models,
        somnotorch.steps,
    ]
    assert listed == {name for package in packages for name in package.__all__} - {
        "data",
        "features",
        "models",
        "steps",
    }


def test_no_private_name_crosses_a_module():
    for path in (ROOT / "src").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        own = {
            n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)
        }
        own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef)}

        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        used |= {
            a.name
            for n in nodes
            if isinstance(n, ast.ImportFrom) and n.module.startswith("somnotorch")
            for a in n.names
        }
        foreign = {"_replace", "_asdict", "_fields", "_buffers", "_exit"}  # of Python and torch
        assert not {name for name in used - own - foreign if re.match("_[^_]", name)}, path


RELEASED = json.loads((ROOT / "tests" / "stored" / "released-names.json").read_bytes())


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_is_there_with_its_parameters_in_order(path):
    module, *names = path.split(":")
    value = functools.reduce(getattr, names, importlib.import_module(module))
    if not RELEASED[path]:  # a module, a property or a field
        return
    parameters = inspect.signature(value).parameters
    assert [name for name in parameters if name in RELEASED[path]] == RELEASED[path]
    added = [parameter for name, parameter in parameters.items() if name not in RELEASED[path]]
    assert all(parameter.default is not parameter.empty for parameter in added)
