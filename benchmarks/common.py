"""What the benchmarks share: timing, peak memory and simulated nights."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from somnotorch import Predictor, Recording
from somnotorch.config.build import build_model, build_task
from somnotorch.config.compose import compose
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.simulation.physiology import draw_course
from somnotorch.simulation.waveforms import CHANNELS, RATE, Body

#: What was measured, our figure, the peer's, and the least ratio that is aimed for.
Rows = Iterator[tuple[str, float, float, float | None]]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall-clock time of some runs. With two or more, compiling does not count."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measured(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak resident megabytes of ``python ARGUMENTS``."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


@functools.cache
def night(hours: float = 8) -> Recording:
    """A simulated night of 13 channels in memory, in whole microvolts as the Challenge's are."""
    rng = np.random.default_rng(0)
    signals = Body(rng, draw_course(rng, round(3600 * hours))).waveforms().signals
    values = np.stack([signals[name].round() for name in CHANNELS]).astype(np.float32)
    units = ["%" if name == "SaO2" else "uV" for name in CHANNELS]
    return Recording.from_array(values, rate=RATE, unit=units, labels=CHANNELS)


def method(experiment: str, *overrides: str) -> Method:
    return Method.from_config(compose("config", [f"experiment={experiment}", *overrides]))


def pipeline(experiment: str, *overrides: str) -> Pipeline:
    return build_task(method(experiment, *overrides), MontageSettings()).pipeline


def random_checkpoint(name: str, chosen: Method, members: int = 1) -> Checkpoint:
    """Of a network on chunks with random weights, which do not change its speed."""
    task = build_task(chosen, MontageSettings())
    weights = [build_model(chosen, task.interface(())).state_dict() for _ in range(members)]
    origin = {"experiment": name, "data": "none", "simulated": False, "protocol": "none"}
    return replace(Checkpoint.untrained(chosen, task, (), origin), members=weights)


def untrained(experiment: str, *overrides: str, members: int = 1) -> Predictor:
    checkpoint = random_checkpoint(experiment, method(experiment, *overrides), members)
    return Predictor(checkpoint, MontageSettings(), torch.device("cpu"))


def chosen(benchmarks: list[Any]) -> list[Any]:
    """Those named on the command line, or all."""
    names = [benchmark.__name__ for benchmark in benchmarks]
    if set(sys.argv[1:]) - set(names):
        raise SystemExit(f"Choose from: {' '.join(names)}")
    return [benchmark for benchmark in benchmarks if benchmark.__name__ in (sys.argv[1:] or names)]


def show(benchmarks: list[Callable[[], Rows]]) -> None:
    print(f"Simulated nights, on {torch.get_num_threads()} threads. Times are in seconds.")
    print(f"{'ours / peer':68}{'ours':>10}{'peer':>10}{'ratio':>9}{'aim':>6}")
    for title, ours, theirs, aim in (row for benchmark in benchmarks for row in benchmark()):
        verdict = f"{aim:6g}" + "  below the aim" * bool(theirs / ours < aim) if aim else ""
        print(f"{title:68}{ours:10.3g}{theirs:10.3g}{theirs / ours:9.4g}{verdict}", flush=True)
