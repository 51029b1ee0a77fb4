"""The networks of the window methods."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from somnotorch.data.task import Interface


def _dense(width: int, hidden: Sequence[int], classes: int, dropout: float) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Flatten()]
    for size in hidden:
        layers += [nn.Linear(width, size), nn.ReLU(), nn.Dropout(dropout)]
        width = size
    return [*layers, nn.Linear(width, classes)]


class Mlp(nn.Sequential):
    """Fully connected ReLU layers, each followed by dropout."""

    def __init__(self, interface: Interface, *, hidden: Sequence[int], dropout: float) -> None:
        super().__init__(*_dense(math.prod(interface.shape), hidden, interface.classes, dropout))


class Cnn(nn.Module):
    """Unpadded ReLU convolutions, the first `pooled` with 2×2 max pooling, and then an MLP."""

    def __init__(
        self,
        interface: Interface,
        *,
        kernels: Sequence[int],
        filters: Sequence[int],
        pooled: int,
        hidden: Sequence[int],
        dropout: float,
    ) -> None:
        super().__init__()
        if len(interface.shape) != 3:
            cause = f"takes images, and the features have the shape {interface.shape}"
            raise ValueError(f"{cause}. Use features=distance or features=cwt, or another model")
        depth, height, width = interface.shape
        layers: list[nn.Module] = []
        for index, (kernel, count) in enumerate(zip(kernels, filters, strict=True)):
            # Pooling and ReLU commute, and after pooling there is a quarter to rectify.
            pool = [nn.MaxPool2d(2)] if index < pooled else []
            layers += [nn.Conv2d(depth, count, kernel), *pool, nn.ReLU()]
            shrink = 2 if pool else 1
            depth = count
            height, width = (height - kernel + 1) // shrink, (width - kernel + 1) // shrink
            if min(height, width) < 1:
                raise ValueError(f"its kernels do not fit into images of {interface.shape[1:]}")
        self.layers = nn.Sequential(
            *layers, *_dense(depth * height * width, hidden, interface.classes, dropout)
        )
        for layer in list(self.layers)[:-1]:
            if isinstance(layer, nn.Conv2d | nn.Linear):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")

    def forward(self, images: Tensor) -> Tensor:
        return self.layers((images - 0.5).contiguous(memory_format=torch.channels_last))
