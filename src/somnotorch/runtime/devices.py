"""Choosing a device, and keeping from it the work that it cannot do."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from somnotorch.errors import ConfigError

P = ParamSpec("P")
T = TypeVar("T")
CPU = torch.device("cpu")


def pick_device(name: str | torch.device) -> torch.device:
    """``auto`` takes a CUDA GPU if there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError("device", f"{name} is not available here. Use auto or cpu.") from error


def float64_device(device: torch.device) -> torch.device:
    """Where features, steps and classical heads run. Apple's MPS has no float64 or ``eigh``."""
    return CPU if device.type == "mps" else device


def mixed_precision() -> str:
    """Lightning's name for the best mixed precision here.

    bf16 needs no gradient scaler, which would make the host wait for the GPU in every step.
    """
    has_bf16 = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return "bf16-mixed" if has_bf16 else "16-mixed"


@contextlib.contextmanager
def no_autocast(device: torch.device) -> Iterator[None]:
    """Compute in the tensors' own types, whatever the trainer's precision and torch's settings."""
    kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)  # 16-true and bf16-true change it
    try:
        with torch.autocast(kind, enabled=False), ieee_float32():
            yield
    finally:
        torch.set_default_dtype(default)


@contextlib.contextmanager
def ieee_float32() -> Iterator[None]:
    """Keep all 23 bits in float32 products and convolutions, where torch would take TF32 or bf16.

    Only torch's ``fp32_precision`` settings are used. They reflect the older ``allow_tf32`` and
    ``set_float32_matmul_precision`` too, whose getters raise once a user has set a newer one.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    before = [(backends, backends.fp32_precision)]
    backends.fp32_precision = "ieee"
    # These inherit that, unless they have a setting of their own.
    cuda_levels = (cudnn, cudnn.conv, cudnn.rnn, backends.cuda.matmul)
    for level in (*cuda_levels, mkldnn.conv, mkldnn.rnn, mkldnn.matmul):
        if level.fp32_precision in ("tf32", "bf16"):
            before.append((level, level.fp32_precision))
            level.fp32_precision = "ieee"
    try:
        yield
    finally:
        for level, value in before:
            level.fp32_precision = value


@contextlib.contextmanager
def no_cudnn() -> Iterator[None]:
    """``cudnn.flags(enabled=False)`` would read ``allow_tf32``, which can raise."""
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


def anywhere(function: Callable[Concatenate[Tensor, P], T]) -> Callable[Concatenate[Tensor, P], T]:
    """Let a function of a tensor run on any device, and under any autocast.

    It must return a tensor, or a named tuple of them.
    """

    @functools.wraps(function)
    def wrapped(x: Tensor, *args: P.args, **kwargs: P.kwargs) -> T:
        x = torch.as_tensor(x)
        with no_autocast(device := float64_device(x.device)):
            result: Any = function(x.to(device), *args, **kwargs)
        if isinstance(result, Tensor):
            return result.to(x.device)  # type: ignore[return-value]
        return type(result)(*(tensor.to(x.device) for tensor in result))

    return wrapped


def available() -> list[torch.device]:
    """The CPU, and every GPU that torch finds."""
    gpus = [torch.device("cuda", k) for k in range(torch.cuda.device_count())]
    if torch.backends.mps.is_available():
        gpus.append(torch.device("mps"))
    return [CPU, *gpus]


def full_precision(module: nn.Module, values: Tensor) -> Tensor:
    """Run a module that learns nothing in full precision, and bring its result back."""
    device = float64_device(values.device)
    with no_autocast(device):
        return module.to(device)(values.to(device)).to(values.device)
