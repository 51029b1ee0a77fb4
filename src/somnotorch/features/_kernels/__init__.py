"""The numba, SIMD and Triton code behind the features."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import torch
from numba.core import event
from torch import Tensor

log = logging.getLogger("somnotorch")


class _CompilingNotice(event.Listener):
    """Says once why a first call is slow. What numba finds in its cache is not compiled."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith(__name__)
        if is_ours and not self.has_spoken:
            self.has_spoken = True
            log.warning(
                "Compiling the features' kernels. This takes up to a minute, and only once."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilingNotice())


class CheckedTriton:
    """Runs the Triton kernel, as long as it builds here and agrees with plain torch.

    Attributes
    ----------
    fault : str or None
        Why plain torch has taken over, if it has.
    """

    def __init__(self) -> None:
        self.fault: str | None = None
        self._checked: set[tuple[object, ...]] = set()  # it is compiled anew for other sizes

    def block_sums(
        self, plain: Callable[..., Tensor], rows: Tensor, epsilon: Tensor, *settings: int
    ) -> Tensor:
        """What ``plain(rows, epsilon, *settings)`` gives."""
        if self.fault is None:
            try:
                return self._by_kernel(plain, rows, epsilon, settings)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # without a C compiler, Triton fails in many ways
                self.fault = f"{type(error).__name__}: {error}".splitlines()[0][:200]
                cause = f"The Triton kernel cannot be used here ({self.fault}), so plain torch is."
                warnings.warn(f"{cause} It is slower. Triton needs a C compiler.", stacklevel=2)
        return plain(rows, epsilon, *settings)

    def _by_kernel(
        self, plain: Callable[..., Tensor], rows: Tensor, epsilon: Tensor, settings: Any
    ) -> Tensor:
        from somnotorch.features._kernels.distance_triton import block_sums

        sums = block_sums(rows, epsilon, *settings)
        if (key := (rows.device, rows.shape[1], *settings)) not in self._checked:
            expected = plain(rows[:2], epsilon[:2], *settings)
            if not torch.allclose(sums[:2], expected, 1e-2, 1e-3 * float(expected.max())):
                raise ArithmeticError("its result differs from that of plain torch")
            self._checked.add(key)
        return sums


TRITON = CheckedTriton()
