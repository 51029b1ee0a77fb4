"""``somnotorch download``."""

import argparse
from pathlib import Path

from somnotorch.cli import parser_for
from somnotorch.datasets.download import BUCKET, DATABASES, PHYSIONET, download
from somnotorch.errors import require
from somnotorch.inference.pretrained.weights import DOWNLOADED, download_weights


def run(arguments: list[str]) -> None:
    parser = parser_for("download", "The same command again continues an unfinished download.")
    parser.add_argument("database", choices=[*DATABASES, *DOWNLOADED], help="or a model's weights")
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--records", type=int, metavar="N", help="only the first N")
    parser.add_argument("--jobs", type=int, default=8, metavar="N", help="connections (default: 8)")
    parser.add_argument(
        "--mirror", metavar="URL", help=f"in place of {BUCKET} and then {PHYSIONET}"
    )
    parser.add_argument(
        "--unlabelled", action="store_true", help="also the Challenge's test records"
    )
    given = parser.parse_args(arguments)
    if given.database in DOWNLOADED:
        _download_weights(given, parser)
        return
    options = {name: getattr(given, name) for name in ("records", "jobs", "mirror", "unlabelled")}
    download(given.database, given.folder, **options, say=lambda text: print(text, flush=True))
    print(f"Every file in {given.folder} has its published SHA-256 sum.")


def _download_weights(given: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    model = given.database
    for name in ("records", "jobs", "unlabelled"):
        is_default = getattr(given, name) == parser.get_default(name)
        require(is_default, f"--{name}", f"is for a database, and {model} is a model.")
    download_weights(model, given.folder, given.mirror)
    print(f"The weights are in {given.folder / model}, and have their published SHA-256 sums.")
    print(f"To use them, set SOMNOTORCH_MODELS={given.folder.absolute()}")
