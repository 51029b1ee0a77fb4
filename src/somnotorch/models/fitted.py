"""Modules that are fitted in one go and not by gradient, such as a standardiser."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Fitted(nn.Module):
    """A module whose buffers get their shapes when it is fitted or loaded."""

    def declare(self, *names: str, dtype: torch.dtype = torch.float32) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0, dtype=dtype))

    def keep(self, **arrays: Any) -> None:
        """Set declared buffers, in their own type and on their own device."""
        for name, array in arrays.items():
            setattr(self, name, torch.as_tensor(array).to(getattr(self, name), copy=True))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        stored = [name for name in self._buffers if prefix + name in state_dict]
        self.keep(**{name: state_dict[prefix + name] for name in stored})
        super()._load_from_state_dict(state_dict, prefix, *args)


class Standardise(Fitted):
    """A value that was constant in training maps to 0, whatever it is later.

    With a `floor`, which is added to each variance, it is only magnified less.
    """

    mean: Tensor
    gain: Tensor

    def __init__(self, shape: tuple[int, ...] = (), floor: float = 0.0) -> None:
        super().__init__()
        self.floor = floor
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("gain", torch.ones(shape))

    @property
    def is_fitted(self) -> bool:
        return bool(self.mean.any() or (self.gain != 1).any())

    def fit(self, batches: Iterable[Tensor]) -> None:
        """Merge each batch's mean and sum of squared deviations into those so far."""
        count, mean, squares = 0, torch.zeros(()), torch.zeros(())
        for batch in batches:
            values = batch.cpu().double()
            shift = values.mean(0) - mean
            earlier, count = count, count + len(values)
            squares = squares + len(values) * values.var(0, correction=0)
            squares = squares + shift.square() * len(values) * earlier / count
            mean = mean + shift * len(values) / count
        deviation = (squares / count + self.floor).sqrt()
        varies = deviation > 1e-6 * mean.abs() + 1e-12
        self.keep(mean=mean, gain=torch.where(varies, 1 / deviation, 0))

    def forward(self, values: Tensor) -> Tensor:
        return (values.float() - self.mean).mul_(self.gain)
