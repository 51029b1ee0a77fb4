"""A checkpoint's networks as one ONNX graph, with a contract that says what stays outside it."""

import contextlib
import io
import json
import logging
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.config.build import build_task, listed
from somnotorch.config.method import Method, Settings
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.task import Task
from somnotorch.data.windows import Chunks
from somnotorch.errors import CheckpointError, optional
from somnotorch.inference.loading import load_one
from somnotorch.inference.predictor import Predictor, trained_models
from somnotorch.models.base import Model
from somnotorch.models.ensemble import Ensemble
from somnotorch.models.night_net.model import NightModel
from somnotorch.runtime.files import atomic

FORMAT = 1
_LONGEST = 86_400  # seconds of a window
_TOLERANCE = 2e-3


class _Graph(nn.Module):
    """The mean of the members' probabilities."""

    def __init__(self, models: list[Model]) -> None:
        super().__init__()
        self.ensemble = Ensemble(models)

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.ensemble.probabilities(inputs).values())


def export(source: str | Path, path: Path, *, trust: bool = False) -> tuple[dict[str, Any], float]:
    """Returns the contract, and the largest difference between onnxruntime and torch."""
    predictor = load_one(source, device="cpu", trust=trust)
    if not predictor.models[0].learns_by_gradient:
        cause = "holds no neural network, so there is no graph to write. Use somnotorch.load."
        raise CheckpointError(source, cause)
    if predictor.pipeline.windows.length > _LONGEST:
        cause = "reads a whole night at once, and a graph takes windows of one length."
        raise CheckpointError(source, f"{cause} Use somnotorch.load.")
    optional("onnxscript", "export", "onnx")
    runtime = optional("onnxruntime", "export", "onnx")
    task, models = _with_front_end(predictor)
    graph = _Graph(models).eval().requires_grad_(False)
    example = _example(task.pipeline, models[0])
    expected = graph(example)
    contract = _contract(predictor, task, example, expected)
    proto = _traced(graph, example[:2], task.outputs, source)
    proto.metadata_props.add(key="somnotorch", value=json.dumps(contract))
    data = proto.SerializeToString()
    session = runtime.InferenceSession(data, providers=["CPUExecutionProvider"])
    pairs = zip(session.run(None, {"inputs": example.numpy()}), expected, strict=True)
    difference = float(
        np.max([np.abs(by_onnx - by_torch.numpy()).max() for by_onnx, by_torch in pairs])
    )
    if not difference <= _TOLERANCE:
        cause = (
            f"gives other probabilities in onnxruntime (by {difference:.2g}), and is not written."
        )
        raise CheckpointError(source, cause)
    with atomic(path) as scratch:
        scratch.write_bytes(data)
    return contract, difference


def _with_front_end(predictor: Predictor) -> tuple[Task, list[Model]]:
    """The same models, but with a fixed front end inside them, so that they take samples."""
    if predictor.pipeline.front_end is None:
        return predictor.task, predictor.models
    checkpoint = predictor.checkpoint
    task = build_task(checkpoint.method, MontageSettings(kinds=checkpoint.kinds), front_end=False)
    return task, trained_models(checkpoint, task)


def _example(pipeline: Pipeline, model: Model) -> Tensor:
    """Three random inputs. The graph is traced with two, so its check tries another batch size."""
    shape = model.interface.shape
    if isinstance(chunks := pipeline.windows, Chunks):
        seconds = chunks.length + 2 * chunks.context
        shape = (len(pipeline.layout.names), round(seconds * pipeline.layout.rate))
        shape = (sum(pipeline.rows_per_channel), seconds) if pipeline.rows_per_channel else shape
    values = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0))
    if isinstance(model, NightModel):
        kinds = np.repeat(pipeline.layout.kinds, pipeline.rows_per_channel or 1)
        values += torch.tensor([[{"spo2": 95.0, "pulse": 65.0}.get(k, 0.0)] for k in kinds])
        values[2, :, shape[-1] // 2 :] = torch.nan
    return pipeline.transform(values).float() if pipeline.has_chunks else values


def _traced(graph: nn.Module, example: Tensor, outputs: list[str], source: object) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            program: Any = torch.onnx.export(
                graph,
                (example,),
                input_names=["inputs"],
                output_names=outputs,
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    except RuntimeError as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0]
        raise CheckpointError(
            source, f"has a network that torch cannot export ({reason})."
        ) from error
    proto = program.model_proto
    for node in proto.graph.node:  # the stack traces name the paths of this machine
        del node.metadata_props[:]
    return proto


def _contract(
    predictor: Predictor, task: Task, example: Tensor, outputs: tuple[Tensor, ...]
) -> dict[str, Any]:
    pipeline = task.pipeline
    takes_nan = isinstance(predictor.models[0], NightModel)
    values = "NaN where missing, and as padding" if takes_nan else "finite"
    heights = pipeline.rows_per_channel or [1] * len(pipeline.layout.names)
    return {
        "format": FORMAT,
        "input": {
            "name": "inputs",
            "shape": ["batch", *example.shape[1:]],
            "meaning": f"{_meaning(pipeline)}; {values}",
            "rows": dict(zip(pipeline.layout.names, heights, strict=True)),
        },
        "outputs": {
            target.output: {"shape": ["batch", *tensor.shape[1:]], "classes": list(target.classes)}
            for target, tensor in zip(task.targets, outputs, strict=True)
        },
        "before": _before_the_graph(predictor.checkpoint.method, pipeline),
        "after": _after_the_graph(task),
        "calibration": {name: asdict(one) for name, one in predictor.calibrations.items()},
        "origin": predictor.origin,
    }


def _before_the_graph(method: Method, pipeline: Pipeline) -> list[str]:
    montage = pipeline.montage
    channels = [
        f"{'nothing' if name in montage.dropped else name} "
        f"at {montage.rates.get(kind, montage.rate):g} Hz"
        for name, kind in zip(montage.names, montage.kinds, strict=True)
    ]
    lines = [f"montage: {', '.join(channels)}; voltages in microvolts"]
    lines += [f"night step: {_call(step)}" for step in method.step_list]
    lines.append(f"windows: {_call(method.windows)}")
    lines += [f"features: {_call(one)}" for one in listed(method.features or None, "features")]
    return lines


def _after_the_graph(task: Task) -> list[str]:
    stitching = "stitching the windows onto the time axis"
    if task.pipeline.has_chunks:
        stitching += ", without their context"
    if task.smoothing:
        stitching += f", and smoothing over {task.smoothing:g} s"
    lines = [stitching, "calibration: softmax(slope * log(p + 0.002) + biases)"]
    if task.desaturations and task.respiratory:
        lines.append("where there is SpO2, its desaturations replace the graph's apneas")
    return [*lines, "events, at the calibration's threshold"]


def _meaning(pipeline: Pipeline) -> str:
    if pipeline.features is not None:
        return "the features of a window"
    if pipeline.rows_per_channel:
        return "a column a second, in which each channel has a row for each of its samples"
    return "a row of samples for each channel"


def _call(settings: Settings) -> str:
    arguments = ", ".join(f"{key}={value}" for key, value in settings.items() if key != "_target_")
    return f"{settings['_target_']}({arguments})"
