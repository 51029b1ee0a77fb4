"""Adaptive cancelling by recursive least squares."""

import numba
import numpy as np
import torch
from torch import Tensor

from somnotorch.features.base import as_float, in_threads


def rls_cancel(
    x: Tensor, reference: Tensor, taps: int = 8, forgetting: float = 0.999, *, ridge: float = 1e-3
) -> Tensor:
    """Remove from each channel what the latest `taps` samples of the references predict.

    The channels share one gain vector. The recursion is sequential, so it runs on the CPU in
    float64 whatever the device. It starts from zero weights and the inverse covariance I/`ridge`.
    A missing sample stays missing, and nothing is learnt from it.

    Parameters
    ----------
    x : (..., C, T) tensor
    reference : (..., R, T) tensor

    Returns
    -------
    (..., C, T) tensor: the a priori error.
    """
    x, reference = as_float(x), as_float(reference)
    signals, references = torch.atleast_2d(x), torch.atleast_2d(reference)
    if x.shape[-1] != reference.shape[-1] or taps < 1 or not 0 < forgetting <= 1 or ridge <= 0:
        raise ValueError(
            f"needs equal lengths, taps >= 1 and 0 < forgetting <= 1, not {x.shape[-1]} and "
            f"{reference.shape[-1]} samples, {taps} and {forgetting}"
        )
    references = references.expand(*signals.shape[:-2], -1, -1)
    wanted, known = (
        t.detach().reshape(-1, *t.shape[-2:]).cpu().contiguous().numpy()
        for t in (signals, references)
    )
    errors = np.empty_like(wanted)
    in_threads(
        lambda p: _cancel(wanted[p], known[p], taps, forgetting, ridge, errors[p]), len(wanted)
    )
    return torch.from_numpy(errors).to(x.device).reshape(x.shape)


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _cancel(
    x: np.ndarray,
    reference: np.ndarray,
    taps: int,
    forgetting: float,
    ridge: float,
    out: np.ndarray,
) -> None:
    size = reference.shape[1] * taps
    gain, growth = np.empty(size), np.empty(size)
    for row in range(len(x)):
        inverse, recent = np.eye(size) / ridge, np.zeros(size)
        weights = np.zeros((x.shape[1], size))
        # Forgetting inflates the inverse wherever the reference is flat, until it overflows.
        # No direction that the reference excites comes near this ceiling.
        ceiling = max(4 / ridge, 1e3 / max(_power(reference[row]), 1e-30))
        for t in range(x.shape[2]):
            for i in range(size - 1, 0, -1):
                recent[i] = recent[i - 1]
            for r in range(reference.shape[1]):
                recent[r * taps] = reference[row, r, t] if np.isfinite(reference[row, r, t]) else 0
            energy = 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += inverse[i, j] * recent[j]
                gain[i] = total
                energy += total * recent[i]
            if not energy >= 0:  # rounding has cost the inverse its definiteness
                inverse, energy = np.eye(size) / ridge, 0.0
                gain[:] = 0
            step = 1 / (forgetting + energy)
            for c in range(x.shape[1]):
                error = np.float64(x[row, c, t])
                for i in range(size):
                    error -= weights[c, i] * recent[i]
                out[row, c, t] = error
                if np.isfinite(error):
                    for i in range(size):
                        weights[c, i] += error * step * gain[i]
            _update(inverse, gain, np.sqrt(step), growth, forgetting**-0.5, ceiling)


@numba.njit(inline="always")
def _update(
    inverse: np.ndarray,
    gain: np.ndarray,
    root: float,
    growth: np.ndarray,
    rate: float,
    ceiling: float,
) -> None:
    for i in range(len(gain)):
        gain[i] *= root
        growth[i] = rate if inverse[i, i] < ceiling else 1.0
    _symmetric_update(inverse, gain, growth)


@numba.njit(
    nogil=True, cache=True, fastmath=False
)  # without reassociation, or asymmetry grows until it diverges
def _symmetric_update(inverse: np.ndarray, gain: np.ndarray, growth: np.ndarray) -> None:
    for i in range(len(gain)):
        a, b = gain[i], growth[i]
        for j in range(len(gain)):
            inverse[i, j] = (inverse[i, j] - a * gain[j]) * (b * growth[j])


@numba.njit(nogil=True, cache=True)
def _power(values: np.ndarray) -> float:
    total = 0.0
    for value in values.flat:
        total += np.float64(value) ** 2 if np.isfinite(value) else 0.0
    return total / values.size if total else 1.0
