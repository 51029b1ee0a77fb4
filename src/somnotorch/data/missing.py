"""Filling in missing samples, for the models and features that cannot take NaN."""

import torch
from torch import Tensor

from somnotorch.runtime.devices import float64_device

_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)  # from 2.7


def fill_missing(windows: Tensor) -> Tensor:
    """Hold the last value over NaN, and the first back to the start. All NaN gives zeros."""
    if _is_exporting():  # an exported graph's contract asks for finite inputs
        return windows
    if float64_device(windows.device) != windows.device:
        return fill_missing(windows.cpu()).to(windows.device)
    if not windows.is_cpu:  # asking whether anything is missing would stall a GPU
        return _held(windows, windows.isnan())
    if not windows.sum().isnan():  # one fast pass in place of two slow ones
        return windows
    missing = windows.isnan()
    if not missing.any():  # infinities of both signs also sum to NaN
        return windows
    partly_missing = missing.any(-1) & ~missing.all(-1)
    filled = windows.nan_to_num()
    filled[partly_missing] = _held(windows[partly_missing], missing[partly_missing])
    return filled


def _held(windows: Tensor, missing: Tensor) -> Tensor:
    positions = torch.arange(windows.shape[-1], device=windows.device)
    first_present = missing.byte().argmin(dim=-1, keepdim=True)
    latest_present = torch.where(missing, first_present, positions).cummax(-1).values
    return windows.gather(-1, latest_present).nan_to_num()
