"""``resume=FILE``: going on from one checkpoint, in its own run's folder or in another."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from somnotorch.config.upgrade import CHECKPOINTER_STATE_KEY
from somnotorch.inference import checkpoint
from somnotorch.runtime.errors import CheckpointError, DataError
from somnotorch.runtime.files import atomic
from somnotorch.training import folder, inputs
from somnotorch.training.plan import Plan

_WHOLE_RUN = "To go on with a whole run, repeat its command with resume=true and its output=."


def checked(config: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, in which ``resume`` is true, false or the absolute path of a usable file."""
    if not isinstance(config["resume"], str):
        return {**config, "resume": bool(config["resume"])}
    file = Path(config["resume"]).expanduser().resolve()
    if not file.is_file():
        raise CheckpointError(config["resume"], f"is not a file. Name a last.ckpt. {_WHOLE_RUN}")
    output = Path(config["output"]).expanduser().resolve() if config["output"] else None
    if output and file == output / "last.ckpt":
        return {**config, "resume": True}
    if "optimizer_states" not in checkpoint.read(file):
        cause = "holds a finished model, and no state of training. To fine-tune it, use init=."
        raise CheckpointError(file, f"{cause} {_WHOLE_RUN}")
    if output and (output / "last.ckpt").exists():
        is_repeated = folder.read_config(output).get("resume") == str(file)
        if not is_repeated:
            raise DataError(output, f"has its own last.ckpt. Name another output= for {file.name}.")
    if run := _run_of(file):
        folder.check_same(run, config)
        config = folder.config_to_resume(run, config)
    return {**config, "resume": str(file)}


def _run_of(file: Path) -> Path | None:
    """The folder of the run that has written a checkpoint, unless the file was moved."""
    return next((place for place in file.parents[:4] if (place / "splits.csv").is_file()), None)


def check_fits(plan: Plan) -> None:
    """Refuse a file that is of another method, or of a run that was tested on other nights."""
    file = Path(plan.config["resume"])
    if not plan.fits_once:
        raise CheckpointError(file, f"holds one model, and this run trains several. {_WHOLE_RUN}")
    [fold] = plan.folds.values()
    stored = checkpoint.read(file)[checkpoint.KEY]["config"]
    ours = plan.checkpoint(plan.untrained_model(fold)).description()["config"]
    if difference := folder.first_difference(stored, ours):
        raise CheckpointError(file, f"was trained with another {difference}. Repeat its settings.")
    if run := _run_of(file):
        trained = {row["record"] for row in folder.read_splits(run) if row["split"] == "train"}
        if trained != {windows.night.name for windows in fold["train"]}:
            raise CheckpointError(file, "was trained on other nights. To fine-tune it, use init=.")
        inputs.check_same_inputs(run, inputs.digests_of(plan.records))


def take_over(file: Path, path: Path) -> None:
    """Make `file` the ``last.ckpt`` of the run in `path`, unless that has one by now."""
    if (path / "last.ckpt").exists():
        return
    contents = checkpoint.read(file)
    best = file.with_name("best.ckpt")
    if file.name == "last.ckpt" and best.is_file():
        with atomic(path / "best.ckpt") as scratch:
            shutil.copyfile(best, scratch)
    else:  # the best epoch so far is not at hand, so the search for one starts again
        contents["callbacks"].pop(CHECKPOINTER_STATE_KEY, None)
    checkpoint.write(path / "last.ckpt", contents)
