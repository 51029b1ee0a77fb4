"""Keeping every released name importable where it was."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released module that has moved, and the modules that now hold its names.
MODULES = {
    "cli.configuring": "config.composing cli.sweeping",
    "cli.launch": "training.launch runtime.processes",
    "data.module": "data.datamodule",
    "data.night": "data.prepared",
    "data.steps": "steps.base",
    "datasets.physiology": "simulation.physiology",
    "datasets.simulate": "simulation.cohort",
    "datasets.waveforms": "simulation.waveforms",
    "evaluation.tally": "evaluation.counts evaluation.metrics evaluation.summary",
    "formats.raw": "formats.fields",
    "formats.text_scoring": "formats.scorings.table",
    "formats.text_times": "formats.scorings.times",
    "formats.vocabulary": "formats.scorings.vocabulary",
    "formats.xml_scoring": "formats.scorings.xml",
    "inference.batch": "predict_folder.output_folder datasets.inputs",
    "inference.parts": "config.building config.trust",
    "models.front_ends": "models.night_net.legacy models.night_net.filters",
    "models.night": "models.night_net.model",
    "models.night_net.front_ends": "models.night_net.legacy models.night_net.filters",
    "models.night_network": "models.night_net.network",
    "models.stitcher": "models.stitching",
    "report.batch": "predict_folder.output_folder datasets.inputs",
    "report.night": "report.page",
    "training.assess": "training.testing training.facts",
    "training.board": "training.tensorboard",
    "training.selfcheck": "cli.selfcheck",
    "training.slurm": "runtime.slurm",
    "training.variants": "analyses.variants",
}
#: Modules that have kept their names: the package that they have left, and the one they are in.
_MOVED_WHOLE = (
    ("", "runtime.", "devices distributed errors files memory progress released state watchdog"),
    ("data.", "steps.", "cleaning heart low_pass marking observe scaling surroundings"),
    ("features.", "features._kernels.", "distance_cpu distance_simd distance_triton dwt_cpu"),
    ("features.", "features._kernels.", "selfsimilar_cpu synchrosqueezing_cpu"),
    ("models.", "models.classical.", "embedding forest mrmr svm"),
    ("models.", "models.night_net.", "augment context encoder"),
    ("report.", "plots.", "markup style"),
    ("report.", "analyses.", "drowsiness sleep_index sleeptight"),
)
MODULES |= {old + name: new + name for old, new, names in _MOVED_WHOLE for name in names.split()}

#: Each released name that was changed or has left a module which is still there.
NAMES = {
    "data.module.NightsDataModule": "data.datamodule.SleepDataModule",
    "data.loading.EpochSampler": "data.samplers.EpochSampler",
    "data.montage.Choices": "data.montage.MontageSettings",
    "data.night.Part": "data.prepared.NightWindows",
    "inference.predictor.load": "inference.loading.load",
    "models.base.Fitted": "models.fitted.Fitted",
    "models.classical.Classical": "models.classical.model.Classical",
    "models.classical.Reducer": "models.classical.model.Reducer",
    "models.night_net.encoder.steadiness": "models.night_net.steadiness.steadiness",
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
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = getattr_of(module.__name__)


def install() -> None:
    sys.meta_path.append(_Finder())
