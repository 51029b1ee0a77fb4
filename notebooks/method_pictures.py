"""Draw the manual's pictures of the methods that have no notebook, from a simulated night."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import somnotorch
from somnotorch.config.build import build_task
from somnotorch.config.compose import compose
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings
from somnotorch.recording.oximetry import find_desaturations

PICTURES = Path(__file__).parents[1] / "docs" / "methods"
BEFORE, SHOWN = 60, 150  # seconds before an event, and in all


def inputs_of(
    experiment: str, night: somnotorch.Recording, start: int, *overrides: str, seconds: int = SHOWN
) -> tuple:
    """What an experiment's network is given from `start` on, and the names of its channels."""
    method = Method.from_config(compose("config", [f"experiment={experiment}", *overrides]))
    pipeline = build_task(method, MontageSettings()).pipeline
    inputs = pipeline.open(night, torch.device("cpu")).inputs
    columns = inputs.columns(start * inputs.rate, (start + seconds) * inputs.rate)
    return columns.float().numpy(), pipeline.layout.names


def traces(name: str, title: str, rows: np.ndarray, labels: list[str]) -> None:
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.3 * len(rows)), layout="constrained")
    offsets = -8 * np.arange(len(rows))
    ax.plot(np.linspace(0, SHOWN, rows.shape[1]), rows.T + offsets, color="C0", linewidth=0.4)
    ax.set(title=title, xlabel="seconds", yticks=offsets, yticklabels=labels)
    figure.savefig(PICTURES / f"{name}.png", dpi=80)


def band_powers(night: somnotorch.Recording, scoring: somnotorch.Scoring) -> None:
    measures, _ = inputs_of("night_net", night, 0, "channels=[C3-M2]", seconds=3600)
    powers = measures[:20]  # the fast bands, in the first half of each second
    figure, (above, below) = plt.subplots(2, figsize=(8, 3.6), sharex=True, layout="constrained")
    scoring.plot_hypnogram(above).set(xlabel="", title="The stages, and the fast bands of C3-M2")
    image = powers - powers.mean(axis=1, keepdims=True)
    below.imshow(image, aspect="auto", origin="lower", extent=(0, 1, -0.5, 19.5), vmin=-1, vmax=1)
    below.set(xlabel="hours", ylabel="Hz", yticks=[0, 7, 13, 19], yticklabels=[1.2, 10, 25, 46])
    figure.savefig(PICTURES / "night_net.png", dpi=80)


def desaturations(night: somnotorch.Recording, scoring: somnotorch.Scoring) -> None:
    saturation = night.signal("SpO2", rate=1)
    falls = find_desaturations(saturation)
    nadirs, apneas = falls.nadirs[falls.reach(3)], scoring.spans("apnea")
    figure, ax = plt.subplots(figsize=(8, 2.4), layout="constrained")
    ax.plot(saturation)
    ax.plot(nadirs, saturation[nadirs], "kv")
    for start, end in apneas:
        ax.axvspan(start, end, color="C1", alpha=0.4)
    ax.set(xlim=(apneas[0][0] - 100, apneas[0][0] + 700), xlabel="seconds", ylabel="SpO2, %")
    ax.set(title="The desaturations (marked), and the apneas that cause them (shaded)")
    figure.savefig(PICTURES / "apnea.png", dpi=80)


def main(folder: str) -> None:
    somnotorch.simulate(folder, nights=1, hours=1, format="edf")
    night, scoring = somnotorch.find_records(folder)[0].open()
    apnea = round(scoring.spans("apnea")[0][0]) - BEFORE
    traces(
        "published",
        f"DRCNN's inputs, with an apnea at {BEFORE} s",
        *inputs_of("drcnn", night, apnea),
    )
    traces("baselines", "U-Sleep's inputs", *inputs_of("usleep", night, apnea))
    band_powers(night, scoring)
    desaturations(night, scoring)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
