"""Units as files spell them, and the amplitudes that are plausible in them."""

import re

import numpy as np

#: Kinds of channel that are voltages of the body, so that their scale can be checked.
ELECTRIC = ("eeg", "eog", "emg", "ecg")

#: The percent and the beats a minute that an oximeter can mean as a reading.
SATURATION, PULSE = (20.0, 102.0), (20.0, 249.0)

# "\x83ê" is a Shift-JIS mu read as latin-1; ".v" and "?v" are a mu that an exporter lost.
_MICRO = ("uv", "μv", "âμv", "î¼v", "\x83êv", ".v", "?v", "\ufffdv", "microvolt", "uv-mrs")
_MICROVOLTS = dict.fromkeys(_MICRO, 1.0) | {
    "nv": 1e-3,
    "mv": 1e3,
    "millivolt": 1e3,
    "v": 1e6,
    "volt": 1e6,
}
_BLANK = ("", "-", "?", "n/a", "na", "none", "unknown", "nu", "a.u.", "au")


def standard_unit(unit: str) -> tuple[str, float]:
    """The unit that somnotorch works in (``""`` if none is stated), and the factor to it."""
    spelling = unit.strip(" \0").casefold()
    if factor := _MICROVOLTS.get(spelling.removesuffix("s")) or _MICROVOLTS.get(spelling):
        return "uV", factor
    if spelling in ("%", "percent", "pct"):
        return "%", 1.0
    return "" if spelling in _BLANK else unit.strip(" \0"), 1.0


def stated_unit(unit: str) -> tuple[str, float]:
    """`standard_unit` of what a user has stated, which may have a factor: ``100uV``."""
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)[\s*]*(\D+)", unit)
    if match is None or float(match[1]) == 0:
        return standard_unit(unit)
    standard, factor = standard_unit(match[2])
    return standard, factor * float(match[1])


def is_fraction(saturation: np.ndarray) -> bool:
    """Whether oxygen saturations run from 0 to 1, not to 100."""
    present = saturation[saturation > 0.3]
    return present.size > 0 and float(np.median(present)) <= 1.01


def is_rate(pulse: np.ndarray, rate: float) -> bool:
    """Whether a pulse channel holds beats a minute, and not the waveform they are taken from."""
    steps = np.abs(np.diff(pulse[:: max(1, round(rate / 4))]))
    steps, scale = steps[np.isfinite(steps)], np.abs(pulse[np.isfinite(pulse)])
    return rate < 8 or not steps.size or bool(np.median(steps) <= 0.05 * np.median(scale))


def scale_doubt(kind: str, unit: str, excerpt: np.ndarray, step: float | None) -> str | None:
    """Why a channel's scale cannot be believed, if so.

    A loose electrode also gives extreme amplitudes, so the quantisation `step` must be out of the
    ordinary too: a wrong unit moves both.
    """
    if not unit:
        return "has no unit"
    if kind not in ELECTRIC:
        return None
    if unit != "uV":
        return f"has the unit {unit!r}, which is no voltage"
    excerpt = excerpt[np.isfinite(excerpt)]
    if excerpt.size == 0 or np.ptp(excerpt) == 0:
        return None
    span, typical = np.ptp(excerpt), np.median(np.abs(excerpt - np.median(excerpt)))
    lowest, highest = {"ecg": (10, 10_000), "emg": (0.5, 500)}.get(kind, (1, 1500))
    if span < lowest and (step is None or step < 0.5):
        return f"spans only {span:.2g} µV, which is implausible for {kind.upper()}"
    if typical > highest and (step is None or step > 4):
        return f"is typically {typical:.3g} µV, which is implausible for {kind.upper()}"
    return None


def amplitude_doubt(excerpt: np.ndarray, lowest: float, highest: float) -> str | None:
    """Why microvolts that must typically deviate by so much cannot be believed, if so."""
    live = excerpt[1:][np.abs(np.diff(excerpt)) > 0]  # neither flat nor missing
    if live.size == 0:
        return None
    typical = np.median(np.abs(live - np.median(live)))
    if lowest <= typical <= highest:
        return None
    return f"is typically {typical:.3g} µV, where {lowest:g} to {highest:g} µV is plausible"
