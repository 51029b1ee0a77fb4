"""``somnotorch export``."""

from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.errors import DataError

_HELP = """\
The graph maps a batch of windows to each output's probabilities. Its metadata says, under the key
somnotorch, how to make those windows and what to do with the probabilities. It needs the extra
somnotorch[onnx]."""


def run(arguments: list[str]) -> None:
    parser = parser_for("export", _HELP)
    parser.add_argument("checkpoint", metavar="CHECKPOINT_OR_NAME")
    parser.add_argument("--onnx", type=Path, required=True, metavar="FILE")
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the checkpoint build classes from outside somnotorch",
    )
    given = parser.parse_args(arguments)
    if given.onnx.exists():
        raise DataError(given.onnx, "is there already. Name another --onnx.")

    from somnotorch.inference.onnx import export

    contract, difference = export(given.checkpoint, given.onnx, trust=given.trust)
    lines = [
        f"Wrote {given.onnx}. onnxruntime agrees with torch to within {difference:.0e}.",
        f"Input: {contract['input']['shape']}, {contract['input']['meaning']}",
        *(f"Output {name}: {one['shape']}" for name, one in contract["outputs"].items()),
        "Outside the graph, before it:",
        *(f"  {step}" for step in contract["before"]),
        "After it:",
        *(f"  {step}" for step in contract["after"]),
    ]
    print("\n".join(map(console.printable, lines)))
