"""How many nights of another hospital a model needs.

``python benchmarks/fine_tuning.py APNEA_ECG HUGCDN``. A network learns to find apneas in the heart
rate of Apnea-ECG. It is then adapted to some nights of HuGCDN, a third of which validate, and
tested on 18 other nights. Each row is the mean of three draws of the nights.
"""

import logging
import sys
import tempfile
import warnings
from dataclasses import replace

import numpy as np

import somnotorch

RECIPE = ["channels=[heart_rate]", "subsets=[]", "desaturations=false"]
QUIET = ["logger=none", "trainer.enable_progress_bar=false"]
TEST_NIGHTS, COUNTS, DRAWS = 18, (3, 6, 12, 36), 3


def nights_of(records: list[somnotorch.Record], count: int, draw: int) -> list[somnotorch.Record]:
    """The test nights, and `count` others of which every second is a patient's."""
    order = np.random.default_rng(0).permutation(len(records))
    test = [records[k] for k in order[:TEST_NIGHTS]]
    rest = [records[k] for k in np.random.default_rng(draw).permutation(order[TEST_NIGHTS:])]
    healthy = [record for record in rest if record.name.upper().startswith("C")]
    patients = [record for record in rest if record not in healthy]
    places = {r.name: k for group in (patients, healthy) for k, r in enumerate(group)}
    chosen = sorted([*patients, *healthy], key=lambda record: places[record.name])[:count]
    roles = ["val" if k % 3 == 2 else "train" for k in range(count)]
    own = [replace(record, split=role) for record, role in zip(chosen, roles, strict=True)]
    return own + [replace(record, split="test") for record in test]


def main(apnea_ecg: str, hugcdn: str, scratch: str) -> None:
    source = ["data=apnea_ecg", f"data.root={apnea_ecg}", "split=subject", f"output={scratch}/0"]
    parent = somnotorch.train("apnea", *RECIPE, *QUIET, *source).checkpoint
    ways = {
        "recalibrated": [f"init={parent}", "trainer.max_epochs=0"],
        "fine-tuned": [f"init={parent}", "model.optimizer.lr=0.0005", "trainer.max_epochs=6"],
        "from scratch": RECIPE,
    }
    records = somnotorch.find_records("hugcdn", hugcdn)
    for count in COUNTS:
        for way, settings in ways.items():
            results = []
            for draw in range(DRAWS):
                output = f"output={scratch}/{way}{count}_{draw}"
                nights = nights_of(records, count, draw)
                results.append(somnotorch.train("apnea", *settings, *QUIET, output, records=nights))
            prefixes = {way: "test"} | (
                {"unchanged": "parent/test"} if way == "recalibrated" else {}
            )
            for name, prefix in prefixes.items():
                keys = [f"{prefix}/auroc", f"{prefix}/index_error"]
                auroc, error = np.mean([[run.metrics[k] for k in keys] for run in results], axis=0)
                print(
                    f"{count:3} nights, {name:13} AUROC {auroc:.3f}, {error:.1f} events/h",
                    flush=True,
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("somnotorch").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], sys.argv[2], folder)
