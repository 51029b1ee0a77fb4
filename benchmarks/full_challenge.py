"""Measures a run's parts on simulated nights, and from them estimates a run on all 994 nights.

``python benchmarks/full_challenge.py [EXPERIMENT...]``
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import seconds, untrained
from memory import simulated, through

from somnotorch.config.compose import compose
from somnotorch.config.data import scored_records
from somnotorch.data.datamodule import SleepDataModule
from somnotorch.simulation.cohort import simulate
from somnotorch.training.plan import planned

CPU = torch.device("cpu")
#: The Challenge's training set: its hours, their scored share, and the positive share of that.
HOURS, SCORED, POSITIVE = 994 * 7.74, 0.661, 0.0698
NIGHTS, SIZE, TRAIN, VAL = 3, 0.5, 0.6, 0.2
SCALE = HOURS / SIZE
EXPERIMENTS = (
    *("arousal_distance_cnn", "arousal_cwt_cnn", "arousal_dwt_mlp"),
    *("arousal_sleeptight", "sleep_index", "night_net"),
)
#: Bytes for a window's times and its place in the loader, and for a node of a tree while both
#: scikit-learn's forest and ours exist.
WINDOW_BYTES, NODE_BYTES = 25, 130

PREPARE_AND_STEP = """
from common import method
from somnotorch.config.composing import compose
from somnotorch.config.building import build_model, build_task
from somnotorch.data.montage import MontageSettings
for _, batch in path.batches(inputs, cpu):
    pass
chosen = method("{0}")
interface = build_task(chosen, MontageSettings()).interface(batch.shape[1:])
if (model := build_model(chosen, interface)).learns_by_gradient:
    size = compose("config", ["experiment={0}"])["loader"]["batch_size"]
    sum(x.sum() for x in model.logits(batch[[0] * size]).values()).backward()
"""


def night_gigabytes(experiment: str, scratch: Path) -> float:
    """The peak of a process that prepares a whole night, and takes a training step if it can."""
    night = next(simulated(scratch, 1).rglob("*.hea"))
    return through(experiment, night, PREPARE_AND_STEP.format(experiment))[1] * 2**20 / 1e9


def estimate(experiment: str, root: Path, night: float) -> dict[str, float]:
    cache = root.parent / experiment
    config = compose(
        "config",
        [f"experiment={experiment}", "data=challenge2018", f"data.root={root}", f"cache={cache}"],
    )
    with planned(config, scored_records(config["data"]), CPU) as plan:
        path, record, fold = plan.task.pipeline, plan.records[0], plan.folds[0]
        model = plan.untrained_model(fold)
        data = plan.data(fold, model)
        prepare = seconds(lambda: list(path.batches(path.open(record.open()[0], CPU)[0], CPU)), 1)
        stored = sum(file.stat().st_size for file in cache.rglob("*.array")) / NIGHTS
        loader = data.train_dataloader()
        batches = list(loader)  # benchmarks/loader.py has the rate in a large cohort
        loaded = sum(len(batch["inputs"]) for batch in batches) / seconds(lambda: list(loader))
        result = {
            "prepare h": prepare * SCALE / 3600,
            "cache GB": stored * SCALE / 1e9,
            "memory GB": night + len(plan.nights[0].inputs.grid) * SCALE * WINDOW_BYTES / 1e9,
        }
        windows = (
            len(plan.nights[0].inputs.grid) * SCALE * TRAIN * (1 if path.has_chunks else SCORED)
        )
        if not model.learns_by_gradient:
            result["memory GB"] += tables(model, data, windows) / 1e9
            if "tight" in experiment:
                result["fit h"], nodes = forests(model, windows)
                result["memory GB"] += nodes * NODE_BYTES / 1e9
            return result
        step = seconds(lambda: model.batch_loss(batches[0]).backward())
        share = {"none": 1, "bootstrap": 2 * (1 - POSITIVE), "undersample": 2 * POSITIVE}[
            plan.loader.balance
        ]
        epoch = min(windows * share, plan.loader.epoch_size) * (
            step / len(batches[0]["inputs"]) + 1 / loaded
        )
        inputs, answer = fold["val"][0].night.inputs, torch.no_grad(model.eval().probabilities)
        one_night = seconds(lambda: [answer(x) for _, x in path.batches(inputs, CPU)], 2)
        validation = one_night * SCALE * VAL
        each = epoch + validation / config["trainer"]["check_val_every_n_epoch"]
        return result | {
            "fit h": each * config["trainer"]["max_epochs"] * config["ensemble"] / 3600
        }


def tables(model: torch.nn.Module, data: SleepDataModule, windows: float) -> float:
    """The bytes of the reducer's sample or the head's table, twice: they are joined from parts."""
    sample = getattr(model.reducer, "sample", None) or model.reducer.landmarks
    reduced = model.training_table(data)[0].shape[1] * min(windows, model.max_windows)
    return 2 * 4 * max(sample * np.prod(model.interface.shape), reduced)


def forests(model: torch.nn.Module, windows: float) -> tuple[float, float]:
    """The hours and nodes of four trees on random features of the real size, scaled to all."""
    head, rng = model.head, np.random.default_rng(0)
    x = rng.normal(size=(round(2 * POSITIVE * windows), 50)).astype(np.float32)
    y, total = x[:, :9].sum(axis=1) + rng.normal(0, 3, len(x)) > 0, head.trees * head.forests
    head.trees = 4
    taken = seconds(lambda: head.adopt([head._grow(x, y.astype(int), 0)]), 1)
    return taken / 4 * total / 3600, len(head.feature) / 4 * total


def recipe_gigabytes() -> float:
    """What autograd keeps of a batch of 32 chunks in the GPU recipe, in float32, with its input."""
    wide = untrained("night_net", "model.network.width=128", "model.network.channel_width=64")
    chunk, kept = torch.randn(1, 600, sum(wide.pipeline.rows_per_channel)).mT, {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        wide.models[0].train().logits(chunk)
    return 32 * sum(t.untyped_storage().nbytes() for t in [chunk, *kept.values()]) / 1e9


if __name__ == "__main__":
    print(f"On {torch.get_num_threads()} threads. All are estimates.")
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is small: on Linux a child starts with its parent's peak.
        peaks = {name: night_gigabytes(name, Path(scratch)) for name in sys.argv[1:] or EXPERIMENTS}
        simulate(nights := Path(scratch, "nights"), nights=NIGHTS, hours=SIZE)
        for name, peak in peaks.items():
            figures = estimate(name, nights, peak).items()
            print(f"{name:22}", ", ".join(f"{k} {value:.3g}" for k, value in figures), flush=True)
    print(f"night_net's GPU recipe keeps {recipe_gigabytes():.2g} GB for a batch.")
