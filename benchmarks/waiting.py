"""The paths that users wait for, each against a peer in the same run.

``python benchmarks/waiting.py [commands|scoring|training]``. ``commands`` also times
the published networks, and so needs their weights.
"""

import functools
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from common import Rows, chosen, measured, seconds, show

import somnotorch

SCRATCH = tempfile.TemporaryDirectory()
_REPEATS = 8
NETWORKS = "somnonet,arousal_unet,drcnn"
YASA_SCRIPT = """
import sys, mne, yasa
labels = ["EEG C4-A1", "EOG LOC-A2", "EMG chin"]
for path in sys.argv[1:]:
    raw = mne.io.read_raw_edf(path, include=labels, preload=True, verbose="error")
    yasa.SleepStaging(raw, eeg_name=labels[0], eog_name=labels[1], emg_name=labels[2]).predict()
"""


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of a somnotorch command."""
    return measured("-m", "somnotorch", *arguments)


@functools.cache
def nights(count: int, hours: float) -> Path:
    folder = Path(SCRATCH.name, f"{count}")
    command("simulate", folder, "--nights", count, "--hours", hours, "--format", "edf")
    return folder


def night() -> Path:
    return next(nights(1, 8).glob("*.edf"))


@functools.cache
def checkpoint(members: int) -> Path:
    """Briefly trained, because the attributions and the report take their time by the events."""
    run = Path(SCRATCH.name, f"run{members}")
    data = ["data=folder", f"data.root={nights(6, 0.5)}", f"cache={SCRATCH.name}/cache"]
    recipe = ["experiment=night_net", "trainer.max_epochs=4", f"ensemble={members}"]
    command("train", *recipe, *data, f"output={run}")
    return run / "best.ckpt"


def predict(model: object, source: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return command("predict", model, source, "--out", out)


def commands() -> Rows:
    """Whole processes, in turns, so that a busy moment of the machine hits both."""
    ours, networks, peer = [], [], []
    for _ in range(3):
        ours.append(predict(checkpoint(3), night()))
        networks.append(predict(NETWORKS, night()))
        peer.append(measured("-W", "ignore", "-c", YASA_SCRIPT, night()))
    (time, memory), (peer_time, _) = min(ours), min(peer)
    yield f"predict with three night_nets, in {memory:.0f} MB / YASA", time, peer_time, 1.2
    time, memory = min(networks)
    yield f"predict {NETWORKS}, in {memory:.0f} MB / YASA", time, peer_time, 0.75
    time, memory = predict("psg", night())
    yield f"predict psg, in {memory:.0f} MB / YASA", time, peer_time, None

    (folder := Path(SCRATCH.name, "folder")).mkdir()
    for number in range(8):
        shutil.copy(night(), folder / f"night{number}.edf")
    peer_time, _ = measured("-W", "ignore", "-c", YASA_SCRIPT, *folder.iterdir())
    for options in ([], ["--jobs", 1]):
        time, overall, scoring = predict_folder(folder, *options)
        title = " ".join(map(str, ["a folder of 8", *options]))
        busy = f"{overall:.1f} cores busy, {scoring:.1f} once started"
        yield f"{title} ({busy}) / YASA", time, peer_time, None


def predict_folder(folder: Path, *options: object) -> tuple[float, float, float]:
    """The seconds, and the cores that were busy: over the whole command, and after its start."""
    model, times = checkpoint(3), []
    with tempfile.TemporaryDirectory() as out:
        for _ in range(2):  # the second time all is done, so it only starts
            before = sum(os.times()[2:4])
            time, _ = command("predict", model, folder, "--out", out, *options)
            times.append((time, sum(os.times()[2:4]) - before))
    (time, work), (start_time, start_work) = times
    return time, work / time, (work - start_work) / (time - start_time)


def scoring() -> Rows:
    """Within a process that has imported and compiled everything.

    Each is repeated without a pause. In turns with us, YASA would lose over a second on a virtual
    machine, which takes back the memory that it has freed.
    """
    with mock.patch.object(sys, "argv", ["", str(night())]):
        peer = seconds(lambda: exec(YASA_SCRIPT, {}), _REPEATS)
    models = {
        "one night_net, 13 channels": (somnotorch.load(checkpoint(1)), 2.5),
        "three night_nets, 13 channels": (somnotorch.load(checkpoint(3)), None),
        "apnea, from SpO2 and an ECG at 200 Hz": (somnotorch.load("apnea"), None),
        "apnea, from SpO2 at 200 Hz": (somnotorch.load("apnea", channels=["SaO2"]), None),
    }
    for title, (model, aim) in models.items():
        ours = seconds(lambda model=model: model.predict(night()).events, _REPEATS)
        yield f"{title}, from file to events / YASA", ours, peer, aim


def training() -> Rows:
    # braindecode imports torchaudio, whose CUDA build does not load beside a CPU build of torch.
    # U-Sleep does not use it.
    for name in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        sys.modules[name] = mock.MagicMock()
    import torch
    from braindecode.models import USleep

    ours = somnotorch.load(checkpoint(1))
    network = ours.models[0].train()
    chunks = torch.randn(2, 600, sum(ours.pipeline.rows_per_channel)).mT
    batch = {"inputs": chunks, "labels": dict.fromkeys(ours.outputs, torch.zeros(2, 600).long())}
    peer = USleep(n_chans=13, sfreq=128, n_outputs=5, n_times=30 * 128)
    epochs, stages = torch.randn(2, 20, 13, 30 * 128), torch.zeros(2, 20).long()

    def step_seconds(module: torch.nn.Module, loss: object) -> float:
        optimizer = torch.optim.Adam(module.parameters())

        def step() -> None:
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()

        return seconds(step, 10)

    yield (
        "a training step of night_net on 20 minutes / braindecode's U-Sleep",
        step_seconds(network, lambda: network.batch_loss(batch)),
        step_seconds(peer, lambda: torch.nn.functional.cross_entropy(peer(epochs), stages)),
        1,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with SCRATCH:
        show(chosen([commands, scoring, training]))
