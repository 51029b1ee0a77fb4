"""Times whichever release is on the path, for ``waiting.py``: the first one, or this one."""

import importlib.util
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

import somnotorch
from somnotorch.training.plan import planned
from somnotorch.training.sources import scored_records

IS_FIRST = importlib.util.find_spec("somnotorch.runtime") is None
if IS_FIRST:
    from somnotorch.cli.configuring import compose
    from somnotorch.inference.parts import build_pipeline

    from somnotorch.data.montage import Choices
    from somnotorch.training.fit import untrained_model
else:
    from common import pipeline as pipeline_of

    from somnotorch.config.composing import compose

CPU = torch.device("cpu")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def bank(file: str) -> None:
    if IS_FIRST:
        pipeline = build_pipeline(compose("config", ["experiment=arousal_sleeptight"]), Choices())
    else:
        pipeline = pipeline_of("arousal_sleeptight")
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
            if IS_FIRST:
                data = plan.data(plan.folds[0])
                model = untrained_model(data, CPU).train()
            else:
                model = plan.untrained_model(plan.folds[0]).train()
                data = plan.data(plan.folds[0], model)
            loader = data.train_dataloader()
            windows = sum(len(batch["inputs"]) for batch in loader)
            print(min(seconds(lambda: sum(1 for _ in loader)) for _ in range(3)) / windows)
            if IS_FIRST:  # for a GPU, batches are left unfinished
                loader.dataset.raw = True
            else:
                loader.collate_fn = dict
            print(min(seconds(lambda: sum(1 for _ in loader)) for _ in range(3)) / windows)

            if IS_FIRST:
                loader.dataset.raw = False
            loader = data.train_dataloader()
            optimizer = torch.optim.AdamW(model.parameters())

            def epoch() -> None:
                for batch in loader:
                    optimizer.zero_grad()
                    inputs = batch["inputs"] if IS_FIRST else model.inputs_of(batch)
                    model.loss(inputs, batch["labels"]).backward()
                    optimizer.step()

            print(min(seconds(epoch) for _ in range(2)) / (windows / 6))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"bank": bank, "training": training}[sys.argv[1]](sys.argv[2])
