"""What a GPU achieves: ``PYTHONPATH=src python benchmarks/gpu.py --out FILE.json``.

It needs no network and no optional package, and takes under eight minutes. Each section runs in a
process of its own with a time limit, so a fault of CUDA or a hang costs only that section. Each
result is written as soon as it is there. The status is 1 if anything has failed.
``--device cpu --quick`` runs the same code at a tiny size, which only shows that it works.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import plain_features
import pytorch_lightning as pl
import torch
from common import night, random_checkpoint
from torch import Tensor
from torch.utils.data import DataLoader

import somnotorch
from somnotorch import cli, features
from somnotorch.config.compose import compose
from somnotorch.diagnostics import machine
from somnotorch.features import cwt, diffusion, distance, synchrosqueezing
from somnotorch.features.diffusion import local_geometry
from somnotorch.inference.pretrained import checkpoints
from somnotorch.models.networks.convolution import convolve, fast_layout
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.predict_folder.jobs import default_jobs
from somnotorch.runtime.devices import CPU, ieee_float32, pick_device
from somnotorch.runtime.files import to_json, write_text
from somnotorch.training.plan import planned
from somnotorch.training.trainer import make_trainer

#: The seconds after which a section is stopped. With the start, they come to under eight minutes.
LIMITS = {"features": 85, "kernels": 35, "training": 190, "predict": 125}
NETWORKS = ("arousal_distance_cnn", "night_net", "drcnn", "arousal_unet", "usleep", "somnonet")
NETWORKS += ("arousal_cwt_cnn", "arousal_dwt_mlp", "apnea", "night_net loader.batch_size=32")
#: These networks are also timed with another choice for each default of ``trainer=gpu``.
VARIED = ("night_net", "drcnn", "arousal_unet")
VARIANTS = {"16_mixed": {"precision": "16-mixed"}, "not_deterministic": {"deterministic": False}}

Measures = dict[str, Any]
Cases = Iterator[tuple[str, Callable[[], Measures]]]


@dataclass(frozen=True)
class Bench:
    """The `device` under test. The simulated night, its copies and the cache are in `scratch`."""

    device: torch.device
    quick: bool
    scratch: Path

    @property
    def hours(self) -> float:
        return 0.3 if self.quick else 8

    def nights(self, count: int) -> Path:
        """A folder of links to the simulated night and its scoring, each under another name."""
        folder = self.scratch / f"{count} nights"
        if not folder.exists():
            folder.mkdir()
            for file in (self.scratch / "night").glob("sim00-0001*"):
                for number in range(count):
                    (folder / file.name.replace("0001", f"{number:04}")).hardlink_to(file)
        return folder


class Stopwatch:
    """CUDA's events on a GPU, which leave out the work that was queued before the start."""

    def __init__(self, device: torch.device) -> None:
        self.on_gpu = device.type == "cuda"
        self.start = self._now()

    def _now(self) -> Any:
        if not self.on_gpu:
            return time.perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record()
        return event

    def seconds(self) -> float:
        now = self._now()
        if not self.on_gpu:
            return now - self.start
        now.synchronize()
        return self.start.elapsed_time(now) / 1000


def timed(work: Callable[[], Tensor], device: torch.device) -> tuple[float, Tensor]:
    """The median seconds of up to nine calls after a warm-up, and their result."""
    result, times = work(), []
    while len(times) < 9 and sum(times) < 0.3:
        watch = Stopwatch(device)
        work()
        times.append(watch.seconds())
    return float(np.median(times)), result.cpu().double()


def peak_memory(device: torch.device) -> Measures:
    if device.type != "cuda":
        return {}
    return {"peak_gpu_megabytes": torch.cuda.max_memory_allocated() >> 20}


def largest_difference(result: Tensor, reference: Tensor) -> float:
    """Relative to the reference's largest value. The reference may have only the first rows."""
    return float((result[: len(reference)] - reference).abs().max() / reference.abs().max())


def windows(bench: Bench, channel: str, length: int, count: int) -> Tensor:
    """`count` overlapping windows at 200 Hz, or eight if the run is quick."""
    signal_ = torch.from_numpy(night(0.1 if bench.quick else 1).signal(channel)).float()
    count = 8 if bench.quick else count
    return signal_.unfold(0, length, (len(signal_) - length) // count)[:count].contiguous()


def feature_cases(bench: Bench) -> Cases:
    def compare(ours: Callable, plain: Callable, x: Tensor, few: int | None = None) -> Measures:
        """Plain torch and the CPU get only the first `few` rows, to save memory and time."""
        on_device, some = x.to(bench.device), x[: 1 if few and bench.quick else few]
        seconds, result = timed(partial(ours, on_device), bench.device)
        peak = peak_memory(bench.device)  # before the peer has its turn
        plain_seconds, by_plain = timed(partial(plain, some.to(bench.device)), bench.device)
        cpu_seconds, by_cpu = timed(partial(ours, x if few is None else x[: 8 * few]), CPU)
        rate = len(x) / seconds
        return {
            "batch": len(x),
            "per_second": rate,
            "ratio_to_plain_torch": rate / (len(by_plain) / plain_seconds),
            "ratio_to_two_cpu_threads": rate / (len(by_cpu) / cpu_seconds),
            "difference_from_plain_torch": largest_difference(result, by_plain),
            "difference_from_cpu": largest_difference(result, by_cpu),
            **peak,
        }

    def distance_images() -> Measures:
        x = windows(bench, "C3-M2", 6000, 4096)
        measures = compare(features.epsilon_distance, plain_features.epsilon_distance, x, 16)
        if fault := distance.triton_fault():
            raise RuntimeError(f"plain torch stood in for the Triton kernel: {fault}")
        return measures

    def scalograms() -> Measures:
        settings = {"frequencies": np.geomspace(0.25, 0.0005, 50).tolist(), "size": 50}
        ours, plain = cwt.morlet_magnitude, plain_features.morlet_magnitude
        x = windows(bench, "C3-M2", 6000, 2048)
        return compare(partial(ours, **settings), partial(plain, **settings), x, 256)

    def dwt_statistics() -> Measures:
        x = windows(bench, "C3-M2", 2500, 16_384)
        return compare(features.dwt_statistics, plain_features.dwt_statistics, x)

    def scattering() -> Measures:
        ours = features.Scattering(average=False, log=False)
        return compare(ours, plain_features.scattering, windows(bench, "C3-M2", 2500, 512))

    def wavelet_spectra() -> Measures:
        x = torch.randn(8 if bench.quick else 2048, 4, 480).cumsum(-1)
        plain = plain_features.log_eigenvalues
        return compare(lambda x: features.selfsimilarity(x).log_eigenvalues, plain, x)

    def squeezing() -> Measures:
        belt = torch.from_numpy(night(0.1 if bench.quick else 1).signal("ABD", rate=4)).float()
        x = belt.repeat(2, round(max(bench.hours, 1)))  # the two belts of a night
        plain = plain_features.squeezed_magnitudes
        return compare(lambda x: synchrosqueezing.synchrosqueeze(x, 4).magnitudes, plain, x)

    def diffusion_maps() -> Measures:
        def ours(x: Tensor) -> Tensor:
            graph = diffusion.build_graph(local_geometry(x[0], radius=5, rank=5), scale=30)
            return diffusion.laplacian_eigenvectors(graph.affinity, 20)[0][None]

        def plain(x: Tensor) -> Tensor:
            points = local_geometry(x[0], radius=5, rank=5)
            return plain_features.diffusion_eigenvalues(*points, scale=30, count=20)[None]

        return compare(ours, plain, torch.randn(1, 300 if bench.quick else 5625, 32))

    torch.set_num_threads(2)
    with ieee_float32():  # the peers are to be as exact as we are
        yield "epsilon-distance images of 30 s at 200 Hz", distance_images
        yield "CWT images of 30 s at 200 Hz", scalograms
        yield "DWT statistics of 12.5 s at 200 Hz", dwt_statistics
        yield "scattering of 12.5 s at 200 Hz", scattering
        yield "wavelet spectra and eigenvalues of 4 channels by 480 samples", wavelet_spectra
        yield "synchrosqueezing of a night's belt at 4 Hz", squeezing
        yield "diffusion maps of the epochs of 4 hours", diffusion_maps


def kernel_cases(bench: Bench) -> Cases:
    def tiling_case(tiling: tuple[int, int]) -> Measures:
        x = windows(bench, "C3-M2", 6000, 4096).to(bench.device)
        size = 50
        if bench.device == CPU:  # Triton's interpreter is slow
            x, size = x[:1, :200].contiguous(), 2
        settings = (x.std(1, correction=0), 37, 2, size)
        seconds, sums = timed(lambda: block_sums(x, *settings, tiling), bench.device)
        plain = distance.tiled_block_sums(x[:2], settings[0][:2], *settings[1:]).cpu()
        difference = largest_difference(sums, plain)
        return {"per_second": len(x) / seconds, "difference_from_plain_torch": difference}

    def depthwise_layouts() -> Measures:
        conv = torch.nn.Conv1d(96, 96, 51, padding=25, groups=96).to(bench.device)
        x = torch.randn(1, 96, round(bench.hours * 3600 * 50), device=bench.device)
        with torch.no_grad():
            ours, _ = timed(partial(convolve, fast_layout(x), conv), bench.device)
            last = x[:, :, None].contiguous(memory_format=torch.channels_last)
            other, _ = timed(partial(convolve, last, conv), bench.device)
        return {"seconds": ours, "ratio_to_channels_last": other / ours}

    yield "drcnn's widest depthwise convolution", depthwise_layouts
    try:
        from somnotorch.features._kernels.distance_triton import TILINGS, block_sums
    except ModuleNotFoundError:
        yield "the Triton kernel", lambda: {"skipped": "Triton is not installed"}
        return
    for tiling in TILINGS:
        yield (
            "the Triton kernel, tile {} and {} warps".format(*tiling),
            partial(tiling_case, tiling),
        )


class Throughput(pl.Callback):
    """Counts windows per second after some `warm_up` steps, and stops once `seconds` have passed.

    It keeps the last few warm-up `batches`, as the model has got them.
    """

    def __init__(self, warm_up: int, seconds: float) -> None:
        self.warm_up, self.seconds = warm_up, seconds
        self.batches: list[Any] = []
        self.windows = 0

    def on_train_batch_end(
        self, trainer: pl.Trainer, model: pl.LightningModule, _: Any, batch: Any, number: int
    ) -> None:
        if number < self.warm_up:
            self.batches = [*self.batches[-3:], batch]
            self.watch, self.end = Stopwatch(model.device), time.monotonic() + self.seconds
            return
        self.windows += len(batch["inputs"])
        if time.monotonic() >= self.end:
            self.per_second = self.windows / self.watch.seconds()
            trainer.should_stop = True


def training_cases(bench: Bench) -> Cases:
    def train(name: str) -> Measures:
        experiment, *settings = name.split()
        overrides = [f"experiment={experiment}", "data=folder", f"cache={bench.scratch}/cache"]
        overrides += ["trainer=cpu" if bench.device == CPU else "trainer=gpu"]
        overrides += ["trainer.enable_progress_bar=false", "+trainer.limit_val_batches=0"]
        overrides += ["loader.epoch_size=null", "loader.least_batches=5000"]  # one long epoch
        overrides += settings
        if bench.quick:
            overrides += ["loader.batch_size=1", "loader.batch_seconds=0", "loader.balance=none"]
            overrides += ["windows.hop=30"] * experiment.endswith("_cnn")
            overrides += ["windows.length=64"] * (experiment in ("drcnn", "arousal_unet"))
        config = compose("config", overrides)
        records = somnotorch.find_records(bench.nights(3))
        start = time.perf_counter()
        with planned(config, records, bench.device) as plan:
            measures = {"seconds_to_fill_the_cache_with_3_nights": time.perf_counter() - start}
            [fold] = plan.folds.values()
            model = plan.untrained_model(fold)

            def fit(batches: Any, warm_up: int, **settings: Any) -> Throughput:
                counter = Throughput(*((1, 0) if bench.quick else (warm_up, 2)))
                make_trainer(config["trainer"] | settings, [counter]).fit(model, batches)
                return counter

            # The warm-up uses up the batches that the workers had ready at the start.
            loaded = fit(plan.data(fold, model), warm_up=20)
            resident = DataLoader(loaded.batches * 10_000, batch_size=None, collate_fn=dict)
            on_device = fit(resident, warm_up=3).per_second
            measures |= {"windows_per_second": loaded.per_second, "on_the_device": on_device}
            measures["share"] = loaded.per_second / on_device
            is_varied = name in (VARIED[:1] if bench.quick else VARIED)
            for variant, changes in VARIANTS.items() if is_varied else ():
                measures[f"on_the_device_{variant}"] = fit(resident, 3, **changes).per_second
        return measures

    for name in NETWORKS:
        yield name, partial(train, name)


def predict_cases(bench: Bench) -> Cases:
    """The published weights would need a download. Random ones take the same time."""

    def checkpoint(name: str, method: Any, members: int) -> str:
        """Its thresholds call a twentieth of the time an event, for the reports' sake."""
        untrained = random_checkpoint(name, method, 1 if bench.quick else members)
        untrained.save(path := bench.scratch / f"{name}.ckpt")
        prediction = somnotorch.load(path, device=bench.device).predict(night(0.1))
        calibrations = {
            Group(output): Calibration(threshold=float(np.nanquantile(curve.values[:, 1], 0.95)))
            for output, curve in prediction.curves.items()
        }
        replace(untrained, calibrations=calibrations).save(path)
        return str(path)

    def predict(device: torch.device, count: int) -> Measures:
        jobs = min(default_jobs(device, 1), count)
        trainer = "trainer=cpu" if device == CPU else "trainer=gpu"
        with tempfile.TemporaryDirectory(dir=bench.scratch) as out:
            arguments = [models, bench.nights(count), "--out", out, "--jobs", jobs, trainer]
            start = time.perf_counter()
            if cli.main(["predict", *map(str, arguments)]):
                raise RuntimeError("some nights have failed")
            seconds = time.perf_counter() - start
        return {"nights": count, "jobs": jobs, "nights_per_second": count / seconds}

    unet = checkpoint("arousal_unet", checkpoints.UNET, 1)
    models = f"{unet},{checkpoint('drcnn', checkpoints.DRCNN, 4)}"
    title = f"arousal_unet,drcnn on nights of {bench.hours:g} hours, with reports"
    yield title, partial(predict, bench.device, 2 if bench.quick else 32)
    if bench.device != CPU:
        yield "the same with trainer=cpu", partial(predict, CPU, default_jobs(CPU, 1))


SECTIONS = {
    "features": feature_cases,
    "kernels": kernel_cases,
    "training": training_cases,
    "predict": predict_cases,
}


def record(out: Path, section: str, name: str, measures: Measures) -> None:
    """Add a result to the file, and print it."""
    contents = json.loads(out.read_text())
    contents["results"].append({"section": section, "name": name, **measures})
    write_text(out, to_json(contents))
    shown = [f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in measures.items()]
    print(f"{name}: {', '.join(shown)}", flush=True)


def run_section(section: str, bench: Bench, out: Path) -> None:
    torch.manual_seed(0)
    on_gpu = bench.device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(bench.device)
    for name, measure in SECTIONS[section](bench):
        try:
            if on_gpu:
                torch.cuda.reset_peak_memory_stats()
            measures = measure()
            measures = peak_memory(bench.device) | measures
        except Exception as error:  # the other cases are still worth having
            traceback.print_exc()
            measures = {"error": f"{type(error).__name__}: {error}"[:500]}
        record(out, section, name, measures)


def run_apart(section: str, scratch: Path, out: Path) -> None:
    """Run a section in a new process, and end that and its workers at the time limit."""
    command = [sys.executable, __file__, *sys.argv[1:], "--child", section, str(scratch)]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            status = process.wait(LIMITS[section])
            error = status and f"its process has ended with the status {status}"
        except subprocess.TimeoutExpired:
            error = f"it was stopped after {LIMITS[section]} s"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    if error:
        record(out, section, "the rest of this section", {"error": error})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to test the code")
    parser.add_argument("--only", choices=SECTIONS, action="append", help="only this section")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU. To try the code, add --device cpu --quick.")
    device = pick_device(given.device)
    if device == CPU:
        os.environ["TRITON_INTERPRET"] = "1"  # for the sections' processes, before they import it
    if given.child:
        section, scratch = given.child
        run_section(section, Bench(device, given.quick, Path(scratch)), given.out)
        return 0
    if given.out.exists():
        parser.error(f"{given.out} is there already. Name another --out.")

    heading = {"machine": machine([device]), "device": str(device), "quick": given.quick}
    write_text(given.out, to_json(heading | {"data": "simulated", "results": []}))
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(device, given.quick, Path(scratch))
        somnotorch.simulate(bench.scratch / "night", nights=1, hours=bench.hours, layout="edf")
        for section in given.only or SECTIONS:
            run_apart(section, bench.scratch, given.out)
    return int(any("error" in result for result in json.loads(given.out.read_text())["results"]))


if __name__ == "__main__":
    sys.exit(main())
