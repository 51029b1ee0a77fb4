"""``somnotorch check``."""

from somnotorch.cli import console, parser_for

_HELP = """\
Each part runs on simulated signals, and is set against its result on the CPU. The status is 1 if
any fails or differs. Paste the whole output into a bug report; it holds nothing of your data."""


def run(arguments: list[str]) -> int:
    parser = parser_for("check", _HELP)
    parser.add_argument(
        "--device", action="append", metavar="NAME", help="only this one, such as cuda:1"
    )
    given = parser.parse_args(arguments)

    from somnotorch import devices
    from somnotorch.state import preserved_state
    from somnotorch.training import selfcheck

    chosen = (
        [devices.pick_device(name) for name in given.device]
        if given.device
        else devices.available()
    )
    console.table(("part", "version"), selfcheck.machine(chosen).items())
    print(f"\n{'part':34}{'device':8}{'seconds':>8}{'difference':>12}  result")
    bad = total = 0
    with preserved_state():
        for part, device, seconds, difference, verdict in selfcheck.check(chosen):
            print(
                console.printable(
                    f"{part:34}{device:8}{seconds:8.3f}{difference:12.1e}  {verdict}"
                ),
                flush=True,
            )
            bad, total = bad + (verdict != "ok"), total + 1
    print(f"\n{total - bad} of {total} agree with the CPU to within {selfcheck.TOLERANCE:.0%}.")
    return int(bool(bad))
