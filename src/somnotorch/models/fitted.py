"""Modules whose state is fitted in one go, and not learnt by gradient."""

from typing import Any

import torch
from torch import nn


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
