"""The base class of feature modules, joining several of them, and what they share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.errors import ConfigError, require, warn
from somnotorch.runtime.devices import ieee_float32
from somnotorch.runtime.parallel import in_threads

_WORTH_THREADS = 2**21  # values; for fewer, starting threads costs more than they save


class Features(nn.Module):
    """Maps windows ``(B, C, T)`` to a model's input. Deterministic, and fitted to nothing."""

    #: The name of each value, for features that are a vector.
    names: list[str] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with ieee_float32():  # a user's TF32 setting is meant for networks
            return super().__call__(*args, **kwargs)

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        """Learn what the channels are. Called once, before any window."""

    def unbound(self) -> ConfigError:
        """The error for features that cannot do without `bind`, and are called before it."""
        cause = "must be told the channels, their kinds and the rate before it is called."
        remedy = 'Call bind(["C3-M2"], ["eeg"], 200), or hand it to SleepDataModule(features=...).'
        return ConfigError(type(self).__name__, f"{cause} {remedy}")

    def needs_unit(self, kind: str) -> bool:
        """Whether the unit of a channel of this kind changes the result."""
        return False

    def restrict(self, columns: Sequence[int]) -> set[str] | None:
        """Promise that only these values will be read. Returns the channels that they need."""
        return None


class Wrapped(Features):
    """Any `module` as features. It is never trained, and never in training mode."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, windows: Tensor) -> Tensor:
        return self.module.eval()(windows)


def as_float(x: Tensor) -> Tensor:
    """Keep float64; compute every other type in float32."""
    x = torch.as_tensor(x)
    return x if x.dtype == torch.float64 else x.float()


def reflected(x: Tensor, before: int, after: int) -> Tensor:
    """Extend the last axis by mirroring it, edge samples included, as often as it takes."""
    length = x.shape[-1]
    index = torch.arange(-before, length + after, device=x.device) % (2 * length)
    return x[..., torch.minimum(index, 2 * length - 1 - index)]


def unit_range(images: Tensor) -> Tensor:
    """Scale each image to [0, 1], a constant one to zeros.

    Half precision halves the cache. Rounding here makes cached and fresh images equal.
    """
    low = images.amin(dim=(-2, -1), keepdim=True)
    span = images.amax(dim=(-2, -1), keepdim=True) - low
    return ((images - low) / span.clamp_min(torch.finfo(images.dtype).tiny)).half()


def suits_kernels(x: Tensor) -> bool:
    """Whether a CPU kernel can take the place of plain torch."""
    return x.is_cpu and not x.requires_grad and x.dtype in (torch.float32, torch.float64)


def by_rows(kernel: Callable[..., None], x: Tensor, width: int, *settings: object) -> Tensor:
    """``(..., T) -> (..., width)`` by ``kernel(rows, out, *settings)``.

    A setting that is a tensor has a value for each row.
    """
    rows = x.reshape(-1, x.shape[-1]).contiguous().numpy()
    out = x.new_empty(len(rows), width)

    def work(part: slice) -> None:
        row_settings = (s.flatten()[part].numpy() if isinstance(s, Tensor) else s for s in settings)
        kernel(rows[part], out[part].numpy(), *row_settings)

    if rows.size < _WORTH_THREADS:
        work(slice(None))
    else:
        in_threads(work, len(rows))
    return out.view(*x.shape[:-1], width)


class Joined(Features):
    """Concatenates feature sets that are vectors, and stacks those that are images of one size."""

    def __init__(self, sets: Mapping[str, Features]) -> None:
        super().__init__()
        self.labels = list(sets)
        self.sets: Any = nn.ModuleList(sets.values())

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        for one in self.sets:
            one.bind(channels, kinds, rate)
        if all(one.names is not None for one in self.sets):
            pairs = zip(self.labels, self.sets, strict=True)
            self.names = [f"{label}: {name}" for label, one in pairs for name in one.names]

    def needs_unit(self, kind: str) -> bool:
        return any(one.needs_unit(kind) for one in self.sets)

    def forward(self, windows: Tensor) -> Tensor:
        results = [one(windows) for one in self.sets]
        are_vectors = all(result.ndim == 2 for result in results)
        are_images = all(result.ndim == 4 for result in results)
        has_one_size = len({result.shape[2:] for result in results}) == 1
        if are_vectors or (are_images and has_one_size):
            return torch.cat(results, dim=1)
        pairs = zip(self.labels, results, strict=True)
        given = " and ".join(f"{label} gives {_describe(result)}" for label, result in pairs)
        cause = f"cannot be joined, because {given}."
        raise ConfigError("features", f"{cause} Join only vectors, or only images of one size.")


def _describe(batch: Tensor) -> str:
    if batch.ndim == 2:
        return "a vector"
    if batch.ndim == 4:
        return f"images of {batch.shape[2]}×{batch.shape[3]}"
    return f"values of the shape {tuple(batch.shape[1:])}"


def as_features(given: Any) -> Features | None:
    """One `Features` of a module, or of a list or a dictionary of modules."""
    if given is None or isinstance(given, Features):
        return given
    if isinstance(given, list | tuple):
        given = {str(number): one for number, one in enumerate(given, 1)}
    if isinstance(given, Mapping):
        sets = {
            label: module
            for label, one in given.items()
            if (module := as_features(one)) is not None
        }
        return Joined(sets) if sets else None
    require(isinstance(given, nn.Module), "features", "must be a torch.nn.Module, or several.")
    if any(parameter.requires_grad for parameter in given.parameters()):
        cause = "have parameters, which are not trained there."
        warn("features", f"{cause} To train them, put them in the model.")
    return Wrapped(given)
