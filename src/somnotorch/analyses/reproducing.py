"""Each paper's own protocol, and its results beside ours."""

from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from somnotorch.analyses import drowsiness, sleep_index
from somnotorch.analyses.running import check_overrides, run_analysis
from somnotorch.config.composing import compose
from somnotorch.runtime.errors import DataError, counted
from somnotorch.runtime.files import write_table
from somnotorch.training import api, folder, sources

HEADER = ("figure", "paper", "ours", "our data")
#: What a paper states, where its experiment's defaults differ. A user's overrides come after.
PROTOCOLS = {
    "distance_cnn": "experiment=arousal_distance_cnn data=challenge2018 split=kfold",
    "dwt_mlp": "experiment=arousal_dwt_mlp data=challenge2018 split=subject split.refit=true",
    "sleeptight": "experiment=arousal_sleeptight data=challenge2018 split=kfold steps.around=null",
    "drowsiness": f"{' '.join(drowsiness.OVERRIDES)} data=slpdb",
    "sleep_index": "experiment=sleep_index data=folder split=random_windows montages=[] "
    "channels=[C3-M2,C4-M1,O1-M2,O2-M1,RESP] model.reducer.per_point=false model.reducer.least=1 "
    "model.head.standardise=false",
}

Results = dict[str, float]


def reproduce(paper: str, overrides: Sequence[str]) -> tuple[Path, list[tuple[Any, ...]]]:
    """Writes ``paper.csv``, beside the runs behind it. Returns its path and its rows."""
    check_overrides(paper, overrides)
    settings = [*PROTOCOLS[paper].split(), *overrides]
    config = compose("config", settings)
    records = sources.scored_records(config["data"])
    path = Path(config["output"]).expanduser() if config["output"] else folder.fresh_path(paper)
    if (table := path / "paper.csv").exists():
        raise DataError(table, "is there already. Name another output=.")
    ours = _RUNNERS[paper](settings, path)
    subjects = len({record.subject for record in records})
    data = f"{sources.data_name(config['data'])}, {counted(subjects, 'subject')}"
    if any(record.is_simulated for record in records):
        data += " (simulated)"
    published = yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes())[paper]
    rows = [
        (name, value, round(ours[name], 4) if np.isfinite(ours.get(name, np.nan)) else None, data)
        for name, value in published.items()
    ]
    write_table(table, HEADER, rows)
    return table, rows


def _trained(settings: Sequence[str], path: Path) -> dict[str, Any]:
    """A run's metrics. One that an earlier try has finished is not run again."""
    settings = [*settings, f"output={path}"]
    if (path / "metrics.json").exists():
        folder.check_free(path, compose("config", [*settings, "resume=true"]))
        return api.Run(path).metrics
    return api.train(*settings).metrics


def _distance_cnn(settings: Sequence[str], path: Path) -> Results:
    results = {}
    for model, features in product(("cnn_table1", "cnn_table3"), ("distance", "cwt")):
        own = [*settings, f"features={features}", f"model={model}"]
        metrics = _trained(own, path / f"{features}_{model}")
        for area in ("auprc", "auroc"):
            results[f"{area.upper()} of {features} with {model}"] = metrics[f"test/{area}"]
    return results


def _dwt_mlp(settings: Sequence[str], path: Path) -> Results:
    """Thirty subjects train, or half if there are fewer than 60. A fifth of them first validate."""
    records = sources.scored_records(compose("config", settings)["data"])
    count = len({record.subject for record in records})
    share = min(30, max(2, count // 2)) / max(count, 3)
    shares = [f"split.test={1 - share}", f"split.val={share / 5}"]
    metrics = _trained([settings[0], *shares, *settings[1:]], path / "run")
    return {"Training subjects": metrics["train/subjects"], "AUPRC": metrics["test/auprc"]}


def _sleeptight(settings: Sequence[str], path: Path) -> Results:
    metrics = _trained(settings, path / "run")
    areas = [metrics[f"fold_{k}/test/auprc"] for k in range(metrics.get("folds", 0))]
    results = {f"AUPRC of fold {k}": area for k, area in enumerate(areas, 1)}
    defined = [area for area in areas or [metrics["test/auprc"]] if np.isfinite(area)]
    return results | {"Median AUPRC": float(np.median(defined)) if defined else np.nan}


def _analysed(paper: Any) -> Callable[[Sequence[str], Path], Results]:
    def run(settings: Sequence[str], path: Path) -> Results:
        return run_analysis(paper, compose("config", [*settings, f"output={path}"]))[1]

    return run


_RUNNERS = {
    "distance_cnn": _distance_cnn,
    "dwt_mlp": _dwt_mlp,
    "sleeptight": _sleeptight,
    "drowsiness": _analysed(drowsiness),
    "sleep_index": _analysed(sleep_index),
}
