"""Keeping a checkpoint's trunk under a new head."""

import numpy as np
import pytest
import torch
from support import QUICK, failure, train

import somnotorch

SMALL_NET = ["windows.length=300", "model.network.width=32", "model.network.channel_width=16"]
SMALL_NET += ["loader.batch_seconds=0", "logger=none"]


def changed_weights(parent, child):
    before, after = (
        somnotorch.load(run / "best.ckpt").models[0].state_dict() for run in (parent, child)
    )
    return {
        name for name in after if name not in before or not torch.equal(before[name], after[name])
    }


@pytest.fixture(scope="module")
def drcnn(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("drcnn")
    small = "windows.length=60", "loader.epoch_size=2", "trainer.max_epochs=1", "logger=none"
    train("drcnn", cohort, folder, "channels=[C3-M2,ABD]", *small)
    return folder


def test_a_frozen_drcnn_becomes_a_stager_and_keeps_its_norms(drcnn, cohort, night, tmp_path):
    new = f"init={drcnn / 'best.ckpt'}", "new_outputs=[stage]", "freeze=true"
    found = train("drcnn", cohort, tmp_path, *new, "loader.epoch_size=2", "trainer.max_epochs=1")
    assert changed_weights(drcnn, tmp_path) == {
        f"network.heads.stage.{n}" for n in ("weight", "bias")
    }
    assert "test/kappa" in found
    assert not any(key.startswith("parent/") for key in found)
    stager = somnotorch.load(tmp_path / "best.ckpt")
    assert stager.outputs == ["stage"]
    with pytest.warns(UserWarning, match="under 18 minutes"):
        assert len(stager.predict(night).hypnogram) == 30
    table = stager.embed(night)
    assert table.shape == (900, 129)
    assert np.isfinite(table.to_numpy()).all()


def test_without_freeze_the_trunk_learns_a_labs_own_event(net_run, lab, tmp_path):
    own = "{_target_:somnotorch.EventTarget,name:stir,match:[*arousal*]}"
    new = f"init={net_run / 'best.ckpt'}", f"new_outputs=[{own}]", "seed=1"
    train("night_net", lab, tmp_path, *new, *SMALL_NET, data="folder")
    assert {"network.fuse.weight", "network.heads.stir.weight"} <= changed_weights(
        net_run, tmp_path
    )
    before, after = (somnotorch.load(run / "best.ckpt") for run in (net_run, tmp_path))
    assert after.outputs == ["stir"]
    fuse = [one.models[0].network.fuse.weight.flatten() for one in (before, after)]
    assert torch.cosine_similarity(*fuse, dim=0) > 0.9


def test_freeze_alone_trains_the_parents_own_head(mlp_run, cohort, tmp_path):
    train("arousal_dwt_mlp", cohort, tmp_path, f"init={mlp_run / 'best.ckpt'}", "freeze=true")
    last = len(somnotorch.load(mlp_run / "best.ckpt").models[0].network) - 1
    assert changed_weights(mlp_run, tmp_path) == {f"network.{last}.weight", f"network.{last}.bias"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["freeze=true"], "needs init="),
        (["new_outputs=[stage]"], "needs init="),
        (["init=apnea", "new_outputs=[]"], "must name an output"),
        (["init=apnea", "freeze=true", "trainer.max_epochs=0"], "above 0"),
    ],
)
def test_settings_without_effect_are_refused(cohort, tmp_path, capsys, overrides, message):
    data = "data=challenge2018", f"data.root={cohort}", f"output={tmp_path}"
    assert message in failure(capsys, "train", "experiment=night_net", *data, *QUICK, *overrides)
    assert not list(tmp_path.iterdir())
