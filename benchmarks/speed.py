"""The kernels, each against a peer in the same run: ``python benchmarks/speed.py [NAME...]``."""

import warnings

import numpy as np
import padasip
import pywt
import torch
from common import Rows, chosen, night, pipeline, seconds, show

from somnotorch import features
from somnotorch.features import diffusion, synchrosqueezing
from somnotorch.features.diffusion import Points

CPU = torch.device("cpu")


def windows(name: str, length: int, hop: int) -> torch.Tensor:
    return torch.from_numpy(night().signal(name)).float().nan_to_num(95).unfold(0, length, hop)


def distance() -> Rows:
    block = (torch.arange(1, 5964) * 50 - 1) // 5963
    pooling = torch.nn.functional.one_hot(block).float()
    pooling /= pooling.sum(0)

    def distances(x: torch.Tensor) -> torch.Tensor:
        states = torch.stack([x[:-37], x[37:]], dim=1) - x.mean()
        return torch.cdist(states, states)

    def plain(x: torch.Tensor) -> torch.Tensor:
        matrix = distances(x)
        kept = matrix * (matrix > x.std(correction=0))
        return torch.nn.functional.adaptive_avg_pool2d(kept[None], 50)

    def tuned(x: torch.Tensor) -> torch.Tensor:
        """The threshold is taken in place, and the pooling is a matrix product."""
        return pooling.T @ torch.threshold_(distances(x), float(x.std(correction=0)), 0) @ pooling

    cases = {name: windows(name, 6000, 1000)[::20] for name in ("C3-M2", "ABD", "SaO2")}
    cases["white noise"] = torch.randn(288, 6000)
    for name, x in cases.items():
        ours = seconds(lambda x=x: features.epsilon_distance(x)) / len(x)
        for peer in (plain, tuned):
            theirs = seconds(lambda x=x, peer=peer: peer(x[0]))
            yield (
                f"ε-distance of {name} / {peer.__name__} cdist, threshold, pooling",
                ours,
                theirs,
                150,
            )
    # With m = 2 a pair takes two subtractions, a product, a multiply-add, a reciprocal root, a
    # comparison and another multiply-add. A matrix product shows how many such the cores can do.
    a = torch.randn(2048, 2048)
    bound = 7 * 5963**2 / 2 * seconds(lambda: a @ a, 5) / 2048**3
    yield "ε-distance of white noise / its operations at a matrix product's pace", ours, bound, None


def dwt() -> Rows:
    x = torch.stack([windows(channel.label, 2500, 2500) for channel in night().channels], dim=1)

    def peer() -> np.ndarray:
        coarse, *details = pywt.wavedec(x.numpy(), "db6", level=7)
        bands = details[::-1][1:]
        means = [np.abs(band).mean(-1) for band in (*bands, coarse)]
        return np.array(
            [
                [means[k], (c * c).mean(-1), c.std(-1), means[k] / means[k + 1]]
                for k, c in enumerate(bands)
            ]
        )

    yield (
        "DWT statistics of a night / PyWavelets",
        seconds(lambda: features.dwt_statistics(x)),
        seconds(peer, 2),
        2,
    )


def selfsimilarity() -> Rows:
    x = torch.randn(10_000, 4, 480).cumsum(-1)  # slpdb has about this many windows
    weights, wavelet = np.array([-0.3, -0.1, 0.1, 0.3]), pywt.Wavelet("sym3")

    def peer(window: np.ndarray) -> tuple[np.ndarray, ...]:
        details = []
        for _ in range(4):
            window, detail = (c[:, 2 : window.shape[1] // 2] for c in pywt.dwt(window, wavelet))
            details.append(detail)
        scale, n = np.sqrt((details[0] ** 2).mean(1, keepdims=True)), details[-1].shape[1]
        spectra, logs = [], []
        for d in (detail / scale for detail in details):
            spectra.append(d @ d.T / d.shape[1])
            blocks = d[:, : d.shape[1] // n * n].reshape(4, -1, n).transpose(1, 0, 2)
            logs.append(np.log2(np.linalg.eigvalsh(blocks @ blocks.mT / n)).mean(0))
        return np.tensordot(
            weights, np.log2(np.abs(spectra)), 1
        ) / 2 - 0.5, weights @ logs / 2 - 0.5

    theirs = seconds(lambda: [peer(window) for window in x.double().numpy()], 1)
    yield (
        "self-similarity of a cohort / PyWavelets loop",
        seconds(lambda: features.selfsimilarity(x)),
        theirs,
        5,
    )


def breathing() -> Rows:
    import ssqueezepy

    x = night().signal("ABD", rate=4).astype(np.float32)
    window = np.exp(-0.5 * (np.arange(-128, 128) / 4 / synchrosqueezing.SIGMA) ** 2)

    def peer(signal: np.ndarray) -> np.ndarray:
        squeezed, _, frequencies, _ = ssqueezepy.ssq_stft(
            signal, window, n_fft=256, hop_len=1, fs=4
        )
        band = (frequencies >= synchrosqueezing.SLOWEST) & (frequencies <= synchrosqueezing.FASTEST)
        return ssqueezepy.extract_ridges(squeezed[band], frequencies[band], transform="stft")

    ours = seconds(lambda: features.breathing(torch.from_numpy(x), 4))
    yield "synchrosqueezing and ridge of a night / ssqueezepy", ours, seconds(lambda: peer(x), 2), 5


def eigenvectors() -> Rows:
    observe = pipeline("sleep_index_eeg")
    inputs, paths = observe.open(night(), CPU)[0], observe.layout.kinds.count("observation")
    rows = torch.from_numpy(inputs.read(np.arange(len(inputs.grid)))).flatten(1)
    points = Points(rows[:, :paths], rows[:, paths:].unflatten(1, (-1, paths)))
    graphs = {
        name: diffusion.build_graph(points, scale=30, neighbours=k).affinity
        for name, k in (("complete", None), ("50-neighbour", 50))
    }
    root = graphs["complete"].sum(1).rsqrt()
    theirs = seconds(lambda: torch.linalg.eigh(root[:, None] * graphs["complete"] * root), 1)
    for name, graph in graphs.items():
        ours = seconds(lambda graph=graph: diffusion.laplacian_eigenvectors(graph, 20), 2)
        yield f"20 eigenvectors of {len(rows)} epochs, {name} graph / eigh", ours, theirs, 20


def rls() -> Rows:
    signals = np.stack([channel.read(0, 12_000) for channel in night().channels])
    eeg, reference = signals[:6], signals[[12, 6]]
    lagged = np.column_stack([np.pad(row, (k, 0))[:12_000] for row in reference for k in range(8)])
    theirs = seconds(
        lambda: [padasip.filters.FilterRLS(16, mu=0.999, w="zeros").run(d, lagged) for d in eeg], 2
    )
    ours = seconds(
        lambda: features.rls_cancel(torch.from_numpy(eeg), torch.from_numpy(reference)), 5
    )
    yield "RLS of six EEG channels, a minute / padasip", ours, theirs, 100


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    show(chosen([distance, dwt, selfsimilarity, breathing, eigenvectors, rls]))
