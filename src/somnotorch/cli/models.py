"""``somnotorch models``."""

from somnotorch.cli import console, parser_for
from somnotorch.inference import shipped


def run(arguments: list[str]) -> None:
    parser = parser_for("models", "Use one by its name: somnotorch predict apnea FILE --out DIR")
    parser.add_argument("name", nargs="?", metavar="NAME", help=", ".join(shipped.NAMES))
    if name := parser.parse_args(arguments).name:
        console.card(shipped.card(name))
        return
    console.table(("name", "what it does"), [(n, shipped.card(n)["Model"]) for n in shipped.NAMES])
    print("\nFor research only. somnotorch models NAME shows a model's data, results and limits.")
