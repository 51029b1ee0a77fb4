"""``somnotorch check``."""

from somnotorch.cli import console, parser_for

_HELP = """\
Each part runs on simulated signals, and is compared with its result on the CPU. The status is 1 if
any fails or differs. Paste the whole output into a bug report; it holds nothing of your data."""


def run(arguments: list[str]) -> int:
    parser = parser_for("check", _HELP)
    parser.add_argument(
        "--device", action="append", metavar="NAME", help="only this one, such as cuda:1"
    )
    given = parser.parse_args(arguments)

    from somnotorch import diagnostics
    from somnotorch.runtime import devices
    from somnotorch.runtime.state import preserved_state

    chosen = [devices.pick_device(name) for name in given.device or ()] or devices.available()
    console.table(("part", "version"), diagnostics.machine(chosen).items())
    print(f"\n{'part':34}{'device':8}{'seconds':>8}{'difference':>12}  result")
    verdicts = []
    with preserved_state():
        for name, device, seconds, difference, verdict in diagnostics.check(chosen):
            line = f"{name:34}{device:8}{seconds:8.3f}{difference:12.1e}  {verdict}"
            print(console.printable(line), flush=True)
            verdicts.append(verdict)
    good = sum(verdict.startswith("ok") for verdict in verdicts)
    print(f"\n{good} of {len(verdicts)} agree with the CPU to within {diagnostics.TOLERANCE:.0%}.")
    return 0 if good == len(verdicts) else 1
