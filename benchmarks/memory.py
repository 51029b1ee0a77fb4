"""Peak memory, each case in a process of its own: ``python benchmarks/memory.py [NAME...]``."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import chosen, measured

Rows = Iterator[tuple[str, tuple[float, float]]]

THROUGH_PIPELINE = """
import sys, torch, somnotorch
sys.path.insert(0, {folder!r})
from common import pipeline
path, cpu = pipeline({experiment!r}), torch.device("cpu")
inputs = path.open(recording := somnotorch.read_recording({file!r}), cpu)[0]
"""


def simulated(scratch: Path, nights: int, layout: str = "challenge") -> Path:
    """Made in another process: on Linux a child starts with its parent's peak."""
    if not (folder := scratch / f"{layout}{nights}").exists():
        measured("-m", "somnotorch", "simulate", folder, "--nights", nights, "--format", layout)
    return folder


def through(experiment: str, file: Path, then: str) -> tuple[float, float]:
    code = THROUGH_PIPELINE.format(
        folder=str(Path(__file__).parent), experiment=experiment, file=str(file)
    )
    return measured("-c", code + then)


def repeated(scratch: Path, times: int) -> Path:
    """An 8-hour EDF file with its data records written several times over."""
    source = next(simulated(scratch, 1, "edf").glob("*.edf"))
    with source.open("rb") as original, (path := scratch / f"{times}.edf").open("wb") as file:
        head = original.read(256 * 14)
        file.write(head[:236] + f"{int(head[236:244]) * times:<8}".encode() + head[244:])
        for _ in range(times):
            original.seek(len(head))
            shutil.copyfileobj(original, file)
    return path


def cohort(scratch: Path) -> Rows:
    """A cohort links one night many times, as different subjects. Each is computed anew."""
    for nights in (10, 100):
        root = scratch / f"cohort{nights}"
        source = next(simulated(scratch, 1).glob("training/*"))
        for copy in range(nights):
            shutil.copytree(source, root / str(copy), copy_function=os.link)
        job = ["experiment=night_net", "data=challenge2018", f"data.root={root}", "ensemble=1"]
        job += [f"output={root}.run", f"cache={root}.cache", "trainer.max_epochs=1"]
        job += ["loader.least_batches=0", "channels=[C3-M2,ABD,SaO2]"]
        yield (
            f"night_net on 3 channels of {nights} nights: cache, an epoch and the test",
            measured("-m", "somnotorch", "train", *job),
        )


def length(scratch: Path) -> Rows:
    for times in (1, 10):
        result = measured("-m", "somnotorch", "inspect", repeated(scratch, times))
        yield f"inspect an EDF of {8 * times} hours", result


def night_net(scratch: Path) -> Rows:
    then = """
from common import untrained
untrained("night_net").predict(recording)
"""
    for times in (1, 10):
        result = through("night_net", repeated(scratch, times), then)
        yield f"night_net on an EDF of {8 * times} hours", result


def bank(scratch: Path) -> Rows:
    then = "features = [batch for _, batch in path.batches(inputs, cpu)]"
    yield (
        "SleepTight's steps and bank, 8 hours",
        through("arousal_sleeptight", repeated(scratch, 1), then),
    )


def selection(scratch: Path) -> Rows:
    code = """
import torch
from somnotorch.models.classical.mrmr import select
table = torch.randn(40_000, 2_200)
select(table, (table[:, :9].sum(1) > 0).long(), 50, 8, "quotient")
"""
    yield "mRMR at its cap: 40,000 segments by 2,200 features", measured("-c", code)


def embedding(scratch: Path) -> Rows:
    then = """
import numpy
from somnotorch.features import diffusion, geometry
rows = torch.from_numpy(inputs.read(numpy.arange(len(inputs.grid)))).flatten(1)
paths = path.layout.kinds.count("observation")
points = geometry.Points(rows[:, :paths], rows[:, paths:].unflatten(1, (-1, paths)))
graph = diffusion.build_graph(points, scale=30, neighbours={})
diffusion.laplacian_eigenvectors(graph.affinity, 20)
"""
    for times, neighbours in ((1, None), (1, 50), (2, 50)):
        graph = f"{neighbours}-neighbour" if neighbours else "complete"
        result = through("sleep_index_eeg", repeated(scratch, times), then.format(neighbours))
        yield f"a channel's diffusion map, {8 * times} hours, {graph} graph", result


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for benchmark in chosen([cohort, length, night_net, bank, selection, embedding]):
            for title, (taken, megabytes) in benchmark(Path(folder)):
                print(f"{title:68}{taken:7.0f} s{megabytes:7.0f} MB", flush=True)
