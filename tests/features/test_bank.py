import networkx
import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support import BANK_ROWS as ROWS

from somnotorch import features
from somnotorch.features import dwt
from somnotorch.features.sleeptight import generic, physiology

RATE = 200
TIME = torch.arange(4000, dtype=torch.float64) / RATE
RNG = np.random.default_rng(0)


def tone(frequency, phase=0.0):
    return torch.cos(2 * torch.pi * frequency * TIME + phase)


def marks(ones, troughs=()):
    row = torch.zeros_like(TIME)
    row[np.round(np.asarray(ones) * RATE).astype(int)] = 1
    row[np.round(np.asarray(troughs) * RATE).astype(int)] = -1
    return row


@given(st.integers(0, 999))
def test_moments_box_pierce_and_entropies(seed):
    x = np.random.default_rng(seed).gamma(2, size=300)
    own = generic.describe(torch.from_numpy(x)) | generic.entropies(torch.from_numpy(x))
    lags = signal.correlate(x - x.mean(), x - x.mean())[299:310]
    p = x / x.sum()
    expected = {"variance": x.var(), "skewness": stats.skew(x), "kurtosis": stats.kurtosis(x)}
    expected |= {
        "Box-Pierce": 300 * ((lags[1:] / lags[0]) ** 2).sum(),
        "Shannon entropy": stats.entropy(x),
    }
    expected |= {"Renyi entropy": -np.log(p @ p), "Tsallis entropy": 1 - p @ p}
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected)


def test_hurst_of_white_noise_and_of_its_sum():
    white = torch.from_numpy(RNG.normal(size=(200, 4000)))
    assert generic.hurst(white).mean() == pytest.approx(0.52, abs=0.04)
    assert generic.hurst(white.cumsum(1)).mean() == pytest.approx(1, abs=0.04)


def test_spectral_and_time_features_of_tones():
    own = generic.fourier_family(2 * tone(10) + tone(40), RATE)
    expected = {
        "spectral centroid": 16,
        "spectral spread": 12,
        "alpha power": 2,
        "gamma share": 0.2,
    }
    expected |= {"spectral roll-off 50%": 10, "spectral roll-off 95%": 40, "peak frequency": 10}
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, rel=0.01)
    own = generic.time_family(tone(5, 0.1), RATE)
    expected = {
        "mean crossings a second": 10,
        "Hjorth mobility": 2 * np.pi * 5 / RATE,
        "Hjorth complexity": 1,
    }
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, rel=0.01)
    assert generic.change_family(tone(10), RATE)["spectral flux max"] < 1e-3
    assert (
        generic.change_family(torch.where(TIME < 10, tone(10), tone(25)), RATE)["spectral flux max"]
        > 0.7
    )


def test_wavelet_features_against_pywavelets():
    x = RNG.normal(size=4000)
    own, bands = (
        generic.wavelet_family(torch.from_numpy(x), RATE),
        pywt.wavedec(x, "db4", level=8),
    )
    assert own["D3 variance"] == pytest.approx(bands[-3].var())
    assert own["A8 kurtosis"] == pytest.approx(stats.kurtosis(bands[0]))


@given(st.integers(0, 999), st.integers(6, 30))
@pytest.mark.filterwarnings("ignore:An input array is constant")
def test_visibility_graph_against_networkx(seed, count):
    y = np.random.default_rng(seed).normal(size=32)
    graph = networkx.visibility_graph(y[:count])
    own = generic.graph_measures(torch.from_numpy(y), torch.arange(32) < count)
    degrees = [degree for _, degree in graph.degree]
    expected = {"mean degree": np.mean(degrees), "degree deviation": np.std(degrees)}
    expected |= {"clustering": networkx.average_clustering(graph)}
    correlation = networkx.degree_pearson_correlation_coefficient(graph)
    expected |= {"assortativity": np.nan_to_num(correlation)}  # undefined if all degrees are equal
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, abs=1e-9)


def test_heart_rate_variability_and_beat_shape():
    intervals = np.array([0.8, 0.9, 0.88, 1.0] * 5)
    beats = 1 + np.r_[0, intervals.cumsum()]
    own = physiology.heart_rhythm_family(marks(beats), RATE)
    expected = {"beats": 21, "RR mean": 0.895, "RR deviation": intervals.std(), "pNN50": 14 / 19}
    expected["RR RMSSD"] = np.sqrt((np.diff(intervals) ** 2).mean())
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected)
    assert own["RR HF power"] > 5 * own["RR LF power"]
    lag = TIME[:, None] - torch.from_numpy(beats)
    ecg = (
        900 * torch.exp(-((lag / 0.015) ** 2)) + 200 * torch.exp(-(((lag - 0.3) / 0.05) ** 2))
    ).sum(1)
    own = physiology.heart_shape_family(ecg + 40, marks(beats), RATE)
    expected = {
        "QRS height mean": 900,
        "T height mean": 200,
        "RT interval mean": 0.3,
        "beat likeness mean": 1,
    }
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, rel=0.01)


def test_breaths_and_their_interaction_with_the_heart():
    own = physiology.breath_family(3 * tone(0.25), marks([0, 4, 8, 12, 16], [2, 6, 10, 14]), RATE)
    expected = {
        "breaths": 5,
        "breath length mean": 4,
        "breath depth mean": 6,
        "rise share mean": 0.5,
    }
    expected |= {"breath length variation": 0, "breath-by-breath correlation min": 1}
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected, abs=1e-6)
    beats = [0.2]
    while beats[-1] < 18.5:  # the heart speeds up at the top of each breath
        beats.append(beats[-1] + 0.8 - 0.1 * np.cos(np.pi / 2 * (beats[-1] + 0.8)))
    own = physiology.interaction_family(tone(0.25), marks(beats), RATE)
    assert own["CRI correlation with RR"] > 0.95
    graph = networkx.visibility_graph(tone(0.25)[marks(beats) > 0].tolist())
    assert own["CRI visibility clustering"] == pytest.approx(networkx.average_clustering(graph))


def test_asymmetry_phase_and_desaturation():
    assert physiology.asymmetry_family(2 * tone(10), tone(10), RATE)[
        "alpha asymmetry"
    ] == pytest.approx(0.6)
    own = physiology.phase_family(tone(0.25, 2.5), 3 * tone(0.25), RATE)
    expected = {"phase": 2.5, "phase locking": 1, "paradoxical share": 1, "amplitude share": 0.25}
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected)
    own = physiology.desaturation_family(
        torch.tensor([95.0, 96, 92, 89, 94]).repeat_interleave(800), RATE
    )
    expected = {
        "deepest fall": 7,
        "largest recovery": 5,
        "desaturations": 1,
        "share under 90%": 0.2,
        "fall area": 52,
    }
    assert {name: float(own[name]) for name in expected} == pytest.approx(expected)


def bank(rows=ROWS):
    module = features.FeatureBank()
    module.bind(list(rows), list(rows.values()), RATE)
    return module


def test_every_family_is_defined_without_beats_or_breaths():
    for unit in bank().units:
        values = unit.family(*torch.zeros(len(unit.rows), 1, 1, 4000), RATE)
        assert [name for name, value in values.items() if not value.isfinite().all()] == []


def test_the_bank_adapts_to_its_channels_and_computes_only_what_is_asked():
    whole, windows = bank(), torch.from_numpy(RNG.normal(size=(2, len(ROWS), 4000))).float()
    windows[:, -3:] = marks([1, 2.1, 3, 7], [1.5, 2.5, 5])
    assert len(set(whole.names)) == len(whole.names)
    assert not any("asymmetry" in name or "RR" in name for name in bank({"C3-M2": "eeg"}).names)
    columns = [
        whole.names.index(n)
        for n in ("C3-M2 & C4-M1: beta asymmetry", "CHEST: breath depth mean", "C4-M1: D2 Hurst")
    ]
    part = bank()
    assert part.restrict(columns) == {"C3-M2", "C4-M1", "CHEST", "CHEST marks"}
    assert len(part.units) == 3
    torch.testing.assert_close(part(windows)[:, columns], whole(windows)[:, columns])


def rough_rows(seed, length):
    """Noise, a walk, a constant with an offset, and an oximeter's steps."""
    noise = torch.randn(2, length, generator=torch.Generator().manual_seed(seed))
    steps = (95 + noise[1].cumsum(0) / 30).round() + 0.0004
    return torch.stack([30 * noise[0], noise[1].cumsum(0), torch.full((length,), 94.9996), steps])


@given(st.integers(0, 999), st.sampled_from([22, 257, 4000]))
def test_the_kernels_equal_plain_torch(seed, length):
    """An input that asks for a gradient takes the path of a GPU."""
    x = rough_rows(seed, length)
    valid = torch.arange(min(length, 150)) < torch.tensor([[150], [70], [9], [seed % 3]])
    families = (
        lambda x: generic.time_family(x, 200),
        lambda x: generic.graph_measures(x[:, :150], valid),
        lambda x: dict(enumerate(dwt.wavedec(x, "db4", 3))),
    )
    for family in families:
        torch.testing.assert_close(
            family(x), family(x.clone().requires_grad_()), rtol=1e-4, atol=1e-4
        )
