"""What a GPU is asked to do: ``python benchmarks/gpu_counts.py``.

It counts the operations on the device, and the times that the host has to wait for it. The device
is the pretend GPU of ``tests/cuda``, so this needs g++ and torch's build for the CPU.
"""

import importlib
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

# The pretend GPU must be there before torch is imported.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "cuda"))
gpu_tests = importlib.import_module("conftest")

import torch  # noqa: E402
from common import pipeline, untrained  # noqa: E402

import somnotorch  # noqa: E402

GPU = torch.device("cuda", 0)


def prepare(night: Path, experiment: str, *overrides: str) -> None:
    """Turn a whole night into a model's inputs."""
    own = pipeline(experiment, *overrides)
    inputs = own.open(somnotorch.read_recording(night), GPU).inputs
    for _ in own.batches(inputs, GPU):
        pass


def training_step() -> partial:
    """A step of night_net on two chunks. Its first, which fills some caches, has been taken."""
    predictor = untrained("night_net")
    model = predictor.models[0].to(GPU).train()
    chunks = torch.randn(2, 600, sum(predictor.pipeline.rows_per_channel), device=GPU).mT
    labels = dict.fromkeys(predictor.outputs, torch.zeros(2, 600, device=GPU).long())

    def step(batch: dict) -> None:
        with torch.autocast("cuda"):
            model.batch_loss(batch).backward()

    step(batch := {"inputs": chunks, "labels": labels})
    return partial(step, batch)


def main(night: Path) -> None:
    with gpu_tests.on_pretend_gpu():
        step = training_step()
    two_channels = ("channels=[C3-M2,ABD]", "montages=[]")
    cases = {
        "SleepTight's features of a night": partial(prepare, night, "arousal_sleeptight"),
        "the Sleep Index's of two channels": partial(prepare, night, "sleep_index", *two_channels),
        "night_net's inputs of a night": partial(prepare, night, "night_net"),
        "a training step of night_net, without its optimiser": step,
    }
    print(
        f"{'A simulated night of 8 hours and 13 channels':56}{'operations':>12}{'host syncs':>12}"
    )
    for title, work in cases.items():
        with gpu_tests.on_pretend_gpu() as counts:
            work()
        print(f"{title:56}{counts.operations:12,}{counts.syncs.total():12,}", flush=True)


if __name__ == "__main__":
    if gpu_tests.WHY_NO_GPU or gpu_tests.IS_BUILT_FOR_GPUS:
        print("Nothing is counted: the pretend GPU needs Linux, g++ and torch's build for the CPU.")
        sys.exit()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        somnotorch.simulate(folder, nights=1, hours=8)
        main(next(Path(folder).rglob("*.hea")))
