"""Weights in the form of DRCNN's, so that tests need none of the authors'."""

import functools
import hashlib
import io

import torch

from somnotorch.inference.pretrained import weights


@functools.cache
def drcnn_weights(seed=0):
    generator, found = torch.Generator().manual_seed(seed), {}

    def draw(*shape):
        return torch.randn(shape, generator=generator)

    def conv(name, outputs, inputs, kernel=1):
        found[f"{name}.weight"] = draw(outputs, inputs, kernel) / (inputs * kernel) ** 0.5
        found[f"{name}.bias"] = draw(outputs) / 5

    units = [(f"dsMod{k}", 51) for k in range(1, 4)] + [(f"denseMod{k}", 25) for k in range(1, 12)]
    for number, (unit, kernel) in enumerate(units):
        channels = 12 + 24 * number
        conv(f"{unit}.conv1", channels, 1, kernel)
        conv(f"{unit}.conv2", 96, channels)
        conv(f"{unit}.conv3", 96, 1, kernel)
        conv(f"{unit}.conv4", 24, 96)
        for norm, size in (("norm1", 96), ("norm2", 24)):
            for name in ("BatchNormScale", "BatchNormBias", "movingAverage"):
                found[f"{unit}.{norm}.{name}"] = draw(1, size, 1) / 2  # so scales can be negative
            found[f"{unit}.{norm}.movingVariance"] = 0.5 + draw(1, size, 1).abs()
    for name, tensor in torch.nn.LSTM(348, 128, bidirectional=True).state_dict().items():
        found[f"skipLSTM.rnn.{name}"] = draw(*tensor.shape) / 20
    conv("skipLSTM.outputConv1", 128, 256)
    conv("skipLSTM.identMap1", 128, 348)
    conv("skipLSTM.outputConv2", 4, 128)
    found["skipLSTM.outputConv2.weight"] *= 4
    return found


def publish(monkeypatch, members=1):
    """Make these the published files. Returns their contents by name."""
    files = {}
    for seed in range(members):
        torch.save(drcnn_weights(seed), file := io.BytesIO())
        files[f"Model_Auxiliary{seed + 1}_stateDict.pkl"] = file.getvalue()
    sums = {name: hashlib.sha256(contents).hexdigest() for name, contents in files.items()}
    monkeypatch.setattr(weights, "DRCNN_FILES", sums)
    return files


def install(monkeypatch, folder, members=1):
    (folder / "drcnn").mkdir(parents=True)
    for name, contents in publish(monkeypatch, members).items():
        (folder / "drcnn" / name).write_bytes(contents)
    monkeypatch.setenv("SOMNOTORCH_MODELS", str(folder))
