"""A method that depends on scale needs believable units, and the same ones in every night."""

from collections.abc import Mapping

from somnotorch.recording.signals import override
from somnotorch.runtime.errors import ChannelError


def check_units(
    source: object,
    mapping: Mapping[str, str],
    units: Mapping[str, str],
    expected: Mapping[str, str],
    doubts: Mapping[str, str] | None = None,
) -> None:
    """Refuse a night if a channel's unit is in doubt, or is not the `expected` one.

    All four tables are by the model's names for the channels. `mapping` has the file's names.
    """
    for name, unit in units.items():
        problem = (doubts or {}).get(name)
        if not problem and unit != expected.get(name, unit):
            problem = f"is in {unit!r}, not in {expected[name]!r}"
        if problem:
            remedy = override("units", name, expected.get(name, "uV"))
            raise ChannelError(
                source,
                f"{mapping[name]} {problem}, and this method depends on scale. "
                f"Say what its values are with {remedy}.",
            )
