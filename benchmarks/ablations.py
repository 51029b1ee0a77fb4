"""The ablation tables: ``python benchmarks/ablations.py TABLE MINUTES [ROW...]``.

The test subjects are never opened. A table either cross-validates over the other subjects, or
trains on the training subjects and tests on the validation subjects.
"""

import logging
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import somnotorch

SEVEN = "channels=[O2-M1,E1-M2,Chin1-Chin2,ABD,CHEST,AIRFLOW,ECG]"
FOLDS = "split=kfold split.folds=4 split.val=0 patience=null"
HELD_OUT = "split=manifest"

#: Each table's experiment and settings, and the overrides of its rows.
TABLES = {
    "night_net": (
        f"night_net {HELD_OUT} ensemble=1 trainer.max_epochs=4",
        [
            "seed=0",
            "seed=1",
            "model.network.coarse_from=null",
            "model.network.spans=[1]",
            "model.augment=null",
        ],
    ),
    "dwt_mlp": (
        f"arousal_dwt_mlp {SEVEN} {FOLDS} trainer.max_epochs=15",
        [
            "seed=0",
            "features.log=false",
            "+steps.scale={_target_:somnotorch.steps.RobustScale,clip:1000} features.floor=0.01",
            "smoothing=60",
            "+steps.around._target_=somnotorch.steps.Surroundings",
        ],
    ),
    "distance_cnn": (
        f"arousal_distance_cnn channels=[O2-M1,ABD,AIRFLOW] {FOLDS} split.folds=2 "
        "trainer.max_epochs=5",
        ["seed=0", "smoothing=60"],
    ),
}


def main(table: str, root: str, *rows: str) -> None:
    settings, all_rows = TABLES[table]
    records = [r for r in somnotorch.find_records("challenge2018", root) if r.split != "test"]
    records = [replace(r, split="test" if r.split == "val" else "train") for r in records]
    print("| Change | AUROC | AUPRC | Kappa |\n|---|---|---|---|")
    for row in rows or all_rows:
        with tempfile.TemporaryDirectory() as scratch:
            overrides = [*settings.split(), *row.split(), "data=challenge2018", "logger=none"]
            run = somnotorch.train(*overrides, f"output={Path(scratch, 'run')}", records=records)
        values = [run.metrics.get(f"test/{name}") for name in ("auroc", "auprc", "kappa")]
        cells = ["" if value is None else f"{value:.3f}" for value in values]
        print(f"| `{row}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in TABLES:
        raise SystemExit(f"usage: ablations.py {'|'.join(TABLES)} MINUTES [ROW...]")
    warnings.simplefilter("ignore", somnotorch.InputWarning)
    logging.disable(logging.INFO)
    main(*sys.argv[1:])
