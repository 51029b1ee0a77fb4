"""Every experiment and every pretrained network on a CUDA device, against the CPU."""

import copy
from dataclasses import replace

import made_up_weights
import numpy as np
import pytest
import torch
from support import ROOT, composed, pipeline, train

import somnotorch
from somnotorch.cli import selfcheck
from somnotorch.config.building import build_model, build_task
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings
from somnotorch.features import distance
from somnotorch.features.base import Wrapped

pytestmark = pytest.mark.filterwarnings("ignore:The Triton kernel")
GPU = torch.device("cuda", 0)
FEW_WINDOWS = "trainer.max_epochs=1 loader.epoch_size=16 loader.batch_size=8 windows.hop=30"
ONE_STEP = "trainer.max_epochs=1 loader.epoch_size=2 loader.batch_seconds=0"
INDEX = "model.reducer.landmarks=200 montages=[]"
#: The papers' five come first.
SMALL = {
    "arousal_distance_cnn": f"{FEW_WINDOWS} rate=25",  # or plain torch takes minutes on a CPU
    "arousal_dwt_mlp": "channels=[C3-M2,ABD]",
    "drowsiness_eigenwavelet": "model.head.trees=5",
    "sleep_index": f"{INDEX} channels=[C3-M2,ABD]",
    "arousal_sleeptight": "model.head.forests=1 model.head.trees=5 model.reducer.count=8 "
    "channels=[C3-M2,E1-M2,ABD,SaO2,ECG]",
    "night_net": f"{ONE_STEP} channels=[C3-M2,C4-M1,ABD,SaO2]",
    "apnea": f"{ONE_STEP} model.network.width=16 split.seed=1",
    "arousal_cwt_cnn": FEW_WINDOWS,
    "drowsiness_heart_rate": "model.head.trees=5",
    "sleep_index_eeg": f"{INDEX} channels=[C3-M2]",
    "sleep_index_resp": f"{INDEX} channels=[ABD]",
    "arousal_unet": f"{ONE_STEP} windows.length=320",
    "drcnn": f"{ONE_STEP} windows.length=300",
    "usleep": f"{ONE_STEP} model.network.depth=4 windows.length=120 windows.context=30 rate=32",
}


def test_no_experiment_is_left_out():
    assert set(SMALL) == {path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml")}


def assert_same_on_both(on_gpu, model, night):
    expected = somnotorch.load(model, device="cpu").predict(night, explain=True)
    with on_gpu():
        found = somnotorch.load(model, device="cuda").predict(night, explain=True)
    for output in expected.outputs:
        ours, theirs = found.probability(output), expected.probability(output)
        assert np.array_equal(np.isnan(ours), np.isnan(theirs))
        assert np.nanstd(theirs) > 0
        assert np.nanmean(np.abs(ours - theirs)) < 0.01 * np.nanstd(theirs) + 1e-4


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize("experiment", SMALL)
def test_an_experiment_trains_and_then_predicts_as_on_the_cpu(
    experiment, on_gpu, request, tmp_path
):
    if experiment.startswith("drowsiness"):
        root, data = request.getfixturevalue("slpdb"), "slpdb"
    else:
        root, data = request.getfixturevalue("cohort"), "challenge2018"
    with on_gpu():
        overrides = ["trainer=gpu", f"cache={tmp_path / 'cache'}", *SMALL[experiment].split()]
        train(experiment, root, tmp_path / "run", *overrides, data=data)
    assert_same_on_both(on_gpu, tmp_path / "run" / "best.ckpt", min(root.rglob("*.hea")))


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize("name", ["apnea", "arousal_unet", "drcnn"])
def test_a_pretrained_network_predicts_as_on_the_cpu(name, on_gpu, night, monkeypatch, tmp_path):
    if name == "drcnn":
        made_up_weights.install(monkeypatch, tmp_path)
    if name == "arousal_unet":
        pytest.importorskip("psgscoring")
    assert_same_on_both(on_gpu, name, night)


def test_check_finds_each_training_step_and_each_fit_as_on_the_cpu(on_gpu):
    with on_gpu():
        verdicts = {result.component: result.verdict for result in selfcheck.check([GPU])}
    assert {f"{name}: model" for name in SMALL if name not in selfcheck._VARIANTS} <= set(verdicts)
    if distance.triton_fault():
        assert "Triton" in verdicts.pop("features.epsilon_distance")
    assert {name: verdict for name, verdict in verdicts.items() if verdict != "ok"} == {}


def features_of(experiment, night, *overrides):
    own = pipeline(experiment, *overrides)
    inputs = own.open(somnotorch.read_recording(night), GPU).inputs
    return torch.cat([values for _, values in own.batches(inputs, GPU)])


def test_sleeptight_takes_a_nights_windows_in_few_batches(counted, night):
    with counted() as counts:
        assert len(features_of("arousal_sleeptight", night)) == 50
    assert counts.operations < 5000  # one batch takes about 3,500


def test_the_sleep_indexs_features_stay_on_the_device(counted, night):
    with counted() as counts:
        values = features_of("sleep_index", night, "montages=[]", "channels=[C3-M2,ABD]")
    assert values.is_cuda
    assert values.shape[1] > 500
    assert sum(counts.syncs.values()) < 50, counts.syncs


@pytest.mark.parametrize("experiment", ["night_net", "apnea"])
def test_a_training_step_never_makes_the_host_wait(experiment, counted):
    method = Method.from_config(composed(experiment))
    task = build_task(method, MontageSettings())
    with counted():
        model = build_model(method, task.interface(())).to(GPU).train()
        batch = {
            "inputs": torch.randn(2, 600, sum(task.pipeline.rows_per_channel), device=GPU).mT,
            "labels": {name: torch.zeros(2, 600, device=GPU).long() for name in task.outputs},
        }
        model.batch_loss(batch).backward()  # the first step fills caches
        with counted() as counts, torch.autocast("cuda"):
            model.batch_loss(batch).backward()
    assert counts.operations > 300
    assert counts.syncs == {}


def test_a_spawned_worker_is_sent_no_tensor_of_the_gpu(on_gpu):
    own = replace(pipeline("arousal_dwt_mlp"), features=Wrapped(torch.nn.Conv1d(1, 1, 3)))
    with on_gpu():
        own.transform(torch.zeros(1, 1, 10, device=GPU))
        sent = copy.copy(own)  # which takes the same state as pickling does
    assert [weight.is_cpu for weight in sent.features.parameters()] == [True, True]
    assert [weight.is_cuda for weight in own.features.parameters()] == [True, True]


def test_a_gpu_gets_workers_and_pinned_memory_by_itself(on_gpu, cohort, monkeypatch, tmp_path):
    from somnotorch.data import datamodule

    settings = []

    class Noting(torch.utils.data.DataLoader):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            settings.append((self.num_workers, self.pin_memory, self.persistent_workers))

    monkeypatch.setattr(datamodule, "DataLoader", Noting)
    monkeypatch.setattr(datamodule, "usable_cpus", lambda: 3)
    with on_gpu():
        train("arousal_dwt_mlp", cohort, tmp_path, "trainer=gpu", "cache=null", "channels=[ABD]")
    assert settings[0] == (2, True, True)
