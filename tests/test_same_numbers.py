"""The report, summary.csv, nights.csv, agree and Python give a night the same numbers."""

import csv
import html
import json
import re

import edfio
import numpy as np
import pytest
from support import oximetry_night, run

import somnotorch
from somnotorch.recording.statistics import titles_of

pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
STAGES = ["W", "N1", "N2", "N3", "R", "Sleep stage ?"]
MATCHES = ("event_precision", "event_recall", "event_f1")


def lose(path, rng, labels):
    """Up to two stretches of the night lose these channels, and one more loses the first."""
    file = edfio.read_edf(path)
    for losing in [labels] * rng.integers(0, 3) + [labels[:1]] * rng.integers(0, 2):
        start = rng.uniform(0, 0.9)
        span = np.array([start, start + rng.uniform(0.02, 0.25)])
        for label in losing:
            data = np.array(file.get_signal(label).data)
            data[slice(*(span * len(data)).astype(int))] = 0
            file.get_signal(label).update_data(data)
    edfio.Edf(list(file.signals), starttime=file.starttime).write(path)


def scoring_rows(rng, seconds, events):
    """Random stages and lights. The scorer misses some `events`, shifts the rest, and adds some."""
    runs = rng.choice(6, 60, p=[0.2, 0.1, 0.3, 0.1, 0.2, 0.1]).repeat(rng.integers(1, 16, 60))
    rows = [(30 * k, 30, STAGES[code]) for k, code in enumerate(runs[: seconds // 30])]
    for text, time in (("Lights off", rng.uniform(0, 0.2)), ("Lights on", rng.uniform(0.8, 1))):
        if rng.random() < 0.7:
            rows.append((round(time * seconds, 1), 0, text))
    kinds = sorted({kind for *_, kind in events})
    events = [*events, *((rng.uniform(0, seconds - 30), 12, rng.choice(kinds)) for _ in range(9))]
    for onset, duration, kind in events:
        if rng.random() < 0.85:
            rows.append((round(max(0, onset + rng.normal(0, 3)), 2), duration, kind))
    return rows


def write_scoring(night, rows):
    lines = ["onset\tduration\ttrial_type", *("\t".join(map(str, row)) for row in sorted(rows))]
    night.with_name(f"{night.stem}_events.tsv").write_text("\n".join(lines))


def report_columns(path, titles):
    """The model's and the reference's statistics, by their keys."""
    table = re.search(r"<h2>Statistics</h2>(.*?)</table>", path.read_text(), re.DOTALL)[1]
    keys = {title: key for key, title in titles.items()}
    values = {}
    for row in re.findall(r"<tr>(.*?)</tr>", table, re.DOTALL)[1:]:
        title, *cells = re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row)
        for ending, cell in zip(("", "_reference"), cells, strict=True):
            values[keys[html.unescape(title)] + ending] = np.nan if cell == "–" else float(cell)
    return values


def rows_of(path):
    with path.open() as file:
        return {row["record"]: row for row in csv.DictReader(file)}


def same(given, wanted, tolerance):
    """Whether `given` has each `wanted` number. An empty cell or a null is an undefined one."""
    numbers = {k: np.nan if given.get(k) in ("", None) else float(given[k]) for k in wanted}
    assert numbers == pytest.approx(wanted, abs=tolerance, nan_ok=True)


def check(model, nights, out, capsys, *, stages):
    """Set every output against what Python gives for each night."""
    options = ["--stages", "reference"] if stages else []
    assert run("predict", model, nights, "--out", out / "scored", *options) == 0
    somnotorch.evaluate(model, "data=folder", f"data.root={nights}", f"output={out / 'run'}")
    capsys.readouterr()
    assert run("agree", nights, out / "scored", "--json") == 0
    agreed = json.loads(capsys.readouterr().out)["records"]
    summary, tested = rows_of(out / "scored/summary.csv"), rows_of(out / "run/nights.csv")
    predictor = somnotorch.load(model)
    for record in somnotorch.find_records(nights):
        recording, scoring = record.open()
        lights = scoring.lights(recording.duration)
        prediction = predictor.predict(recording, stages=scoring if stages else None, lights=lights)
        ours, both = prediction.statistics, somnotorch.agreement(scoring, prediction)
        same(both, ours, 1e-9)
        theirs = {k: v for k, v in both.items() if k.endswith("_reference")}
        by_scoring = {f"{k}_reference": v for k, v in scoring.statistics.items()}
        same(
            both,
            {k: v for k, v in by_scoring.items() if "arousal" not in k and "rera" not in k},
            1e-9,
        )
        same(summary[record.name], ours, 0.006)
        same(agreed[record.name], both, 1e-3)
        edf = out / "scored" / f"{record.name}_annotations.edf"
        same(somnotorch.agreement(record.scorings[0], edf), both, 1e-3)

        shown = report_columns(edf.with_name(f"{record.name}.html"), titles_of(prediction.night))
        same(shown, {k: v for k, v in (ours | theirs).items() if "rera_index" not in k}, 0.051)

        row = tested[record.name]
        assert {"total_sleep_min", "apnea_index", "apnea_index_reference"} <= row.keys()
        same(row, {k: v for k, v in (ours | theirs).items() if k in row}, 1e-6)
        prefix = "" if predictor.outputs[0] == "apnea" else "apnea_"
        same(row, {prefix + name: both[f"apnea_{name}"] for name in MATCHES}, 1e-9)
        error = abs(ours["apnea_index"] - theirs["apnea_index_reference"])
        same(row, {f"{prefix}index_error": error}, 1e-6)


def test_for_the_apnea_model_with_a_scorers_stages(tmp_path, capsys):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        night = oximetry_night(tmp_path / "nights" / f"n{seed}.edf", seed, seconds=5400)
        planted = somnotorch.read_scoring(night.with_name(f"n{seed}_events.tsv")).events
        write_scoring(night, scoring_rows(rng, 5400, [event[:3] for event in planted]))
        lose(night, rng, ["SpO2", "Pulse"])
    check("apnea", tmp_path / "nights", tmp_path, capsys, stages=True)


def test_for_a_network_with_its_own_stages(net_run, lab, tmp_path, capsys):
    (nights := tmp_path / "nights").mkdir()
    for seed, record in enumerate(somnotorch.find_records(lab)[:4]):
        rng = np.random.default_rng(seed)
        (night := nights / record.path.name).write_bytes(record.path.read_bytes())
        events = [(20, 12, "apnea"), *(event[:3] for event in record.open()[1].events)]
        write_scoring(night, scoring_rows(rng, 900, events))
        lose(night, rng, edfio.read_edf(night).labels)
    check(net_run / "best.ckpt", nights, tmp_path, capsys, stages=False)
