"""DRCNN written out as its description goes, on the authors' own weights and their names.

It is the peer of ``published.py``, and the tests set our network beside it.
"""

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch.nn.functional import conv1d, max_pool1d, selu

HALF_FILTER = [
    *(0.00637849379422531, 0.00543091599801427, -0.00255136650039784, -0.0123109503066702),
    *(-0.0137267267561505, -0.000943230632358082, 0.0191919895027550, 0.0287148886882440),
    *(0.0123598773891149, -0.0256928886371578, -0.0570987715759348, -0.0446385294777459),
    *(0.0303553522906817, 0.148402006671856, 0.257171285176269, 0.301282456398562),
]
DILATIONS = (1, 2, 4, 8, 16, 32, 16, 8, 4, 2, 1)


def prepare(signals: np.ndarray) -> np.ndarray:
    """Twelve channels at 200 Hz, with SpO2 last, as the network's input."""
    taps, window = HALF_FILTER + HALF_FILTER[-2::-1], np.ones(54_001) / 54_001
    rows = []
    for number, x in enumerate(signals):
        is_spo2 = number == 11
        x = np.convolve(x - 50 if is_spo2 else x, taps, "same")[::4]
        x = (x - x.mean()) / x.std()
        if not is_spo2:
            x = x - fftconvolve(x, window, "same")
            x = x / np.sqrt(fftconvolve(x**2, window, "same"))
        rows.append(x)
    return np.array(rows)


@torch.no_grad()
def probabilities(weights: dict[str, torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """``(1, 12, T)`` to ``(4, seconds)``: wake, apnea, other sleep and arousal."""

    def conv(name: str, x: torch.Tensor, dilation: int = 1) -> torch.Tensor:
        weight, bias = weights[f"{name}.weight"], weights[f"{name}.bias"]
        groups = x.shape[1] // weight.shape[1]
        return conv1d(x, weight, bias, 1, dilation * (weight.shape[2] // 2), dilation, groups)

    def norm(name: str, x: torch.Tensor) -> torch.Tensor:
        if name.startswith("dense"):
            x = (x - x.mean(1, keepdim=True)) / (x.std(1, keepdim=True) + 1e-5)
        deviation = weights[f"{name}.movingVariance"].sqrt()
        x = (x - weights[f"{name}.movingAverage"]) / (deviation + 1e-5)
        return x * weights[f"{name}.BatchNormScale"].abs() + weights[f"{name}.BatchNormBias"]

    def unit(name: str, x: torch.Tensor, dilation: int = 1) -> torch.Tensor:
        y = selu(norm(f"{name}.norm1", conv(f"{name}.conv2", conv(f"{name}.conv1", x, dilation))))
        y = selu(norm(f"{name}.norm2", conv(f"{name}.conv4", conv(f"{name}.conv3", y, dilation))))
        return torch.cat([y, x], dim=1)

    for number, pool in enumerate((2, 5, 5), 1):
        x = max_pool1d(unit(f"dsMod{number}", x), pool)
    for number, dilation in enumerate(DILATIONS, 1):
        x = unit(f"denseMod{number}", x, dilation)
    lstm = torch.nn.LSTM(348, 128, batch_first=True, bidirectional=True, dtype=x.dtype)
    lstm.load_state_dict({name: weights[f"skipLSTM.rnn.{name}"] for name in lstm.state_dict()})
    y = conv("skipLSTM.outputConv1", lstm(x.mT)[0].mT) + conv("skipLSTM.identMap1", x)
    return conv("skipLSTM.outputConv2", torch.tanh(y / 1.41421))[0].softmax(0)
