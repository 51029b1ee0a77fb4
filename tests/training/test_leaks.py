"""Under every protocol, the test data has no say in anything that is fitted."""

import re

import numpy as np
import pytest
import torch
from planted import draw_signals, train, write_night

from somnotorch.runs.folder import read_splits

SECONDS, WINDOWS = 30, 16
MLP = f"arousal_dwt_mlp windows.length={SECONDS} loader.batch_size=8 model.optimizer.lr=0.01"
TIGHT = f"arousal_sleeptight windows.length={SECONDS} windows.hop={SECONDS} model.head.forests=2"
TIGHT += " model.head.trees=3 model.reducer.count=4"
INDEX = "sleep_index_eeg model.reducer.landmarks=60 model.max_windows=200"
NET = "night_net rate=32 steps.hum=null outputs=[arousal] model.network.width=8 windows.length=120"
KFOLD = "split=kfold split.folds=3 split.fold=0"
BLOCKED = "split=blocked split.block=90 split.margin=0 split.fold=0"
CASES = [
    *(f"{MLP} split={name}" for name in ("manifest", "subject", "official")),
    f"{MLP} split=cohort split.fold=0",
    f"{MLP} split=random_windows split.val=0.2 split.repeats=1",
    f"{MLP} {BLOCKED} split.refit=true",
    # Night steps are left out within a night: by design, they run over all of it.
    f"{TIGHT} {BLOCKED} ~steps +steps={{}}",
    *(f"{model} {KFOLD}" for model in (MLP, TIGHT, INDEX, NET)),
]


def cohort(folder, spoilt):
    """`spoilt` gives the windows of each night that get other signals and the other label."""
    records = []
    for k, split in enumerate(["train", "test", "val", "train", "train"]):
        labels = np.random.default_rng(k).permutation(np.arange(WINDOWS) % 2)
        signals, windows = draw_signals(labels, SECONDS, k), spoilt.get(f"n{k}", [])

        signals["C3-M2"].reshape(WINDOWS, -1)[windows] *= -3
        labels[windows] = 1 - labels[windows]
        options = {"split": split, "cohort": "ab"[k > 1]}
        records.append(write_night(folder, f"n{k}", signals, labels, SECONDS, **options))
    return records


def windows_of(text):
    ranges = re.findall(r"(\d+)(?:\.\.(\d+))?", text.replace("all", f"0..{WINDOWS - 1}"))
    return [k for first, last in ranges for k in range(int(first), int(last or first) + 1)]


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    return cohort(tmp_path_factory.mktemp("nights"), {})


@pytest.mark.filterwarnings("ignore:.*optimistic")
@pytest.mark.parametrize(
    "settings", CASES, ids=lambda c: "-".join(re.findall(r"^\w+|split=\w+", c))
)
def test_other_test_signals_and_labels_change_nothing_that_is_fitted(settings, records, tmp_path):
    first = train(settings, records, tmp_path / "first")
    rows = read_splits(first.folder)
    tested = {row["record"]: windows_of(row["windows"]) for row in rows if row["split"] == "test"}
    second = train(settings, cohort(tmp_path / "spoilt", tested), tmp_path / "second")
    a, b = (torch.load(run.checkpoint, weights_only=True) for run in (first, second))
    assert a["somnotorch"] == b["somnotorch"]
    assert next(iter(a["somnotorch"]["calibration"].values()))["biases"]
    torch.testing.assert_close(a["state_dict"], b["state_dict"], rtol=0, atol=0)
    figure = "test/auroc" if "test/auroc" in first.metrics else "test/accuracy"
    assert abs(first.metrics[figure] - second.metrics[figure]) > 0.2


def test_a_refit_trains_on_all_but_the_test_fold_for_the_best_number_of_epochs(records, tmp_path):
    more = ["trainer.max_epochs=4", "callbacks=early_stopping"]
    run = train(f"{MLP} {KFOLD}", records, tmp_path / "refit", *more)
    plain = train(f"{MLP} {KFOLD}", records, tmp_path / "plain", *more, "split.refit=false")
    assert (run.metrics["train/subjects"], plain.metrics["train/subjects"]) == (3, 2)
    assert run.metrics["refit"] and "refit" not in plain.metrics
    assert [row["split"] for row in read_splits(run.folder)] == ["train"] * 3 + ["test"] * 2
    assert read_splits(run.folder / "inner") == read_splits(plain.folder)[:3]
    inner, last, kept = (
        torch.load(run.folder / name, weights_only=True)
        for name in ("inner/best.ckpt", "last.ckpt", "best.ckpt")
    )
    assert last["epoch"] == inner["epoch"] < 3
    assert not torch.equal(*(one["state_dict"]["scaler.mean"] for one in (inner, kept)))
    assert run.load().calibrations == plain.load().calibrations


def test_an_embedding_of_the_whole_night_is_flagged_and_can_keep_test_epochs_out(records, tmp_path):
    for whole_night in (True, False):
        settings = f"sleep_index_eeg {BLOCKED} model.reducer.whole_night={whole_night}"
        run = train(settings, records[:1], tmp_path / str(whole_night))
        landmarks = len(run.load().models[0].reducer.maps[0].rows)
        assert landmarks == (187 if whole_night else run.metrics["train/windows"])
        assert run.metrics.get("transductive", False) == whole_night
        assert ("transductive" in run.metrics.get("warning", "")) == whole_night
