"""The CUDA kernel for ε-distance block sums: one program for each row of blocks."""

import torch
import triton
import triton.language as tl
from torch import Tensor

#: The states along each side of the tile that a program holds in registers, and its warps.
#: The first is used. ``benchmarks/gpu.py`` times them all.
TILINGS = ((32, 4), (64, 4), (64, 8))


@triton.jit
def block_row_kernel(  # type: ignore[no-untyped-def]  # Triton reads annotations as its own types
    rows,
    limits,
    sums,
    length,
    delay,
    size: tl.constexpr,
    count: tl.constexpr,
    dimension: tl.constexpr,
    tiles: tl.constexpr,
    tile: tl.constexpr,
):
    window = tl.program_id(0).to(tl.int64)
    i = tl.program_id(1)
    signal = rows + window * length
    limit = tl.load(limits + window)
    top, bottom = i * count // size, (i + 1) * count // size
    for j in range(size):
        if j >= i:
            left, right = j * count // size, (j + 1) * count // size
            total = tl.zeros((tile, tile), tl.float32)
            for down in range(tiles):
                a = top + down * tile + tl.arange(0, tile)
                for across in range(tiles):
                    b = left + across * tile + tl.arange(0, tile)
                    square = tl.zeros((tile, tile), tl.float32)
                    for k in tl.static_range(dimension):
                        x = tl.load(signal + a + k * delay, mask=a < bottom, other=0.0)
                        y = tl.load(signal + b + k * delay, mask=b < right, other=0.0)
                        step = x[:, None] - y[None, :]
                        square += step * step
                    keep = (a < bottom)[:, None] & (b < right)[None, :] & (square > limit)
                    total += tl.where(keep, tl.sqrt(square), 0.0)
            value = tl.sum(total)
            tl.store(sums + (window * size + i) * size + j, value)
            tl.store(sums + (window * size + j) * size + i, value)


def block_sums(
    rows: Tensor,
    epsilon: Tensor,
    delay: int,
    dimension: int,
    size: int,
    tiling: tuple[int, int] = TILINGS[0],
) -> Tensor:
    """Block sums ``(B, size, size)`` of contiguous float32 rows ``(B, T)``."""
    tile, warps = tiling
    length = rows.shape[1]
    count = length - (dimension - 1) * delay
    tiles = triton.cdiv(triton.cdiv(count, size), tile)
    sums = rows.new_empty(len(rows), size, size)
    constants = (size, count, dimension, tiles, tile)
    with torch.cuda.device_of(rows):
        kernel = block_row_kernel[len(rows), size]
        kernel(rows, epsilon.square(), sums, length, delay, *constants, num_warps=warps)
    return sums
