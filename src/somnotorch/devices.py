"""Choosing a device, and keeping from it the work that it cannot do."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from somnotorch.errors import ConfigError

CPU = torch.device("cpu")


def pick_device(name: str | torch.device) -> torch.device:
    """``auto`` takes a CUDA GPU if there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError("device", f"{name} is not available here. Use auto or cpu.") from error


@functools.cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, and no ``eigh`` or ``cummax`` in all versions of torch either."""
    return device.type != "mps"


def exact(device: torch.device) -> torch.device:
    """Where features, night steps and classical heads run: `device`, or else the CPU."""
    return device if has_float64(device) else CPU


@contextlib.contextmanager
def no_autocast(device: torch.device) -> Iterator[None]:
    """Compute in the tensors' own types, whatever the trainer's precision."""
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)  # 16-true and bf16-true change it
    try:
        with torch.autocast(kind, enabled=False):
            yield
    finally:
        torch.set_default_dtype(default)


def full_precision(module: nn.Module, values: Tensor) -> Tensor:
    """Run a module that learns nothing where it is exact, and bring its result back."""
    device = exact(values.device)
    with no_autocast(device):
        return module.to(device)(values.to(device)).to(values.device)
