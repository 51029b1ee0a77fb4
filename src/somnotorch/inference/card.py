"""What a checkpoint tells of itself, in the form of a shipped model's card."""

import contextlib
import json
from pathlib import Path
from typing import Any

from somnotorch.errors import CheckpointError
from somnotorch.evaluation.tally import HEADLINES
from somnotorch.inference import checkpoint


def describe_checkpoint(path: Path) -> dict[str, Any]:
    """Nothing in the checkpoint is built or run, so it needs no trust."""
    contents = checkpoint.read(path)
    try:
        description = contents[checkpoint.KEY]
        config, origin = description["config"], description["origin"]
        rates = [config["rates"].get(kind) or config["rate"] for kind in description["kinds"]]
        inputs = [f"{n} at {r:g} Hz" for n, r in zip(config["channels"], rates, strict=True)]
        data = f"{origin['data']}, protocol {origin['protocol']}"
        return {
            "Model": f"{origin['experiment']}, with {len(checkpoint.members(contents))} set(s) of "
            f"weights, written by somnotorch {description['version']}",
            "Inputs": ("Any" if config["optional_channels"] else "All")
            + f" of: {', '.join(inputs)}",
            "Outputs": [f"{o}: {label['meaning']}" for o, label in description["labels"].items()],
            "Training data": data
            + ". Simulated: it says nothing of real sleep" * origin["simulated"],
            "Calibrated": [name for name, c in description["calibration"].items() if c["biases"]]
            or "no",
            **_of_run(path),
            "Use": "For research only. It is not a medical device.",
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(path, f"does not hold a whole model ({error}).") from error


def _of_run(path: Path) -> dict[str, Any]:
    """What the run folder around a ``best.ckpt`` adds."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if path.name == "best.ckpt":
            metrics = json.loads(path.with_name("metrics.json").read_bytes())
            found = {name: metrics.get(f"test/{name}") for name in HEADLINES}
            figures = ", ".join(f"{name} {v:.3f}" for name, v in found.items() if v is not None)
            return {
                "Figures": f"{figures}; test subjects: {metrics['test/subjects']}",
                "Retrain": "The run's config.yaml has every setting.",
            }
    return {"Figures": "Unknown: they are in the metrics.json beside a run's best.ckpt."}
