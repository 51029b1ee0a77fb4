"""What the tests share: running commands, and making small files."""

import copy
import functools
import json
import os
from pathlib import Path

import numpy as np

from somnotorch.cli import main
from somnotorch.config.build import build_task
from somnotorch.config.compose import compose
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings

ROOT = Path(__file__).parents[1]
REAL = Path(os.environ.get("SOMNOTORCH_REAL_DATA", ROOT.parent / "shared" / "data"))
QUICK = [
    "ensemble=1",
    "trainer.max_epochs=2",
    "loader.least_batches=0",
    "trainer.check_val_every_n_epoch=1",
    "trainer.enable_progress_bar=false",
]
BANK_ROWS = dict.fromkeys(["C3-M2", "C4-M1"], "eeg") | dict.fromkeys(["ABD", "CHEST"], "effort")
BANK_ROWS |= {"SaO2": "spo2", "ECG": "ecg"}
BANK_ROWS |= dict.fromkeys(["ABD marks", "CHEST marks", "ECG marks"], "marks")


_composed = functools.cache(compose)


def composed(experiment, *overrides):
    config = copy.deepcopy(_composed("config", (f"experiment={experiment}", *overrides)))
    return config | {"overrides": {}, "command": ""}


def method(experiment, *overrides):
    return Method.from_config(composed(experiment, *overrides))


def task(experiment, *overrides, **options):
    return build_task(method(experiment, *overrides), MontageSettings(), **options)


def pipeline(experiment, *overrides):
    return task(experiment, *overrides).pipeline


def run(*arguments):
    return main([str(argument) for argument in arguments])


def train(experiment, root, output, *overrides, data="challenge2018"):
    arguments = [
        f"experiment={experiment}",
        f"data={data}",
        f"data.root={root}",
        f"output={output}",
    ]
    assert run("train", *arguments, *QUICK, *overrides) == 0
    return metrics(output)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def failure(capsys, *arguments):
    """The message of a command that must fail."""
    capsys.readouterr()
    assert run(*arguments) == 1
    said = capsys.readouterr().err
    assert "Traceback" not in said
    return said[said.index("error: ") :]


def signal(label, digits, per_record, unit="uV", ranges=(-32768, 32767, -32768, 32767)):
    return {
        "label": label,
        "data": np.asarray(digits, "<i2").tobytes(),
        "size": per_record,
        "unit": unit,
        "ranges": ranges,
    }


def annotation_signal(records, size=60):
    data = b"".join(record.ljust(2 * size, b"\0") for record in records)
    return signal("EDF Annotations", [], size, "") | {"data": data}


def write_edf(
    path, signals, *, seconds=1, count=None, kind="", start="22.30.00", patient="X", date="01.01.85"
):
    """Write an EDF file byte by byte, so that it can have any flaw."""
    records = len(signals[0]["data"]) // (2 * signals[0]["size"])
    fields = [
        ("0", 8),
        (patient, 80),
        ("X", 80),
        (date, 8),
        (start, 8),
        (256 * (len(signals) + 1), 8),
    ]
    fields += [
        (kind, 44),
        (records if count is None else count, 8),
        (seconds, 8),
        (len(signals), 4),
    ]
    fields += [(s["label"], 16) for s in signals] + [("", 80)] * len(signals)
    fields += [(s["unit"], 8) for s in signals] + [
        (s["ranges"][k], 8) for k in range(4) for s in signals
    ]
    fields += (
        [("", 80)] * len(signals) + [(s["size"], 8) for s in signals] + [("", 32)] * len(signals)
    )
    head = b"".join(str(value).encode("latin-1").ljust(size) for value, size in fields)
    body = b"".join(
        s["data"][2 * s["size"] * r :][: 2 * s["size"]] for r in range(records) for s in signals
    )
    path.write_bytes(head + body)
    return path


def noise(count, seed=0, scale=30):
    return np.random.default_rng(seed).normal(0, scale, count).round()


def oximetry_night(
    path, seed, *, seconds=3600, an_hour=30, step=None, channels=("SpO2", "Pulse"), rate=1
):
    """Apneas of 25 s, each followed by a surge of the pulse and a fall of SpO2; and their table.

    With `step`, the table has only the steps in which they end.
    """
    import edfio

    rng, time = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    slots = np.arange(60, seconds - 50, 60)
    ends = np.sort(rng.choice(slots, min(len(slots), an_hour * seconds // 3600), replace=False))
    ends = ends + rng.integers(-8, 8, len(ends))

    def bumps(lag, width):
        return sum((np.exp(-(((time - end - lag) / width) ** 2)) for end in ends), 0 * time)

    drift = np.sin(time / 300 + seed)
    values = {
        "SpO2": (96.3 + 0.6 * drift - 7 * bumps(12, 11)).round(),
        "Pulse": 62 + 2 * drift + np.sin(1.5 * time) + 14 * bumps(5, 6) - 5 * bumps(-10, 8),
    }
    ranges = {"SpO2": ("%", (0, 127)), "Pulse": ("bpm", (0, 255))}
    signals = [
        edfio.EdfSignal(
            values[name],
            rate,
            label=name,
            physical_dimension=ranges[name][0],
            physical_range=ranges[name][1],
        )
        for name in channels
    ]
    path.parent.mkdir(exist_ok=True)
    edfio.Edf(signals).write(path)
    rows = [
        f"{(end - 1) // step * step}\t{step}\tapnea\n" if step else f"{end - 25}\t25\tapnea\n"
        for end in ends
    ]
    path.with_name(f"{path.stem}_events.tsv").write_text(
        "onset\tduration\ttrial_type\n" + "".join(rows)
    )
    return path
