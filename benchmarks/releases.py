"""Times whichever release is on the path, for ``waiting.py``. It uses only what all have."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from somnotorch.cli.configuring import compose
from somnotorch.inference.parts import build_pipeline

import somnotorch
from somnotorch.data.montage import Choices
from somnotorch.training.fit import untrained_model
from somnotorch.training.plan import planned
from somnotorch.training.sources import scored_records

CPU = torch.device("cpu")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def bank(file: str) -> None:
    pipeline = build_pipeline(compose("config", ["experiment=arousal_sleeptight"]), Choices())
    whole = somnotorch.read_recording(file)
    rows, labels, units = zip(
        *((c.read(0, 60_000), c.label, c.unit) for c in whole.channels), strict=True
    )
    short = somnotorch.Recording.from_array(rows, rate=200, unit=units, labels=labels)
    for night in (short, whole):  # the first compiles the kernels
        taken = seconds(
            lambda night=night: list(pipeline.batches(pipeline.open(night, CPU)[0], CPU))
        )
    print(taken)


def training(root: str) -> None:
    """Prints MB an hour, the seconds to load a window, also for a GPU, and to learn an hour."""
    with tempfile.TemporaryDirectory() as cache:
        settings = ["experiment=night_net", "data=folder", f"data.root={root}", f"cache={cache}"]
        config = compose("config", settings)
        with planned(config, scored_records(config["data"]), CPU) as plan:
            hours = sum(night.duration for night in plan.nights) / 3600
            print(sum(file.stat().st_size for file in Path(cache).rglob("*.array")) / 1e6 / hours)
            data = plan.data(plan.folds[0])
            loader, model = data.train_dataloader(), untrained_model(data, CPU).train()
            windows = sum(len(batch["inputs"]) for batch in loader)
            for loader.dataset.raw in (False, True):
                print(min(seconds(lambda: sum(1 for _ in loader)) for _ in range(3)) / windows)
            optimizer, loader.dataset.raw = model.configure_optimizers(), False

            def epoch() -> None:
                for batch in loader:
                    optimizer.zero_grad()
                    inputs = getattr(model, "inputs_of", lambda batch: batch["inputs"])(batch)
                    model.loss(inputs, batch["labels"]).backward()
                    optimizer.step()

            print(min(seconds(epoch) for _ in range(2)) / (windows / 6))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"bank": bank, "training": training}[sys.argv[1]](sys.argv[2])
