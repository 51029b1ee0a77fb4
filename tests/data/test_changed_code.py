"""A changed feature or step is never served from the cache, under Hydra or in Python."""

import importlib
import sys

import numpy as np
import pytest
import torch
from planted import RATE, draw_signals, write_night
from support import composed

import somnotorch
from somnotorch.data import Windows
from somnotorch.data.cache import keys
from somnotorch.runtime.devices import CPU
from somnotorch.training.plan import planned

FILES = {
    "mine.py": """
import pathlib
import somnotorch
from my_helpers import OFFSET

class Scaled(somnotorch.Step):
    def __call__(self, channels, device):
        import my_gain
        return [channel.scaled(my_gain.GAIN * 1.0, channel.unit) for channel in channels]

class Level(somnotorch.Features):
    def forward(self, windows):
        from_file = float(pathlib.Path(__file__).with_name("number.txt").read_text())
        # No random window reaches this far, so only the source shows a change of it.
        return windows.clamp(max=9.0).mean(-1) + OFFSET + from_file
""",
    "my_helpers.py": "OFFSET = 1.0",
    "my_gain.py": "GAIN = 1.0",
    "number.txt": "1.0",
}


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    states, folder = np.array([0, 1]), tmp_path_factory.mktemp("nights")
    return [write_night(folder, "n", draw_signals(states, 30, 0), states, 30, split="train")]


def in_python(records, cache):
    mine = importlib.import_module("mine")
    data = somnotorch.SleepDataModule(
        records,
        channels=["C3-M2"],
        rate=RATE,
        windows=Windows(length=30),
        outputs=["arousal"],
        steps=[mine.Scaled()],
        features=mine.Level(),
        cache=cache,
    )
    return data.windows.table(np.arange(2), CPU)


def under_hydra(records, cache):
    config = composed("arousal_dwt_mlp", "channels=[C3-M2]", f"rate={RATE}", "windows.length=30")
    config |= {
        "steps": {"own": {"_target_": "mine.Scaled"}},
        "features": {"_target_": "mine.Level"},
    }
    with planned(config | {"cache": cache}, records, CPU) as plan:
        return torch.from_numpy(plan.nights[0].inputs.read(np.arange(2)))


@pytest.mark.parametrize("features_of", [in_python, under_hydra])
@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("mine.py", "max=9.0", "max=8.0"),
        ("mine.py", "* 1.0", "* 2.0"),
        ("my_helpers.py", "1.0", "2.0"),
        ("my_gain.py", "1.0", "2.0"),
        ("number.txt", "1.0", "2.0"),
    ],
)
def test_an_entry_serves_until_its_code_changes(
    features_of, file, old, new, records, tmp_path, monkeypatch
):
    def afresh(cache):
        """As a new process would."""
        for name in ("mine", "my_helpers", "my_gain"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        return features_of(records, cache)

    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    before, again = afresh(cache := tmp_path / "cache"), afresh(cache)
    assert torch.equal(before, again)
    assert len(list(cache.glob("*/*.array"))) == 1
    (tmp_path / file).write_text(FILES[file].replace(old, new))
    after = afresh(cache)
    assert not torch.equal(after, before)
    assert torch.equal(after, afresh(tmp_path / "empty"))
    for name in ("mine", "my_helpers", "my_gain"):
        sys.modules.pop(name, None)


def test_our_own_features_are_known_by_their_settings_and_their_kernels_source(monkeypatch):
    make, files = somnotorch.features.DwtStatistics, set()
    assert keys.digest(make()) == keys.digest(make()) != keys.digest(make(log=False))
    follow = keys._with_imports
    monkeypatch.setattr(keys, "_with_imports", lambda own: files.update(follow(own)) or files)
    keys.digest(make())
    names = {path.name for path in files}
    assert {"dwt.py", "dwt_cpu.py"} <= names
    assert not {"distance.py", "errors.py"} & names


def test_equal_weights_have_one_name_and_a_class_without_a_file_has_none():
    layers = [torch.nn.Conv1d(1, 1, 3) for _ in range(2)]
    assert keys.digest(layers[0]) != keys.digest(layers[1])
    layers[1].load_state_dict(layers[0].state_dict())
    assert keys.digest(layers[0]) == keys.digest(layers[1])
    with pytest.raises(keys.UnknownCodeError):
        keys.digest(type("InNotebook", (somnotorch.Step,), {"__module__": "a_cell"})())
