import json

import numpy as np
import onnxruntime
import pytest
import torch
from support import ROOT, failure, run

import somnotorch
from somnotorch.config.build import build_task
from somnotorch.data.montage import MontageSettings
from somnotorch.models.ensemble import Ensemble
from somnotorch.runtime.devices import CPU

STORED = ROOT / "tests" / "stored"
SLOW = ["net_run", "format_1/arousal_distance_cnn", "format_1/night_net", "format_2/usleep"]


@pytest.mark.parametrize(
    "name", ["format_1/arousal_dwt_mlp", *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)]
)
def test_onnxruntime_gives_the_checkpoints_probabilities(name, night, tmp_path, request, capsys):
    source = (STORED / name if "/" in name else request.getfixturevalue(name)) / "best.ckpt"
    path = tmp_path / "net.onnx"
    assert run("export", source, "--onnx", path) == 0
    assert "Outside the graph" in capsys.readouterr().out
    assert b"site-packages" not in path.read_bytes()
    session, predictor = onnxruntime.InferenceSession(path), somnotorch.load(source, device="cpu")
    contract = json.loads(session.get_modelmeta().custom_metadata_map["somnotorch"])
    assert all(channel in contract["before"][0] for channel in predictor.channels)
    assert contract["calibration"].keys() == predictor.calibrations.keys()
    own, batches = predictor.pipeline, []
    bare = build_task(predictor.checkpoint.method, MontageSettings(), front_end=False).pipeline
    for path_ in (own, bare):
        inputs = path_.open(somnotorch.read_recording(night), CPU).inputs
        length = contract["input"]["shape"][-1] / inputs.rate * path_.has_chunks
        batches.append(
            path_.transform(torch.from_numpy(inputs.read(np.array([1]), length))).float()
        )
    found = session.run(list(contract["outputs"]), {"inputs": batches[1].numpy()})
    with torch.no_grad():
        expected = Ensemble(predictor.models).probabilities(batches[0])
    for values, wanted in zip(found, expected.values(), strict=True):
        np.testing.assert_allclose(values, wanted, atol=5e-3 if own.front_end else 1e-4)
    assert "there already" in failure(capsys, "export", source, "--onnx", path)


def test_a_forest_is_refused(tmp_path, capsys):
    assert "no neural network" in failure(capsys, "export", "drowsiness", "--onnx", tmp_path / "f")
    assert not list(tmp_path.iterdir())
