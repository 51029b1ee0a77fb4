"""U-Sleep (Perslev et al. 2021), as an example of a network that needs only public names."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from somnotorch.models import Interface


def _block(before: int, after: int, kernel: int) -> nn.Sequential:
    padding = nn.ZeroPad1d(((kernel - 1) // 2, kernel // 2))
    return nn.Sequential(padding, nn.Conv1d(before, after, kernel), nn.ELU(), nn.BatchNorm1d(after))


class USleep(nn.Module):
    """A U-Net over the samples, whose scores are averaged over each `step` seconds.

    Parameters
    ----------
    depth : int
        The encoder's blocks. Each halves the rate, and has √2 times the filters of the one before.
    filters, complexity : float
        The first block has ``filters · √complexity`` filters.
    """

    #: The weights that grow with the channels. Fine-tuning can add zeros to them for a new one.
    channel_weights = ("down.0.1.weight",)

    def __init__(
        self,
        interface: Interface,
        *,
        depth: int = 12,
        filters: int = 5,
        complexity: float = 1.67,
        kernel: int = 9,
        step: int = 30,
    ) -> None:
        super().__init__()
        widths = []
        for _ in range(depth + 1):
            widths.append(int(filters * math.sqrt(complexity)))
            filters = int(filters * math.sqrt(2))
        *down, self.bottom = (
            _block(before, after, kernel)
            for before, after in zip([interface.channels, *widths], widths, strict=False)
        )
        self.down = nn.ModuleList(down)
        self.up = nn.ModuleList(_block(widths[i + 1], widths[i], 2) for i in range(depth))
        self.merge = nn.ModuleList(_block(2 * width, width, kernel) for width in widths[:-1])
        classes = interface.classes
        self.head = nn.Sequential(
            nn.Conv1d(widths[0], widths[0], 1),
            nn.Tanh(),
            nn.AvgPool1d(round(step * interface.layout.rate)),
            nn.Conv1d(widths[0], classes, 1),
            nn.ELU(),
            nn.Conv1d(classes, classes, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        """``(B, C, T) -> (B, classes, steps)``."""
        return self.head(self._decode(x))

    def last_hidden_layer(self, x: Tensor) -> Tensor:
        """``(B, steps, width)``: the last layer that is wider than the classes."""
        return self.head[:3](self._decode(x)).mT

    def _decode(self, x: Tensor) -> Tensor:
        skips = []
        for block in self.down:
            skips.append(x := block(x))
            x = max_pool1d(pad(x, (0, x.shape[-1] % 2)), 2)
        x = self.bottom(x)
        for up, merge, skip in reversed(list(zip(self.up, self.merge, skips, strict=True))):
            x = up(x.repeat_interleave(2, dim=-1))[..., : skip.shape[-1]]
            x = merge(torch.cat([skip, x], dim=1))
        return x
