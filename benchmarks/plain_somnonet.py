"""SomnoNet as its description reads, from the authors' state dict. It is the peer of ours."""

import numpy as np
import torch
from scipy.signal import resample_poly
from torch.nn import functional


def prepare(microvolts: np.ndarray, rate: int) -> torch.Tensor:
    """The pieces ``(epochs, 39, 187)`` of a night."""
    signal = resample_poly(microvolts - np.median(microvolts), 125, rate)
    epochs = torch.tensor(signal[: len(signal) // 3750 * 3750]).reshape(-1, 3750)
    return epochs.unfold(1, 187, 93)


@torch.no_grad()
def probabilities(weights: dict, pieces: torch.Tensor) -> torch.Tensor:
    """``(epochs, 5)``, in the precision of `pieces`."""
    w = {name: tensor.to(pieces.dtype) for name, tensor in weights.items()}

    def norm(x, name):
        parts = ("running_mean", "running_var", "weight", "bias")
        return functional.batch_norm(x, *(w[f"{name}.{part}"] for part in parts))

    def linear(x, name):
        return functional.linear(x, w[f"{name}.weight"], w[f"{name}.bias"])

    def gru(x, name, *sizes, **options):
        layer = torch.nn.GRU(*sizes, batch_first=True, **options).to(x.dtype)
        layer.load_state_dict({key: w[f"{name}.{key}"] for key in layer.state_dict()})
        return layer(x)[0]

    def block(x, name, stride):
        total = x
        if stride > 1:
            shortcut = functional.conv1d(x, w[f"{name}.ds_layer.0.weight"], stride=stride)
            total = norm(shortcut, f"{name}.ds_layer.1")
        for number, d in enumerate((1, 3, 5)):
            branch = f"{name}.conv{number}"
            y = functional.conv1d(x, w[f"{branch}.0.weight"], None, stride, d, d)
            y = functional.relu6(norm(y, f"{branch}.1"))
            y = functional.conv1d(y, w[f"{branch}.3.weight"], None, 1, d, d)
            total = total + norm(y, f"{branch}.4")
        return functional.relu6(total)

    vectors = []
    for some in pieces.split(20):  # a whole night at once would take several GB
        x = some.reshape(-1, 1, 187)
        for number, stride in enumerate((1, 2, 2)):
            x = block(x, f"conv_res{number}", stride)
        vectors.append(x.mean(-1))
    x = gru(torch.cat(vectors)[None], "lstm_0", 64, 64, 5, bidirectional=True)[0]
    x = norm(linear(x, "fc1"), "batch1").reshape(-1, 39, 32)
    x = norm(linear(gru(x, "lstm", 32, 32), "fc1_2"), "batch1_2")
    return x.mean(1).softmax(-1)
