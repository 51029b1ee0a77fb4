"""What a checkpoint tells of itself, in the form of a shipped model's card."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from somnotorch.inference.checkpoint import Checkpoint, blaming
from somnotorch.metrics.summary import PRIMARY_METRICS


def describe_checkpoint(path: Path) -> dict[str, Any]:
    """Nothing in the checkpoint is built or run, so it needs no trust."""
    checkpoint = Checkpoint.load(path, trust=True)
    with blaming(path):
        origin = checkpoint.origin
        data = f"{origin['data']}, protocol {origin['protocol']}"
        if origin["simulated"]:
            data += ". Simulated: it says nothing of real sleep"
        calibrated = [
            str(group)
            for group, calibration in checkpoint.calibrations.items()
            if calibration.biases
        ]
        return {
            "Model": f"{origin['experiment']}, with {len(checkpoint.members)} set(s) of weights, "
            f"written by somnotorch {checkpoint.version}",
            "Inputs": _inputs(checkpoint),
            "Outputs": [f"{o}: {label['meaning']}" for o, label in checkpoint.labels.items()],
            "Training data": data,
            **_of_parent(origin),
            "Calibrated": calibrated or "no",
            **_of_run(path),
            "Use": "For research only. It is not a medical device.",
        }


def _of_parent(origin: Mapping[str, Any]) -> dict[str, str]:
    if "parent" not in origin:
        return {}
    return {"Starts from": origin["parent"], "Its training data": origin["parent_data"]}


def _inputs(checkpoint: Checkpoint) -> str:
    method = checkpoint.method
    channels = [
        f"{name} at {method.rates.get(kind) or method.rate:g} Hz"
        for name, kind in zip(method.channels, checkpoint.kinds, strict=True)
        if name not in method.dropped
    ]
    return f"{'Any' if method.optional_channels else 'All'} of: {', '.join(channels)}"


def _of_run(path: Path) -> dict[str, Any]:
    """What the run folder around a ``best.ckpt`` adds."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if path.name == "best.ckpt":
            metrics = json.loads(path.with_name("metrics.json").read_bytes())
            primary = {name: metrics.get(f"test/{name}") for name in PRIMARY_METRICS}
            listing = ", ".join(f"{name} {v:.3f}" for name, v in primary.items() if v is not None)
            return {
                "Results": f"{listing}; test subjects: {metrics['test/subjects']}",
                "Retrain": "The run's config.yaml has every setting.",
            }
    return {"Results": "Unknown: they are in the metrics.json beside a run's best.ckpt."}
