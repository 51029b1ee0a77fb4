"""``somnotorch score``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from somnotorch.cli import READING, add_reading_options, console, parser_for
from somnotorch.errors import DataError, InputError
from somnotorch.runtime.files import to_json
from somnotorch.runtime.progress import progress

if TYPE_CHECKING:
    import numpy as np


def run(arguments: list[str]) -> int:
    parser = parser_for(
        "score", "A record that cannot be scored is reported and left out; the status is then 1."
    )
    parser.add_argument("vecs", type=Path, metavar="VEC_FOLDER")
    parser.add_argument(
        "data", type=Path, metavar="DATA_FOLDER", help="the records and their labels"
    )
    parser.add_argument(
        "--target",
        choices=["challenge", "all"],
        help="the arousal target (default: the one that predict noted, or else challenge)",
    )
    add_reading_options(parser)
    parser.add_argument("--json", action="store_true")
    given = parser.parse_args(arguments)

    from somnotorch.metrics.classification import auroc_auprc

    counts, failures = _count(
        given.vecs, given.data, given.target, {name: getattr(given, name) for name in READING}
    )
    if counts:
        gross = auroc_auprc(sum(counts.values()))  # type: ignore[arg-type]
        records = {name: auroc_auprc(histogram) for name, histogram in counts.items()}
        if given.json:
            result: dict[str, Any] = gross._asdict() | {"errors": failures}
            print(
                to_json(result | {"records": {n: a._asdict() for n, a in records.items()}}), end=""
            )
        else:
            rows = [
                (name, *(f"{area:.6f}" for area in both))
                for name, both in [*records.items(), ("gross", gross)]
            ]
            console.table(("record", "auroc", "auprc"), rows)
    return int(bool(failures))


def _count(
    folder: Path, data: Path, target: str | None, options: dict[str, Any]
) -> "tuple[dict[str, np.ndarray], dict[str, str]]":
    from somnotorch.datasets.discovery import walk
    from somnotorch.metrics.challenge import ChallengeLabels, vec_counts

    vecs = [file for file in walk(folder) if file.suffix == ".vec"]
    if not vecs:
        raise DataError(folder, "holds no .vec file. Write some with somnotorch predict.")
    truths, counts, failures = ChallengeLabels(data, **options), {}, {}
    for vec in progress(vecs, "Scoring"):
        try:
            if vec.stem in counts:
                raise DataError(vec, "is the second file of that name. Score one folder at a time.")
            counts[vec.stem] = vec_counts(vec, *truths.find(vec, target or _noted_target(vec)))
        except InputError as error:
            console.error(error)
            failures[vec.stem] = str(error)
    return counts, failures


def _noted_target(vec: Path) -> str:
    from somnotorch.datasets.discovery import PREDICTION_MARK

    try:
        mark = json.loads(vec.with_name(vec.stem + PREDICTION_MARK).read_bytes())
        return mark["targets"]["arousal"]
    except (OSError, ValueError, KeyError):
        return "challenge"
