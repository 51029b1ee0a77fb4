"""``somnotorch score``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from somnotorch.cli import READING, add_reading_options, console, parser_for
from somnotorch.runtime.files import to_json

if TYPE_CHECKING:
    pass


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

    from somnotorch.metrics.challenge import count_folder
    from somnotorch.metrics.classification import auroc_auprc

    counts, failures = count_folder(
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
