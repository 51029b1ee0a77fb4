"""Made-up nights with two states that any method can tell apart."""

import warnings

import numpy as np
from scipy.signal import lfilter
from support import QUICK, signal, write_edf

import somnotorch

RATE = 100


def draw_signals(states, seconds, seed):
    """Each state lasts `seconds`. State 0 is white noise, and state 1 drifts and swings."""
    rng, on = np.random.default_rng(seed), np.repeat(states, seconds * RATE)
    time = np.arange(len(on)) / RATE
    white, drift = rng.normal(0, 10, (2, len(on)))
    drift = lfilter([1], [1, -0.998], drift) / 3 + 40 * np.sin(2 * np.pi * 0.2 * time)
    saturation = 96 + rng.normal(0, 0.4, len(on)) - on * (4 + 3 * np.sin(time / 5))
    return {"C3-M2": np.where(on, drift, white), "SaO2": saturation}


def write_night(folder, name, signals, labels, seconds, *, stages=("N2", "N1"), **options):
    """A label of 1 is an arousal, an apnea and the second of `stages`."""
    folder.mkdir(exist_ok=True)
    units = {"C3-M2": "uV", "ABD": "uV", "SaO2": "%"}
    rows = [signal(n, np.round(values), RATE, units[n]) for n, values in signals.items()]
    lines = ["onset\tduration\ttrial_type"]
    for k, label in enumerate(labels):
        texts = [f"Sleep stage {stages[label]}", *["arousal", "apnea"] * int(label)]
        lines += [f"{k * seconds}\t{seconds}\t{text}" for text in texts]
    (scoring := folder / f"{name}_events.tsv").write_text("\n".join(lines) + "\n")
    return somnotorch.Record(write_edf(folder / f"{name}.edf", rows), scoring, **options)


def train(settings, records, output, *overrides, **options):
    """`settings` are an experiment and its overrides, in one string."""
    experiment, *own = settings.split()
    common = ["channels=[C3-M2]", f"rate={RATE}", "logger=none", f"output={output}"]
    overrides = [*QUICK, *common, *own, *overrides]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fitted in one go")  # QUICK is meant for networks
        warnings.filterwarnings("ignore", "stage: no training window")  # two stages are planted
        return somnotorch.train(experiment, *overrides, records=records, **options)
