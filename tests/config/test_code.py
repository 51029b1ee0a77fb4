"""A checkpoint tells when the user's own features or steps have changed."""

import importlib
import sys

import pytest
from support import train

import somnotorch
from somnotorch.config.code import digests
from somnotorch.config.method import Method

FILES = {
    "my_power": """
from torch import nn
import my_helpers
from my_helpers import FLOOR as floor

UNUSED = 1

class Power(nn.Module):
    "The power."

    def forward(self, x):
        return my_helpers.compress(x.square().mean(-1) + floor)  # a comment

def other():
    return 1
""",
    "my_helpers": """
FLOOR = 0.001

def compress(x):
    return x.log()
""",
}


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new=""):
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    write()
    yield write
    for name in FILES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("x.log()", "x.log10()", True),
        ("0.001", "0.01", True),
        ("x.square()", "x.abs()", True),
        ("# a comment", "# another comment", False),
        ("The power.", "Other words.", False),
        ("UNUSED = 1", "UNUSED = 22", False),
        ("return 1", "return 22", False),
    ],
)
def test_only_code_that_the_feature_uses_counts(edit, old, new, counts):
    features = [{"_target_": "my_power.Power"}, {"_target_": "somnotorch.features.DwtStatistics"}]
    method = Method(
        channels=["EEG"], rate=1, windows={}, outputs=["stage"], model={}, features=features
    )
    before = digests(method)
    assert list(before) == ["my_power.Power"]
    edit(old, new)
    assert (digests(method) != before) == counts


def test_loading_and_the_nights_doubts_say_so(edit, cohort, night, tmp_path):
    own = ["features=none", "++features._target_=my_power.Power", "channels=[C3-M2,ABD]"]
    train("arousal_dwt_mlp", cohort, tmp_path / "run", *own, "model.optimizer.lr=0.01")
    file = tmp_path / "run" / "best.ckpt"
    assert not somnotorch.load(file, trust=True).predict(night).input_doubts
    edit("x.log()", "x.log10()")
    with pytest.warns(somnotorch.InputWarning, match="code of my_power.Power has changed"):
        predictor = somnotorch.load(file, trust=True)
    with pytest.warns(somnotorch.InputWarning):
        assert "has changed" in predictor.predict(night).doubts[0]
