"""The fused CPU kernel for ε-distance block sums.

It visits the upper triangle only. A block's mean does not depend on the order of its states, so
equal states are merged into one with a weight. Tiles wholly within ε are skipped, and those wholly
beyond it need no comparison.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from somnotorch.features._kernels.distance_simd import COLUMNS, column_sums
from somnotorch.features.base import in_threads

_SLOTS = 1024  # of the hash table that finds equal states
_WORTH_MERGING = 0.92  # weights cost a tenth more for each pair

_kernel = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract", "nnan", "nsz"})


def block_sums(rows: Tensor, epsilon: Tensor, delay: int, dimension: int, size: int) -> Tensor:
    """Block sums ``(B, size, size)`` of float32 rows ``(B, T)``."""
    signals, limits = rows.numpy(), epsilon.square().numpy()
    sums = np.zeros((len(rows), size, size), np.float32)

    def work(part: slice) -> None:
        # A tuple carries the dimension in its type, so that the vector loop is unrolled for it.
        axes = tuple(np.zeros((dimension, rows.shape[1] + COLUMNS), np.float32))
        _windows(signals[part], limits[part], delay, axes, sums[part])

    in_threads(work, len(rows))
    return torch.from_numpy(sums)


@_kernel
def _windows(
    signals: np.ndarray, limits: np.ndarray, delay: int, axes: tuple, sums: np.ndarray
) -> None:
    count = signals.shape[1] - (len(axes) - 1) * delay
    weights = np.zeros(count + COLUMNS, np.float32)
    edges = np.zeros(sums.shape[1] + 1, np.intp)
    for window in range(len(signals)):
        if limits[window] == 0:
            continue
        _embed(signals[window], delay, True, axes, weights, edges)
        merged = edges[-1] < _WORTH_MERGING * count
        if not merged:
            _embed(signals[window], delay, False, axes, weights, edges)
        _triangle(axes, weights, merged, edges, limits[window], sums[window])


@_kernel
def _embed(
    signal: np.ndarray, delay: int, merge: bool, axes: tuple, weights: np.ndarray, edges: np.ndarray
) -> None:
    """Fill in the states, their weights and the edges of their blocks."""
    count, size = len(signal) - (len(axes) - 1) * delay, len(edges) - 1
    bits = signal.view(np.uint32)
    seen = np.full(_SLOTS, -1, np.intp)
    kept = 0
    for block in range(size):
        for i in range(block * count // size, (block + 1) * count // size):
            if merge:
                code = np.uint64(0)
                for k in range(len(axes)):
                    code = (code + np.uint64(bits[i + k * delay])) * np.uint64(0x9E3779B97F4A7C15)
                slot = code >> np.uint64(54)
                twin = seen[slot]
                equal = twin >= edges[block]
                for k in range(len(axes)):
                    equal = equal and axes[k][twin] == signal[i + k * delay]
                if equal:
                    weights[twin] += 1
                    continue
                seen[slot] = kept
            for k in range(len(axes)):
                axes[k][kept] = signal[i + k * delay]
            weights[kept] = 1
            kept += 1
        edges[block + 1] = kept


@_kernel
def _boxes(axes: tuple, edges: np.ndarray) -> np.ndarray:
    """The bounding box ``(low or high, axis)`` of each group of states."""
    boxes = np.empty((len(edges) - 1, 2, len(axes)), np.float32)
    for group in range(len(edges) - 1):
        for k in range(len(axes)):
            values = axes[k][edges[group] : edges[group + 1]]
            low = high = values[0]
            for value in values:
                low, high = min(low, value), max(high, value)
            boxes[group, 0, k], boxes[group, 1, k] = low, high
    return boxes


@_kernel
def _triangle(
    axes: tuple,
    weights: np.ndarray,
    merged: bool,
    edges: np.ndarray,
    limit: np.float32,
    sums: np.ndarray,
) -> None:
    strips = np.minimum(np.arange(0, edges[-1] + COLUMNS, COLUMNS), edges[-1])
    row_boxes, column_boxes = _boxes(axes, edges), _boxes(axes, strips)
    columns = np.zeros(len(weights), np.float32)
    for i in range(len(sums)):
        top, bottom = edges[i], edges[i + 1]
        for strip in range(top // COLUMNS, len(strips) - 1):
            left = strips[strip]
            nearest = farthest = 0.0
            for k in range(len(axes)):
                below = row_boxes[i, 0, k] - column_boxes[strip, 1, k]
                above = column_boxes[strip, 0, k] - row_boxes[i, 1, k]
                nearest += max(below, above, 0.0) ** 2
                farthest += min(below, above) ** 2
            if farthest <= limit:
                for j in range(left, left + COLUMNS):
                    columns[j] = 0
            elif nearest > limit and merged:
                column_sums(axes, weights, top, bottom, left, None, columns)
            elif nearest > limit:
                column_sums(axes, None, top, bottom, left, None, columns)
            elif merged:
                column_sums(axes, weights, top, bottom, left, limit, columns)
            else:
                column_sums(axes, None, top, bottom, left, limit, columns)
        for j in range(i, len(sums)):
            total = np.float32(0)
            for column in range(np.uintp(edges[j]), np.uintp(edges[j + 1])):
                total += columns[column] * weights[column]
            sums[i, j] = sums[j, i] = total
