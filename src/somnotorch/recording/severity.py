"""The severity class of an apnea index, and how far it can be trusted."""

import math
from typing import NamedTuple

#: The usual classes of an apnea index, and the index from which each starts.
SEVERITIES = {"normal": 0, "mild": 5, "moderate": 15, "severe": 30}


class Doubt(NamedTuple):
    """Why a night's class may be another. One that `withholds` it leaves the class uncertain."""

    reason: str
    withholds: bool = False


def severity(index: float) -> str | None:
    """The class of an apnea index, as it is shown to one decimal; None if it is undefined."""
    return next((n for n, low in reversed(SEVERITIES.items()) if round(index, 1) >= low), None)


def index_interval(index: float, hours: float, spread: float) -> tuple[float, float]:
    """Where a scorer's index lies for 95% of nights, if the root of ours errs by `spread`.

    That was measured on whole nights. A shorter one adds the noise of counting.
    """
    half_width = 1.96 * math.sqrt(spread**2 + max(0.0, 1 / hours - 1 / 6) / 4)
    return max(math.sqrt(index) - half_width, 0) ** 2, (math.sqrt(index) + half_width) ** 2


def severity_doubt(
    index: float, interval: tuple[float, float] | None, odi: float, *, has_spo2: bool
) -> Doubt | None:
    """Why an apnea index does not settle the class, or None if it does.

    A model that was never validated has no `interval`. An `odi` that is not known is NaN.
    """
    is_too_low = odi >= 2 * SEVERITIES["mild"] and odi > 2 * index
    is_too_high = index >= SEVERITIES["moderate"] and index > 10 * odi
    if is_too_low or is_too_high:
        return Doubt(f"the index of {index:.1f} and the ODI of {odi:.1f} disagree", withholds=True)
    if not has_spo2 and severity(index) == "normal":
        return Doubt("sleep apnea cannot be ruled out without SpO2", withholds=True)

    reasons = []
    if interval is None:
        reasons.append("the model's index has not been validated, so the class may be any other")
    elif others := _other_classes(index, interval):
        reasons.append(f"the 95% interval also reaches {' and '.join(others)}")
    if not has_spo2:
        reasons.append("the index is rough without SpO2")
    return Doubt(", and ".join(reasons)) if reasons else None


def _other_classes(index: float, interval: tuple[float, float]) -> list[str]:
    classes = list(SEVERITIES)
    lowest, highest = (classes.index(str(severity(end))) for end in interval)
    return [name for name in classes[lowest : highest + 1] if name != severity(index)]
