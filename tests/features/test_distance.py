import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from somnotorch import features
from somnotorch.features import distance
from somnotorch.features.cwt import morlet_magnitude


def formula(x, delay, dimension, size):
    x = np.asarray(x, np.float64)
    n = len(x) - (dimension - 1) * delay
    axes = [x[k * delay : k * delay + n] for k in range(dimension)]
    matrix = np.sqrt(sum((a[:, None] - a) ** 2 for a in axes))
    matrix[matrix <= x.std()] = 0
    edges = np.arange(size + 1) * n // size
    sums = np.add.reduceat(np.add.reduceat(matrix, edges[:-1], 0), edges[:-1], 1)
    return sums / np.outer(np.diff(edges), np.diff(edges))


def assert_close(image, expected):
    assert np.abs(np.asarray(image) - expected).max() <= 1e-3 * expected.max()


RNG = np.random.default_rng(0)
WINDOWS = {
    "eeg": RNG.normal(0, 20, 6000).round(),
    "breathing": (300 * np.sin(np.arange(6000) / 130) + RNG.normal(0, 2, 6000)).round(),
    "saturation": np.repeat(96.5 + RNG.integers(-2, 2, 30) / 10, 200),
    "volts": RNG.normal(0, 2e-5, 6000),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_equals_the_formula_at_the_papers_size(name):
    x = WINDOWS[name].astype(np.float32)
    assert_close(features.epsilon_distance(torch.from_numpy(x)), formula(x, 37, 2, 50))


@given(
    st.integers(0, 999),
    st.integers(60, 400),
    st.integers(1, 9),
    st.integers(2, 3),
    st.integers(1, 20),
    st.sampled_from([0, 1, 4]),
)
def test_kernel_and_tiles_equal_the_formula(seed, length, delay, dimension, size, decimals):
    x = np.random.default_rng(seed).normal(size=length).cumsum().round(decimals) + 1000
    expected = formula(x, delay, dimension, size)
    assert_close(features.epsilon_distance(torch.from_numpy(x), delay, dimension, size), expected)
    rows, epsilon, scale = distance._centre(torch.from_numpy(x)[None])
    widths = np.diff(np.arange(size + 1) * (length - (dimension - 1) * delay) // size)
    sums = distance.tiled_block_sums(rows, epsilon, delay, dimension, size)[0] * scale
    assert_close(sums.numpy() / np.outer(widths, widths), expected)


def test_a_distance_of_exactly_epsilon_is_dropped():
    x = torch.tensor([-2.0, 0, 0, 0, 0, 0, 0, 2])  # the deviation is 1
    x = torch.cat([x, torch.tensor([-1.0, 1])])
    assert_close(features.epsilon_distance(x, 1, 1, 10), formula(x, 1, 1, 10))
    assert features.epsilon_distance(x, 1, 1, 10)[1, 9] == 0


def test_constant_missing_and_batched_windows():
    x = torch.randn(2, 3, 300, generator=torch.Generator().manual_seed(0))
    x[0, 0], x[0, 1, 7] = 96.3, torch.nan
    images = features.epsilon_distance(x, 5, 2, 10)
    assert (images[0, 0] == 0).all()
    assert images[0, 1].isnan().all()
    assert torch.equal(images[1, 2], features.epsilon_distance(x[1, 2], 5, 2, 10))
    scaled = features.DistanceImage(delay=5, size=10)(x)
    assert (scaled[0, 0].max(), scaled[1].min(), scaled[1].max()) == (0, 0, 1)
    with pytest.raises(ValueError, match="cannot fill"):
        features.epsilon_distance(torch.zeros(60))


def in_process(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


AGAINST_TILES = """
import torch
from somnotorch.features import distance, {0} as kernel
torch.manual_seed(0)
for dimension, size in ((2, 4), (3, 7))[:{1}]:
    rows, epsilon, _ = distance._centre(torch.randn(2, 300).cumsum(1))
    got = kernel.block_sums(rows, epsilon, 7, dimension, size)
    want = distance.tiled_block_sums(rows, epsilon, 7, dimension, size)
    assert (got - want).abs().max() < 5e-4 * want.max()
"""


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize(("name", "flags"), [("sandybridge", "+avx"), ("generic", "")])
@pytest.mark.slow
def test_kernel_on_narrower_processors(name, flags, tmp_path):
    options = {
        "NUMBA_CPU_NAME": name,
        "NUMBA_CPU_FEATURES": flags,
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    in_process(AGAINST_TILES.format("distance_cpu", 1), **options)


def test_triton_kernel_in_the_interpreter():
    pytest.importorskip("triton")
    in_process(AGAINST_TILES.format("distance_triton", 2), TRITON_INTERPRET="1")


@pytest.mark.parametrize(("number", "architecture"), [(0, 80), (1, 90), (2, 90)])
def test_triton_kernel_compiles_at_each_tiling(number, architecture, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from somnotorch.features._kernels.distance_triton import TILINGS, block_row_kernel

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    tile, warps = TILINGS[number]
    constants = {"size": 50, "count": 5963, "dimension": 2, "tiles": 128 // tile, "tile": tile}
    signature = dict.fromkeys(["rows", "limits", "sums"], "*fp32") | {
        "length": "i32",
        "delay": "i32",
    }
    source = triton.compiler.ASTSource(
        block_row_kernel, signature | dict.fromkeys(constants, "constexpr"), constants
    )
    target = GPUTarget("cuda", architecture, 32)
    compiled = triton.compile(source, target=target, options={"num_warps": warps})
    assert f".target sm_{architecture}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]


def test_scalogram_of_a_tone_that_starts_halfway():
    time = torch.arange(6000) / 200
    x = 3 * torch.sin(2 * torch.pi * 10 * time) * (time > 15) + 50
    image = morlet_magnitude(x, [f / 200 for f in (2.5, 10, 40)], 50)
    assert image[1, 27:48] == pytest.approx(3, rel=0.01)
    assert image[1, :23].max() < 0.03
    assert image[[0, 2]][:, 30:46].max() < 0.03
