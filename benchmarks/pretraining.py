"""The guide to pretraining, run on the Challenge's excerpts with a tenth of their labels.

``python benchmarks/pretraining.py EXCERPTS``. The code and the experiment are the guide's own.
"""

import contextlib
import importlib
import logging
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytorch_lightning as pl

import somnotorch

GUIDE = Path(__file__).parents[1] / "docs" / "guides" / "pretraining.md"
SEEDS = (0, 1, 2)
EPOCHS = 20
PROBE = ["freeze=true", "model.optimizer.lr=0.02"]
FOREST = ["outputs=[stage]", "model=forest", "windows.length=30", "channels=[EEG,EOG]"]


def write_guides_files() -> None:
    for block in re.findall(r"```(?:python|yaml)\n(.*?)```", GUIDE.read_text(), re.DOTALL):
        if named := re.search(r"(?m)^# (\S+\.(?:py|yaml))", block):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block)


def with_a_tenth(records: list[somnotorch.Record], seed: int) -> list[somnotorch.Record]:
    """A tenth of the training excerpts and of those for validation, and all the test excerpts."""
    generator = np.random.default_rng(seed)
    kept = [record for record in records if record.split == "test"]
    for split in ("train", "val"):
        side = [record for record in records if record.split == split]
        kept += [side[k] for k in generator.choice(len(side), len(side) // 10, replace=False)]
    return kept


def main(records: list[somnotorch.Record]) -> None:
    write_guides_files()
    sys.path.insert(0, str(Path.cwd()))
    pretrain = importlib.import_module("halves").pretrain
    kappas: dict[str, list[float]] = {}
    for seed in SEEDS:
        pl.seed_everything(seed, verbose=False)
        pretrain([record for record in records if record.split != "test"], f"{seed}.ckpt", EPOCHS)
        runs = {
            "from scratch": ["pretrained"],
            "pretrained, probed": ["pretrained", f"init={seed}.ckpt", *PROBE],
            "pretrained, fine-tuned": ["pretrained", f"init={seed}.ckpt"],
            "a forest on DWT statistics": ["arousal_dwt_mlp", *FOREST],
        }
        for title, arguments in runs.items():
            quiet = [f"seed={seed}", "logger=none", "trainer.enable_progress_bar=false"]
            labelled = with_a_tenth(records, seed)
            run = somnotorch.train(*arguments, *quiet, records=labelled, config_dir="mine")
            kappas.setdefault(title, []).append(run.metrics["test/kappa"])
    for title, values in kappas.items():
        print(f"{title}: kappa {np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    excerpts = somnotorch.find_records("challenge2018", Path(sys.argv[1]).absolute())
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main(excerpts)
