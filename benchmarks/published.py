"""The published networks: their speed and memory, and DRCNN on the Challenge's excerpts.

``python benchmarks/published.py`` times a simulated night of 8 hours. With the folder of the
one-minute excerpts as its argument, it scores their test split instead. Both need the weights.
"""

import io
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import plain_drcnn
import plain_somnonet
import torch
from common import Rows, measured, seconds, show
from sklearn.metrics import average_precision_score, roc_auc_score

import somnotorch
from somnotorch.inference.pretrained import weights

SCRATCH = tempfile.TemporaryDirectory()
NIGHT = Path(SCRATCH.name, "training", "sim00-0001", "sim00-0001.hea")


def drcnn() -> Rows:
    model = somnotorch.load("drcnn", device="cpu")
    members = [
        torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)
        for contents in weights.contents_of("drcnn")
    ]

    def plain() -> None:
        signals = [channel.read() for channel in model.signals(somnotorch.read_recording(NIGHT))]
        x = torch.tensor(plain_drcnn.prepare(np.nan_to_num(signals)), dtype=torch.float32)
        for member in members:
            plain_drcnn.probabilities(member, x[None])

    ours = seconds(lambda: model.predict(NIGHT).events, 2)
    yield "drcnn, from file to events / the straightforward network", ours, seconds(plain, 1), 4


def arousal_unet() -> Rows:
    from psgscoring import arousal_unet as peer

    model = somnotorch.load("arousal_unet", device="cpu")

    def psgscoring() -> None:
        channels = model.signals(somnotorch.read_recording(NIGHT))
        inputs = peer.prepare_input(*(x for one in channels for x in (one.read(), one.rate)))
        peer.predict(inputs, threads=torch.get_num_threads(), weight="unet_v2")

    ours = seconds(lambda: model.predict(NIGHT).events)
    yield "arousal_unet, from file to events / psgscoring", ours, seconds(psgscoring), 3


def somnonet() -> Rows:
    model = somnotorch.load("somnonet", device="cpu")
    [contents] = weights.contents_of("somnonet")
    stored = torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)

    def plain() -> None:
        [eeg] = model.signals(somnotorch.read_recording(NIGHT))
        pieces = plain_somnonet.prepare(eeg.read(), round(eeg.rate))
        plain_somnonet.probabilities(stored, pieces.float())

    ours = seconds(lambda: model.predict(NIGHT).hypnogram)
    yield "somnonet, from file to stages / the straightforward network", ours, seconds(plain), 3


def excerpts(folder: str) -> None:
    """Each excerpt is repeated three times, and the middle one is scored by its mean."""
    model, labels, scores, plain = somnotorch.load("drcnn"), [], [], []
    for record in somnotorch.find_records("challenge2018", folder):
        if record.split != "test":
            continue
        recording, scoring = record.open()
        rows = np.array([channel.read() for channel in recording.channels])
        names = [channel.label for channel in recording.channels]
        repeated = somnotorch.Recording.from_array(
            np.tile(rows, 3), rate=200, unit="uV", labels=names
        )
        probability = np.nan_to_num(model.predict(repeated).probability("arousal"))
        scores.append(np.split(probability, 3)[1].mean())
        labels.append(bool(scoring.target.spans(1)))
        amplitudes = recording.signal("ABD").reshape(12, -1).std(axis=1)
        plain.append(amplitudes.std() / (amplitudes.mean() + 1e-9))
    print(f"{len(labels)} test excerpts, of which {np.mean(labels):.1%} are positive")
    for name, values in (("drcnn", scores), ("how much the belt's amplitude varies", plain)):
        areas = roc_auc_score(labels, values), average_precision_score(labels, values)
        print("{}: AUROC {:.3f}, AUPRC {:.3f}".format(name, *areas))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        excerpts(sys.argv[1])
        sys.exit()
    # First, while this process is small: on Linux a child starts with its parent's peak.
    measured("-m", "somnotorch", "simulate", SCRATCH.name, "--nights", 1, "--hours", 8)
    for name in ("drcnn", "arousal_unet", "somnonet"):
        command = ["-m", "somnotorch", "predict", name, NIGHT, "--out", Path(SCRATCH.name, name)]
        print("somnotorch predict {}: {:.1f} s, {:.0f} MB".format(name, *measured(*command)))
    show([drcnn, arousal_unet, somnonet])
