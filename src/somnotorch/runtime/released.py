"""Keeping every released name importable where it was."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: The modules that now hold their names, and the released modules that have moved there.
_MOVED = {
    "data.datasets": "data.loading",
    "config.build": "config.building",
    "config.build config.trust": "inference.parts",
    "config.compose": "config.composing",
    "config.compose cli.sweeping": "cli.configuring",
    "data.datamodule": "data.module",
    "data.task": "data.interface",
    "datasets.discovery": "datasets.catalog",
    "diagnostics": "training.selfcheck",
    "errors": "runtime.errors",
    "features._kernels.distance_cpu": "features.distance_cpu features.distance_simd",
    "features._kernels.distance_triton": "features.distance_triton",
    "features._kernels.dwt_cpu": "features.dwt_cpu",
    "features._kernels.selfsimilar_cpu": "features.selfsimilar_cpu",
    "features._kernels.synchrosqueezing_cpu": "features.synchrosqueezing_cpu",
    "features.sleeptight.bank": "features.bank",
    "formats.scorings.table": "formats.text_scoring",
    "formats.scorings.times": "formats.text_times",
    "formats.scorings.vocabulary": "formats.vocabulary",
    "formats.scorings.xml": "formats.xml_scoring",
    "formats.text": "formats.raw",
    "inference.agreement": "inference.agreeing",
    "metrics": "evaluation",
    "metrics.counts metrics.summary": "evaluation.tally",
    "models.classical.embedding": "models.embedding",
    "models.classical.forest": "models.forest",
    "models.classical.mrmr": "models.mrmr",
    "models.classical.svm": "models.svm",
    "models.classifiers": "models.classifier models.sequence",
    "models.networks.arousal_unet": "models.arousal_unet",
    "models.networks.drcnn": "models.drcnn",
    "models.networks.usleep": "models.usleep",
    "models.night_net.augment": "models.augment",
    "models.night_net.context": "models.context",
    "models.night_net.encoders": "models.encoder models.night_net.encoder",
    "models.night_net.legacy models.night_net.bands": (
        "models.front_ends models.night_net.front_ends"
    ),
    "models.night_net.model": "models.night",
    "models.night_net.network": "models.night_network",
    "models.stitching": "models.stitcher",
    "papers.analysis": "training.variants",
    "papers.drowsiness": "report.drowsiness",
    "papers.sleep_index": "report.sleep_index",
    "papers.sleeptight": "report.sleeptight",
    "postprocessing.legacy_dips": "evaluation.dips",
    "postprocessing.output": "inference.output",
    "predict_folder.output_folder datasets.discovery": "inference.batch report.batch",
    "recording.recording": "recording.signals",
    "report.figures": "report.style",
    "report.html": "report.markup",
    "runtime.devices": "devices",
    "runtime.distributed": "distributed watchdog",
    "runtime.files": "files",
    "runtime.memory": "memory",
    "runtime.progress": "progress",
    "runtime.released": "released",
    "runtime.slurm": "training.slurm",
    "runtime.state": "state",
    "simulation.cohort": "datasets.simulate",
    "simulation.physiology": "datasets.physiology",
    "simulation.waveforms": "datasets.waveforms",
    "steps.base": "data.steps",
    "steps.cycles": "data.marking data.surroundings steps.marking steps.surroundings",
    "steps.filters": "data.cleaning data.low_pass steps.cleaning steps.low_pass",
    "steps.heart": "data.heart",
    "steps.scaling": "data.scaling",
    "steps.sleep_index": "data.observe steps.observe",
    "training.launch runtime.processes": "cli.launch",
    "training.loggers": "training.board",
    "training.testing runs.results": "training.assess",
}
MODULES = {old: homes for homes, olds in _MOVED.items() for old in olds.split()}

#: Each released name that was changed or has left a module which is still there.
NAMES = {
    "data.loading.WindowSet": "data.datasets.WindowDataset",
    "data.module.NightsDataModule": "data.datamodule.SleepDataModule",
    "data.montage.Choices": "data.montage.MontageSettings",
    "data.night.Part": "data.night.NightWindows",
    "inference.predictor.load": "inference.loading.load",
    "models.base.Fitted": "models.fitted.Fitted",
    "models.classical.Classical": "models.classical.model.Classical",
    "models.classical.Reducer": "models.classical.model.Reducer",
    "models.networks.Cnn": "models.networks.windows.Cnn",
    "models.networks.Mlp": "models.networks.windows.Mlp",
    "data.loading.EpochSampler": "data.samplers.EpochSampler",
    "models.night_net.encoder.steadiness": "models.night_net.bands.steadiness",
}
_STEPS = "CancelArtefacts LowPass MarkCycles Observe RollingScale SensorFilters Surroundings"
NAMES |= {f"data.{name}": f"steps.{name}" for name in _STEPS.split()}


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"somnotorch.{name}")


def getattr_of(module: str, present: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that had other names. `present` finds today's."""

    def find(name: str) -> Any:
        path = f"{module}.{name}".removeprefix("somnotorch.")
        if path in NAMES:
            home, _, attribute = NAMES[path].rpartition(".")
            return getattr(_module(home), attribute)
        if path in MODULES:
            return _module(path)
        for holder in map(_module, MODULES.get(module.removeprefix("somnotorch."), "").split()):
            if not name.startswith("__") and hasattr(holder, name):
                return getattr(holder, name)
        if present is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return present(name)

    return find


class _Finder:
    """Imports a module that has moved as an empty one, which looks its names up."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        moved = name.startswith("somnotorch.") and name.removeprefix("somnotorch.") in MODULES
        return ModuleSpec(name, self, is_package=True) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = getattr_of(module.__name__)


def install() -> None:
    sys.meta_path.append(_Finder())
