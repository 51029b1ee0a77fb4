"""Adaptive cancelling by recursive least squares."""

import numpy as np
import torch
from torch import Tensor

from somnotorch.features.base import as_float
from somnotorch.runtime.parallel import in_threads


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
    from somnotorch.features._kernels.rls_cpu import cancel

    errors = np.empty_like(wanted)
    in_threads(
        lambda p: cancel(wanted[p], known[p], taps, forgetting, ridge, errors[p]), len(wanted)
    )
    return torch.from_numpy(errors).to(x.device).reshape(x.shape)
