"""``somnotorch models``."""

from somnotorch.cli import console, parser_for
from somnotorch.inference import pretrained


def run(arguments: list[str]) -> None:
    parser = parser_for("models", "Use one by its name: somnotorch predict apnea FILE --out DIR")
    parser.add_argument("name", nargs="?", metavar="NAME", help=", ".join(pretrained.NAMES))
    if name := parser.parse_args(arguments).name:
        console.card(pretrained.card(name))
        return
    console.table(
        ("name", "what it does"), [(n, pretrained.card(n)["Model"]) for n in pretrained.NAMES]
    )
    print("\nFor research only. somnotorch models NAME shows a model's data, results and limits.")
