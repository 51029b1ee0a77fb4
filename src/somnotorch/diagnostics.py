"""Running every feature and model on each device, against the CPU."""

import contextlib
import copy
import functools
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from somnotorch import features
from somnotorch.config.build import build_model, build_task
from somnotorch.config.compose import choices, compose
from somnotorch.config.method import Method
from somnotorch.data.datamodule import LoaderConfig, SleepDataModule
from somnotorch.data.montage import MontageSettings
from somnotorch.data.night import Night, NightWindows
from somnotorch.data.windows import Chunking
from somnotorch.features.diffusion import top_eigenpairs
from somnotorch.features.distance import triton_fault
from somnotorch.models.base import Model
from somnotorch.models.classifiers import GradientModel
from somnotorch.recording.channel import array_channel
from somnotorch.recording.recording import Recording
from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.track import Track
from somnotorch.runtime.devices import CPU, float64_device, ieee_float32, mixed_precision
from somnotorch.runtime.environment import versions
from somnotorch.runtime.processes import usable_cpus
from somnotorch.simulation.physiology import draw_course
from somnotorch.simulation.waveforms import RATE, Body

#: The RMS difference from the CPU, over the CPU's RMS, above which a result is a mismatch.
TOLERANCE = 0.02
_SECONDS = 360
#: Each keeps its experiment's components, at a size that takes a moment.
_SMALL = {
    "arousal_dwt_mlp": "channels=[C3-M2,ABD]",
    "arousal_sleeptight": "channels=[C3-M2,ABD,SaO2,ECG] model.head.forests=1",
    "arousal_unet": "windows.length=32",
    "drcnn": "windows.length=30",
    "night_net": "channels=[C3-M2,ABD,AIRFLOW,SaO2]",
    "somnonet": "windows.length=60",
    "sleep_index": "channels=[C3-M2,ABD]",
    "arousal_distance_cnn": "windows.hop=30",
    "arousal_cwt_cnn": "windows.hop=30",
}
#: These experiments have no components of their own.
_VARIANTS = ("sleep_index_eeg", "sleep_index_resp", "drowsiness_heart_rate")

Work = Callable[[torch.device], Tensor]


class Result(NamedTuple):
    """How one component did on one device, and its largest relative difference from the CPU."""

    component: str
    device: str
    seconds: float
    difference: float
    verdict: str


def machine(devices: list[torch.device]) -> dict[str, str]:
    """What a bug report needs to say of the software and the hardware."""
    described = versions()
    described["system"] = f"{platform.system()} {platform.release()} {platform.machine()}"
    described["CUDA, cuDNN"] = f"{torch.version.cuda}, {torch.backends.cudnn.version()}"
    capability = torch.backends.cpu.get_cpu_capability()
    described["cpu"] = f"{usable_cpus()} usable, {torch.get_num_threads()} threads, {capability}"
    for device in (device for device in devices if device != CPU):
        gpu = torch.cuda.get_device_properties(device) if device.type == "cuda" else None
        described[str(device)] = (
            f"{gpu.name}, {gpu.total_memory >> 20} MB, sm_{gpu.major}{gpu.minor}"
            if gpu
            else "present"
        )
    return described


def check(devices: list[torch.device]) -> Iterator[Result]:
    """On the CPU, a kernel is set against plain torch, and all else against its own first run."""
    recording, scoring = _night()
    for name, make in _components(recording, scoring):
        try:
            work = make()
            expected = work(CPU).double()
            expected = _PLAIN[name](_excerpt(recording)).double() if name in _PLAIN else expected
        except Exception as error:  # a report of what fails is the point
            yield Result(name, "cpu", np.nan, np.nan, _failure(error))
            continue
        yield from (_compared(name, work, device, expected) for device in devices)


def _failure(error: Exception) -> str:
    return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _compared(name: str, work: Work, device: torch.device, expected: Tensor) -> Result:
    try:
        if device != CPU:
            work(device)  # so that compiling is not timed
        start = time.perf_counter()
        with ieee_float32():  # TF32 keeps three digits, which would look like a fault
            result = work(device).cpu().double()
        seconds = time.perf_counter() - start
        difference = float((result - expected).norm() / expected.norm())
    except Exception as error:
        return Result(name, str(device), np.nan, np.nan, _failure(error))
    verdict = "ok" if difference <= TOLERANCE else "MISMATCH"
    if verdict == "ok" and name == "features.epsilon_distance" and device.type == "cuda":
        verdict = _triton_verdict()
    return Result(name, str(device), seconds, difference, verdict)


def _triton_verdict() -> str:
    """Plain torch gives the same result, which would hide a kernel that does not load."""
    fault = triton_fault()
    if fault is None:
        return "ok"
    if fault.startswith("ModuleNotFoundError"):
        return "ok, but slow without Triton"
    return f"FAILED: plain torch stood in for the Triton kernel: {fault}"


def _night() -> tuple[Recording, Scoring]:
    """Simulated signals, with made-up labels that give every model all its classes."""
    rng = np.random.default_rng(0)
    signals = Body(rng, draw_course(rng, _SECONDS)).waveforms().signals
    units = dict.fromkeys(signals, "uV") | {"SaO2": "%", "BP": "mmHg"}
    recording = Recording(
        "check", [array_channel(n, v, RATE, units[n]) for n, v in signals.items()]
    )
    stages = Track.paint([(0, 150, 0), (150, _SECONDS, 1)])
    events = (Event(180, 60, "arousal"), Event(270, 40, "apnea"))
    return recording, Scoring("check", stages, events, complete=True)


def _excerpt(recording: Recording) -> Tensor:
    rows = [recording.signal(name)[: 10 * RATE] for name in ("C3-M2", "ABD")]
    return torch.tensor(np.stack(rows)).float()


def _plain_distance(x: Tensor) -> Tensor:
    states = torch.stack([x[:, :-37], x[:, 37:]], -1).double()
    distances = torch.cdist(states, states)
    kept = distances * (distances > x.std(-1, correction=0)[:, None, None])
    return torch.nn.functional.adaptive_avg_pool2d(kept, 50)


#: An input that asks for a gradient takes the path of plain torch.
_PLAIN: dict[str, Callable[[Tensor], Tensor]] = {
    "features.epsilon_distance": _plain_distance,
    "features.eigensolver": lambda x: torch.linalg.eigvalsh(_kernel_matrix(x)).flip(0)[:5],
    "features.dwt_statistics": lambda x: (
        features.dwt_statistics(x.requires_grad_()).detach().log1p()
    ),
    "features.selfsimilarity": lambda x: torch.cat(
        features.selfsimilarity(x.requires_grad_())[:3:2]
    ).detach(),
}


def _components(recording: Recording, scoring: Scoring) -> Iterator[tuple[str, Callable[[], Work]]]:
    x = _excerpt(recording)
    functions: dict[str, Callable[[Tensor], Tensor]] = {
        "epsilon_distance": features.epsilon_distance,
        "dwt_statistics": lambda x: features.dwt_statistics(x).log1p(),
        "selfsimilarity": lambda x: torch.cat(features.selfsimilarity(x)[:3:2]),
        "breathing": lambda x: features.breathing(x[1, ::20], RATE / 20).frequency,
        "rls_cancel": lambda x: features.rls_cancel(x[:1], x[1:]),
        "eigensolver": _eigenvalues,
    }
    for name, function in functions.items():
        yield f"features.{name}", partial(_on_device, function, x)
    for name in (name for name in choices("experiment").split(", ") if name not in _VARIANTS):
        experiment = _Experiment(name, recording, scoring)
        yield f"{name}: inputs", lambda bound=experiment: bound.inputs  # type: ignore[misc]
        yield f"{name}: model", experiment.model


def _kernel_matrix(x: Tensor) -> Tensor:
    """Of enough points that the eigensolver takes Lanczos' way, as it does for a night."""
    points = (x[:, :800] / x.std(-1, keepdim=True)).T.double()
    return (-torch.cdist(points, points).square()).exp() / len(points)


def _eigenvalues(x: Tensor) -> Tensor:
    matrix = _kernel_matrix(x)
    return top_eigenpairs(matrix.matmul, matrix[0], 5)[0]


def _on_device(function: Callable[[Tensor], Tensor], x: Tensor) -> Work:
    return lambda device: function(x.to(device))


class _Experiment:
    """An experiment's night steps and features, and its model on the CPU's inputs."""

    def __init__(self, name: str, recording: Recording, scoring: Scoring) -> None:
        self.name, self.recording, self.scoring = name, recording, scoring
        self._data: dict[torch.device, SleepDataModule] = {}

    @functools.cached_property
    def method(self) -> Method:
        overrides = [f"experiment={self.name}", *_SMALL.get(self.name, "").split()]
        if "arousal" in self.name:
            overrides.append("target=all")
        return Method.from_config(compose("config", overrides))

    def inputs(self, device: torch.device) -> Tensor:
        task = build_task(self.method, MontageSettings())
        opened = task.pipeline.open(self.recording, float64_device(device))
        night = Night.of(self.recording, opened).labelled(self.scoring, task.targets)
        data = LoaderConfig(batch_size=4).datamodule(
            task, {"train": [NightWindows(night)]}, Chunking()
        )
        self._data.setdefault(device, data)
        table = data.windows.table(np.arange(min(4, len(data.windows))), float64_device(device))
        # A whitener is unique only up to its signs.
        kept = [kind != "whitener" for kind in task.pipeline.layout.kinds]
        return (table if all(kept) else table[:, kept]).float().nan_to_num().asinh()

    def model(self) -> Work:
        data = self._data[CPU]
        pl.seed_everything(0, verbose=False)
        model = build_model(self.method, data.interface)
        model.prepare(data)
        batch = data.windows.batch(np.arange(min(4, len(data.windows))))
        return partial(_step if isinstance(model, GradientModel) else _fit, model, data, batch)


def _step(model: Any, data: SleepDataModule, batch: dict[str, Any], device: torch.device) -> Tensor:
    """A training step. Its gradients are taken without dropout, whose draws differ by device."""
    model, batch = copy.deepcopy(model).to(device), move_data_to_device(batch, device)
    for module in model.eval().modules():
        if isinstance(module, torch.nn.RNNBase):  # or cuDNN refuses to give its gradients
            module.train()
    model.batch_loss(batch).backward()
    gradients = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
    mixed: Any = contextlib.nullcontext()
    if device.type == "cuda":  # as ``trainer=gpu`` has it
        is_bf16 = mixed_precision() == "bf16-mixed"
        mixed = torch.autocast("cuda", torch.bfloat16 if is_bf16 else torch.float16)
    with mixed:
        loss = model.train().batch_loss(batch)
    loss.backward()
    model.optimizer.make(model.parameters()).step()
    return gradients + 0 * (loss.detach() + sum(p.detach().sum() for p in model.parameters()))


def _fit(
    model: Model, data: SleepDataModule, batch: dict[str, Any], device: torch.device
) -> Tensor:
    """A fit. The probabilities are of the CPU's, because trees differ at the least rounding."""
    device = float64_device(device)
    copy.deepcopy(model).to(device).prepare(data)
    outputs = (
        copy.deepcopy(model).to(device).batch_probabilities(move_data_to_device(batch, device))
    )
    return torch.cat([values.flatten() for values in outputs.values()])
