"""SleepTight's feature bank: every family that the channels allow."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.base import Features
from somnotorch.features.sleeptight import generic, physiology
from somnotorch.features.sleeptight.generic import Named
from somnotorch.features.sleeptight.physiology import MARKS

Family = Callable[..., Named]
Plan = list[tuple[Family, tuple[str, ...]]]

GENERIC: tuple[Family, ...] = (
    generic.time_family,
    generic.fourier_family,
    generic.change_family,
    generic.wavelet_family,
)


class Unit(NamedTuple):
    """One family on one choice of rows, whose values go to `columns`."""

    family: Family
    rows: tuple[str, ...]
    sensor: str
    columns: range


def _plan(names: list[str], kinds: list[str]) -> Plan:
    """Every family with the rows that it reads. The order is that of the features."""

    def rows_of(*wanted: str) -> list[str]:
        return [name for name, kind in zip(names, kinds, strict=True) if kind in wanted]

    signals = rows_of(*set(kinds) - {"marks", "around"})
    plan: Plan = [(family, (name,)) for family, name in product(GENERIC, signals)]
    around = rows_of("around")
    for first in range(0, len(around), 3):
        plan.append((physiology.surroundings_family, tuple(around[first : first + 3])))
    for left, right in product(rows_of("eeg"), repeat=2):
        if _mirrored(left, right):
            plan.append((physiology.asymmetry_family, (left, right)))
    plan += [(generic.waveform_family, (name,)) for name in rows_of("eeg", "ecg")]
    plan += _heart_and_breathing(rows_of("ecg"), rows_of("effort", "airflow"), names)
    plan += [(physiology.desaturation_family, (name,)) for name in rows_of("spo2")]
    return plan


def _heart_and_breathing(ecgs: list[str], lungs: list[str], names: list[str]) -> Plan:
    """Most of these families need the row in which beats or breaths are marked."""
    hearts = [name for name in ecgs if name + MARKS in names]
    breathing = [name for name in lungs if name + MARKS in names]
    plan: Plan = [(physiology.heart_rhythm_family, (name + MARKS,)) for name in hearts]
    plan += [(physiology.heart_shape_family, (name, name + MARKS)) for name in hearts]
    plan += [(physiology.breath_family, (name, name + MARKS)) for name in breathing]
    if hearts:
        plan += [(physiology.interaction_family, (name, hearts[0] + MARKS)) for name in lungs]
    plan += [(physiology.phase_family, pair) for pair in combinations(lungs, 2)]
    return plan


def _mirrored(left: str, right: str) -> bool:
    """Odd electrodes are on the left, and the next even one faces each."""
    a, b = (re.search(r"([a-z]+)(\d+)", name.casefold()) for name in (left, right))
    return bool(a and b and a[1] == b[1] and int(a[2]) % 2 and int(b[2]) == int(a[2]) + 1)


def _rows(windows: Tensor, rows: Sequence[int]) -> Tensor:
    """A view where the rows are evenly spaced, and else a copy."""
    step = rows[1] - rows[0] if len(rows) > 1 else 1
    if step > 0 and list(rows) == list(range(rows[0], rows[-1] + 1, step)):
        return windows[:, rows[0] : rows[-1] + 1 : step]
    return torch.stack([windows[:, row] for row in rows], 1)


class FeatureBank(Features):
    """A vector of named features, such as ``ABD: breath depth variation``."""

    names: list[str]

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        self.channels, self.rate, self.names = channels, rate, []
        self.units: list[Unit] = []
        known: dict[Family, list[str]] = {}
        for family, rows in _plan(channels, kinds):
            if family not in known:
                # A gradient keeps the kernels out, which would have to be compiled for this.
                zeros = torch.zeros(len(rows), 1, 1, round(20 * rate), requires_grad=True)
                known[family] = list(family(*zeros, rate))
            sources = (row.removesuffix(MARKS).partition(physiology.AROUND)[0] for row in rows)
            sensor = " & ".join(dict.fromkeys(sources))
            columns = range(len(self.names), len(self.names) + len(known[family]))
            self.units.append(Unit(family, rows, sensor, columns))
            self.names += [f"{sensor}: {name}" for name in known[family]]

    def needs_unit(self, kind: str) -> bool:
        return True

    def restrict(self, columns: Sequence[int]) -> set[str]:
        self.units = [unit for unit in self.units if any(c in unit.columns for c in columns)]
        return {row for unit in self.units for row in unit.rows}

    def forward(self, windows: Tensor) -> Tensor:
        """Features that were ruled out by `restrict` are 0."""
        if self.names is None:
            raise self.unbound()
        if windows.shape[-1] < 4 * self.rate:
            raise ValueError("the feature bank needs windows of 4 s or more")
        result = windows.new_zeros(len(windows), len(self.names))
        for family in dict.fromkeys(unit.family for unit in self.units):
            units = [unit for unit in self.units if unit.family is family]
            arguments = zip(
                *([self.channels.index(row) for row in unit.rows] for unit in units), strict=True
            )
            values = family(*(_rows(windows, rows) for rows in arguments), self.rate)
            columns = [column for unit in units for column in unit.columns]
            result[:, columns] = (
                torch.stack(list(values.values()), dim=-1).flatten(1).to(result.dtype)
            )
        return result.nan_to_num(0.0, 0.0, 0.0)
