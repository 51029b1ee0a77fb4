"""Deciding each output's calibration: fitted to validation nights, or kept from a parent."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from somnotorch.data.night import NightWindows
from somnotorch.data.splits import Fold
from somnotorch.errors import counted, warn
from somnotorch.metrics.counts import CountsByGroup
from somnotorch.metrics.desaturation_fitting import ScoredOximetry, fit_rule
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.postprocessing.desaturations import DesaturationRule
from somnotorch.recording.targets import Target
from somnotorch.training.fine_tuning import has_other_stage_classes
from somnotorch.training.plan import Plan
from somnotorch.training.testing import Tester, fit_calibrations

log = logging.getLogger("somnotorch")

#: What validation must have of an output, for a fine-tuned model to get its own calibration.
_MIN_SUBJECTS, _MIN_EVENTS = 4, 100

Calibrations = dict[Group, Calibration]


class Calibrated(NamedTuple):
    """The `calibrations`, validation's counts `before` and `after` them, and the outputs `kept`."""

    calibrations: Calibrations
    before: CountsByGroup
    after: CountsByGroup
    kept: list[str]


def calibrate(plan: Plan, fold: Fold, tester: Tester) -> Calibrated:
    """A run that only recalibrates has no use for training nights, and so validates on them too."""
    nights = [*fold["train"], *fold["val"]] if plan.only_calibrates else fold["val"]
    kept = _outputs_to_keep(plan, nights)

    predictions = tester.predict(nights) if nights else None
    if predictions is None:
        calibrations = {Group(output): Calibration() for output in plan.task.outputs}
    else:
        calibrations = fit_calibrations(predictions)
    if plan.pretrained is not None:
        calibrations = _reusing(calibrations, plan.pretrained.calibrations, outputs=kept)
    calibrations = _with_dips(calibrations, plan, fold, kept)
    if predictions is None:
        return Calibrated(calibrations, {}, {}, kept)
    before, after = tester.count(predictions, {}), tester.count(predictions, calibrations)
    return Calibrated(calibrations, before, after, kept)


def _reusing(
    fitted: Calibrations, pretrained: Mapping[Group, Calibration], outputs: Sequence[str]
) -> Calibrations:
    """The `fitted` calibrations, but the `pretrained` ones for these `outputs`."""
    new = {group: one for group, one in fitted.items() if group.output not in outputs}
    return new | {group: one for group, one in pretrained.items() if group.output in outputs}


def _outputs_to_keep(plan: Plan, nights: Sequence[NightWindows]) -> list[str]:
    """Those for which a parent's calibration is better than one from these few nights."""
    if plan.pretrained is None or plan.config.new_outputs:
        return []
    kept = []
    has_new_stages = has_other_stage_classes(plan.config, plan.pretrained.method)
    for target in plan.task.targets:
        is_uncalibrated = Group(target.output) not in plan.pretrained.calibrations
        if is_uncalibrated or (target.is_staging and has_new_stages):
            continue
        subjects, events = _subjects_and_events(target, nights)
        has = counted(subjects, "subject")
        needs = f"{_MIN_SUBJECTS} subjects"
        if target.is_event:
            has += f" with {counted(events, 'event')}"
            needs += f" with {_MIN_EVENTS} events"
        is_enough = subjects >= _MIN_SUBJECTS and (events >= _MIN_EVENTS or not target.is_event)
        if is_enough or (plan.only_calibrates and events):
            log.info("The calibration of %s is fitted anew, to %s.", target.output, has)
            if not is_enough:
                warn(
                    target.output, f"is calibrated on only {has}. It takes {needs} to be reliable."
                )
            continue
        message = "The calibration of %s stays the parent's. Validation has %s, and needs %s."
        log.info(message, target.output, has, needs)
        kept.append(target.output)
    return kept


def _subjects_and_events(target: Target, nights: Sequence[NightWindows]) -> tuple[int, int]:
    scored = [windows.night for windows in nights if target.output in windows.night.labels]
    labels = [label for night in scored for *_, label in night.labels[target.output].spans()]
    return len({night.subject for night in scored}), sum(label > 0 for label in labels)


def _with_dips(
    calibrations: Mapping[Group, Calibration], plan: Plan, fold: Fold, kept: Sequence[str]
) -> Calibrations:
    """Add the rule for desaturations. It has three numbers, so training teaches it too."""
    target = plan.task.respiratory
    if target is None:
        return dict(calibrations)
    group = Group(target.output)
    calibration = calibrations.get(group, Calibration())
    if not plan.task.desaturations:
        return {**calibrations, group: replace(calibration, dips=None)}
    if target.output in kept and calibration.dips is not None:
        return dict(calibrations)
    inherited = plan.pretrained.calibrations.get(group) if plan.pretrained else None
    start = inherited.dips if inherited else None
    nights = _scored_oximetry(target, [*fold["train"], *fold["val"]])
    rule = fit_rule(nights, start if isinstance(start, DesaturationRule) else DesaturationRule())
    return {**calibrations, group: replace(calibration, dips=rule)}


def _scored_oximetry(target: Target, nights: Sequence[NightWindows]) -> list[ScoredOximetry]:
    """Of the whole nights that have SpO2, and events that can be counted.

    The rest of a night that a split cuts through is for the test, so such a night teaches nothing.
    """
    scored = []
    for night in (windows.night for windows in nights if windows.chosen is None):
        reference = night.counted_reference
        if night.oximetry and reference and target.output in reference.events:
            is_timed = night.resolution is None
            scored.append(
                ScoredOximetry(
                    night.subject,
                    night.cohort,
                    night.criterion,
                    night.oximetry,
                    reference,
                    is_timed,
                )
            )
    return scored
