"""Every experiment and every pretrained network on a CUDA device, against the CPU."""

import copy
import shutil
from dataclasses import replace

import made_up_weights
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from common import random_checkpoint
from lightning_fabric.accelerators.cuda import _check_cuda_matmul_precision
from support import REAL, ROOT, composed, metrics, pipeline, run, train

import somnotorch
from somnotorch import diagnostics
from somnotorch.config.build import build_model, build_task
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings
from somnotorch.features import distance
from somnotorch.features.base import Wrapped
from somnotorch.inference.pretrained import checkpoints
from somnotorch.runtime import slurm
from somnotorch.runtime.devices import CPU

GPU = torch.device("cuda", 0)
FEW_WINDOWS = "trainer.max_epochs=1 loader.epoch_size=16 loader.batch_size=8 windows.hop=30"
ONE_STEP = "trainer.max_epochs=1 loader.epoch_size=2 loader.batch_seconds=0"
FEW_IMAGES = "windows.hop=30 loader.batch_size=32 loader.epoch_size=2000"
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
    "somnonet": f"{ONE_STEP} windows.length=60 windows.context=0 augment=[gain,noise,mask_time]",
    "usleep": f"{ONE_STEP} model.network.depth=4 windows.length=120 windows.context=30 rate=32",
}


def test_no_experiment_is_left_out():
    assert set(SMALL) == {path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml")}


def unet(folder):
    """The published U-Net with random weights, because its own come with an optional package."""
    torch.manual_seed(0)
    random_checkpoint("arousal_unet", checkpoints.UNET).save(folder / "unet.ckpt")
    return folder / "unet.ckpt"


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
    assert_same_on_both(on_gpu, unet(tmp_path) if name == "arousal_unet" else name, night)


def test_check_finds_each_training_step_and_each_fit_as_on_the_cpu(on_gpu):
    with on_gpu():
        verdicts = {result.component: result.verdict for result in diagnostics.check([GPU])}
    assert {f"{name}: model" for name in SMALL if name not in diagnostics._VARIANTS} <= set(
        verdicts
    )
    if distance.triton_fault():  # on a real GPU, `on_gpu` has failed by now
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
        with counted() as counts, torch.autocast("cuda", torch.bfloat16):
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


class Noting(pl.Callback):
    def on_train_start(self, trainer, _):
        self.loader, self.precision = trainer.train_dataloader, trainer.precision

    def on_test_start(self, trainer, _):
        self.loader = trainer.test_dataloaders


@pytest.mark.parametrize(("has_bf16", "precision"), [(True, "bf16-mixed"), (False, "16-mixed")])
def test_a_gpu_gets_workers_pinned_memory_and_its_best_precision(
    has_bf16, precision, on_gpu, cohort, monkeypatch, tmp_path
):
    monkeypatch.setattr(slurm, "usable_cpus", lambda: 3)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda *_, **__: has_bf16)
    data = ["data=challenge2018", f"data.root={cohort}", "trainer=gpu", "cache=null"]
    small = [
        "channels=[ABD]",
        "trainer.max_epochs=1",
        "+steps.scale._target_=somnotorch.steps.RobustScale",
    ]
    with on_gpu():
        trained = somnotorch.train(
            "arousal_dwt_mlp", *data, *small, f"output={tmp_path}", callbacks=[training := Noting()]
        )
        again = somnotorch.evaluate(
            trained.checkpoint, *data, "subset=test", callbacks=[evaluating := Noting()]
        )
    assert training.precision == precision
    for loader in (training.loader, evaluating.loader):
        assert (loader.num_workers, loader.pin_memory, loader.persistent_workers) == (2, True, True)
    assert again["test/auroc"] == pytest.approx(trained.metrics["test/auroc"], abs=1e-3)


@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize(("dimension", "length"), [(2, 6000), (3, 1234)])
def test_the_triton_kernel_gives_the_sums_of_the_formula(number, dimension, length, real_gpu):
    from somnotorch.features._kernels.distance_triton import TILINGS, block_sums

    rows = torch.randn(3, length, generator=torch.Generator().manual_seed(0)).cumsum(1)
    epsilon = rows.std(1, correction=0)
    expected = distance.tiled_block_sums(rows.double(), epsilon.double(), 37, dimension, 50)
    sums = block_sums(rows.to(GPU), epsilon.to(GPU), 37, dimension, 50, TILINGS[number])
    assert (sums.cpu() - expected).abs().max() < 5e-4 * expected.max()


@pytest.mark.parametrize("experiment", ["drcnn", "arousal_unet"])
def test_the_published_scalings_run_on_the_device(experiment, on_gpu):
    own = pipeline(experiment)
    values = np.random.default_rng(0).normal(0, 30, (len(own.montage.names), 200 * 1200))
    values[0, 5000:9000], values[1, :4000], values[2, 100_000:120_000] = np.nan, np.nan, 7
    labels = (
        ["C4-M1", "E1-M2", "Chin1-Chin2"] if experiment == "arousal_unet" else own.montage.names
    )
    units = ["%" if label == "SaO2" else "uV" for label in labels]
    values[np.array(units) == "%"] = 95 + values[0] / 100
    recording = somnotorch.Recording.from_array(values, rate=200, unit=units, labels=labels)
    expected = own.open(recording, CPU).inputs.channels
    with on_gpu():
        for ours, theirs in zip(own.open(recording, GPU).inputs.channels, expected, strict=True):
            assert ours.reader.compute(0, 10).is_cuda
            np.testing.assert_allclose(ours.read(), theirs.read(), atol=5e-3)


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_a_folder_is_read_and_written_by_workers_around_the_gpu(
    on_gpu, lab, monkeypatch, tmp_path, capsys
):
    made_up_weights.install(monkeypatch, tmp_path)
    (nights := tmp_path / "nights").mkdir()
    for file in sorted(lab.glob("*.edf"))[:3]:
        shutil.copy(file, nights)
    (nights / "broken.edf").write_bytes(b"0" * 100)
    predict = ("predict", f"{unet(tmp_path)},drcnn,drowsiness", nights, "--out")
    assert run(*predict, tmp_path / "cpu", "trainer=cpu") == 1
    with on_gpu():
        assert run(*predict, tmp_path / "gpu", "--jobs", 2) == 1
        assert run(*predict, tmp_path / "alone") == 1
    said = capsys.readouterr()
    assert "Scoring on cuda:0, 2 nights at a time." in said.err
    assert said.err.count("gains nothing from a GPU") == 2
    assert said.out.count("Scored 3 of 4") == 3
    on_cpu, on_device = ({file.name for file in (tmp_path / k).iterdir()} for k in ("cpu", "gpu"))
    assert on_device == on_cpu
    for name in ("sim01-0001.vec", "sim01-0003.vec"):
        cpu, gpu, alone = (np.loadtxt(tmp_path / run / name) for run in ("cpu", "gpu", "alone"))
        assert cpu.std() > 0.005
        np.testing.assert_allclose(gpu, cpu, atol=0.01)
        np.testing.assert_allclose(gpu, alone, atol=0.0011)


def allow_tf32(interface):
    if interface == "old":
        torch.set_float32_matmul_precision("high")
    elif interface == "new":
        torch.backends.cuda.matmul.fp32_precision = "tf32"
        torch.backends.cudnn.conv.fp32_precision = "ieee"
    else:
        torch.backends.fp32_precision = "tf32"


def precisions():
    cuda, cudnn, mkldnn = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    levels = (torch.backends, cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul)
    return {level: level.fp32_precision for level in levels}


@pytest.fixture
def _restored_precisions():
    before = precisions()
    yield
    torch.set_float32_matmul_precision("highest")
    for level, value in before.items():
        level.fp32_precision = value


@pytest.mark.usefixtures("_restored_precisions")
@pytest.mark.parametrize("interface", ["old", "new", "new, for all"])
def test_a_users_tf32_changes_no_feature_and_raises_nothing(
    interface, on_gpu, night, cohort, tmp_path
):
    def inputs():
        index = features_of("sleep_index", night, "montages=[]", "channels=[ABD]")
        bands = features_of("night_net", night, "channels=[C3-M2,ABD]")
        return [values.float().nan_to_num().cpu() for values in (index, bands)]

    x = torch.randn(256, 256)
    with on_gpu():
        exact, product = inputs(), (x.to(GPU) @ x.to(GPU)).cpu()
        allow_tf32(interface)
        chosen = precisions()
        for ours, theirs in zip(inputs(), exact, strict=True):
            torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-5)
        _check_cuda_matmul_precision.cache_clear()  # Lightning looks only once
        small = SMALL["night_net"].split()
        train("night_net", cohort, tmp_path, "trainer=gpu", "logger=none", *small)
        assert precisions() == chosen
        if torch.cuda.get_device_capability()[0] >= 8:  # the user's own products do take TF32
            assert not torch.equal((x.to(GPU) @ x.to(GPU)).cpu(), product)


@pytest.mark.realdata
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize(
    ("experiment", "settings"),
    [
        ("arousal_distance_cnn", f"{FEW_IMAGES} channels=[O2-M1,ABD,AIRFLOW] rate=25"),
        ("night_net", "trainer.max_epochs=2"),
    ],
)
def test_a_network_learns_from_the_real_excerpts(experiment, settings, on_gpu, tmp_path):
    with on_gpu():
        train(
            experiment, REAL / "challenge2018-minutes", tmp_path, "trainer=gpu", *settings.split()
        )
    assert metrics(tmp_path)["val/auroc"] > 0.65
