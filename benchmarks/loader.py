"""The training loader's rate from the cache, for a small and a large cohort.

``python benchmarks/loader.py``. In the large one nearly every window of a batch comes from another
night. The peer reads the same windows from one memory-mapped ``.npy`` file for each night, with a
plain torch ``Dataset``, and checks nothing. All files are in the system's cache.
"""

import os
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import pipeline

import somnotorch
from somnotorch.data.datamodule import LoaderConfig
from somnotorch.data.night import NightWindows
from somnotorch.data.windows import Chunking

BATCH_SIZE, WINDOWS = 256, 60_000
#: Stands in for the images of arousal_distance_cnn. It has their size, and takes no time.
IMAGES = torch.nn.Sequential(torch.nn.AdaptiveAvgPool1d(2500), torch.nn.Unflatten(-1, (50, 50)))


class PlainWindows(torch.utils.data.Dataset):
    def __init__(self, files: list[Path]) -> None:
        self.nights = [np.load(file, mmap_mode="r") for file in files]

    def __len__(self) -> int:
        return len(self.nights) * len(self.nights[0])

    def __getitem__(self, position: int) -> tuple[np.ndarray, int]:
        night, window = divmod(position, len(self.nights[0]))
        return self.nights[night][window].copy(), 0


def rate(loader: torch.utils.data.DataLoader) -> float:
    """Windows per second, after a first epoch, which verifies the cache's checksums."""
    for _ in loader:
        pass
    count, start = 0, time.perf_counter()
    while count < WINDOWS:
        for batch in loader:
            count += len(batch["inputs"] if isinstance(batch, dict) else batch[0])
    return count / (time.perf_counter() - start)


def measure(scratch: Path, count: int) -> tuple[float, float]:
    """One night is computed, and its cache entry is copied `count` times."""
    model = pipeline("arousal_distance_cnn")
    settings = {"channels": model.montage.names, "rate": 200, "windows": model.windows}
    data = somnotorch.SleepDataModule(
        scratch / "nights", features=IMAGES, outputs=["stage"], cache=scratch / "cache", **settings
    )
    night = data.fold["train"][0].night
    entry, nights, files = night.inputs.features, [], []
    for number in range(count):
        (copy := scratch / f"{number}.array").write_bytes(entry.path.read_bytes())
        inputs = replace(night.inputs, features=replace(entry, path=copy))
        nights.append(NightWindows(replace(night, name=f"night{number}", inputs=inputs)))
        np.save(file := scratch / f"{number}.npy", entry.read(slice(None)))
        files.append(file)
    os.sync()
    ours = LoaderConfig(batch_size=BATCH_SIZE).datamodule(data.task, {"train": nights}, Chunking())
    peer = torch.utils.data.DataLoader(PlainWindows(files), BATCH_SIZE, shuffle=True)
    return rate(ours.train_dataloader()), rate(peer)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        somnotorch.simulate(Path(folder, "nights"), nights=3, hours=0.15)
        for cohort_size in (4, 640):
            ours, peer = measure(Path(folder), cohort_size)
            rates = f"{ours:,.0f} windows/s, and {peer:,.0f} from .npy files"
            print(f"{cohort_size} nights: {rates}, a ratio of {ours / peer:.2f}")
