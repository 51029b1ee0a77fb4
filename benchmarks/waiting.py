"""The paths that users wait for, each against a peer in the same run.

``python benchmarks/waiting.py [NAME...]``. The peer ``first`` is the first release, which is taken
from this repository's history. ``training`` also needs braindecode.
"""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import torch
import yasa
from common import Rows, chosen, seconds, show, untrained

import somnotorch
from somnotorch.simulation.waveforms import CHANNELS

HERE, FIRST_RELEASE = Path(__file__).parent, "bd592e1"
SCRATCH = tempfile.TemporaryDirectory()


@functools.cache
def nights(count: int, hours: float) -> Path:
    somnotorch.simulate(
        folder := Path(SCRATCH.name, f"{count}"), nights=count, hours=hours, layout="edf"
    )
    return folder


def night() -> Path:
    return next(nights(1, 8).glob("*.edf"))


@functools.cache
def yasa_seconds() -> float:
    """To read and stage an EEG, an EOG and the chin."""
    recording = somnotorch.read_recording(night())
    labels = [recording.pick(name)[1].plus for name in ("C4-M1", "E1-M2", "Chin1-Chin2")]

    def stage() -> None:
        raw = mne.io.read_raw_edf(night(), include=labels, preload=True, verbose="error")
        names = dict(zip(("eeg_name", "eog_name", "emg_name"), labels, strict=True))
        yasa.SleepStaging(raw, **names).predict()

    return seconds(stage)


def scoring() -> Rows:
    models = {
        "one night_net, 13 channels": (one := untrained("night_net"), 1),
        "three night_nets, 13 channels": (untrained("night_net", members=3), None),
        "apnea, from SpO2 and an ECG at 200 Hz": (somnotorch.load("apnea", device="cpu"), 10),
        "apnea, from SpO2 at 200 Hz": (
            somnotorch.load("apnea", device="cpu", channels=["SaO2"]),
            10,
        ),
    }
    for title, (model, aim) in models.items():
        ours = seconds(lambda model=model: model.predict(night()).events)
        yield f"{title}, from file to events / YASA", ours, yasa_seconds(), aim
    ours = seconds(lambda: one.predict(night(), explain=True).events, 1)
    yield (
        "one night_net, with the channels that drove each event / YASA",
        ours,
        yasa_seconds(),
        None,
    )


@functools.cache
def first_release() -> Path:
    archive = ["git", "-C", HERE.parent, "archive", FIRST_RELEASE, "src"]
    subprocess.run(["tar", "-xC", SCRATCH.name], input=subprocess.check_output(archive), check=True)
    return Path(SCRATCH.name, "src")


def in_both_releases(*arguments: object) -> np.ndarray:
    """What ``releases.py`` prints: a row a figure, with ours and then the first release's."""
    found = []
    for source in (HERE.parent / "src", first_release()):
        command = [sys.executable, HERE / "releases.py", *arguments]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
        found.append(list(map(float, printed.split())))
    return np.transpose(found)


def sleeptight() -> Rows:
    yield "SleepTight's steps and bank, 8 hours / first", *in_both_releases("bank", night())[0], 5


def training() -> Rows:
    # braindecode imports torchaudio, whose CUDA build does not load beside a CPU build of torch.
    # U-Sleep does not use it.
    for name in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        sys.modules[name] = mock.MagicMock()
    from braindecode.models import USleep

    size, loading, for_gpu, learning = in_both_releases("training", nights(3, 4))
    yield "night_net's cache, MB an hour / first", *size, 4.1
    yield "its loader, a window of 10 minutes / first", *loading, 10
    yield "its loader for a GPU / first", *for_gpu, 10
    yield "loading and training, an hour of signal / first", *learning, 4
    peer = USleep(n_chans=len(CHANNELS), sfreq=128, n_outputs=5, n_times=30 * 128)
    optimizer, x = torch.optim.Adam(peer.parameters()), torch.randn(2, 20, len(CHANNELS), 30 * 128)

    def step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(peer(x), torch.zeros(2, 20).long()).backward()
        optimizer.step()

    yield "the same / braindecode's U-Sleep, without loading", learning[0], 3 * seconds(step, 5), 1


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with SCRATCH:
        show(chosen([scoring, sleeptight, training]))
