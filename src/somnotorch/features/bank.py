"""SleepTight's feature bank: every family that the channels allow."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features import cycles, sensors, statistics, visibility
from somnotorch.features.base import Features
from somnotorch.features.cycles import MARKS
from somnotorch.features.statistics import Named

Family = Callable[..., Named]

GENERIC: tuple[Family, ...] = (
    statistics.time_family,
    statistics.fourier_family,
    statistics.change_family,
    statistics.wavelet_family,
)


class Unit(NamedTuple):
    """One family on one choice of rows, whose values go to `columns`."""

    family: Family
    rows: tuple[str, ...]
    sensor: str
    columns: range


def _plan(names: list[str], kinds: list[str]) -> list[tuple[Family, tuple[str, ...]]]:
    def of(*wanted: str, marked: bool = False) -> list[str]:
        pairs = zip(names, kinds, strict=True)
        return [n for n, kind in pairs if kind in wanted and (not marked or n + MARKS in names)]

    hearts, lungs = of("ecg", marked=True), of("effort", "airflow")
    plan = [
        (family, (name,)) for family in GENERIC for name in of(*set(kinds) - {"marks", "around"})
    ]
    around = of("around")
    return [
        *plan,
        *(
            (sensors.surroundings_family, tuple(around[i : i + 3]))
            for i in range(0, len(around), 3)
        ),
        *(
            (sensors.asymmetry_family, (a, b))
            for a in of("eeg")
            for b in of("eeg")
            if _mirrored(a, b)
        ),
        *((visibility.waveform_family, (name,)) for name in of("eeg", "ecg")),
        *((cycles.heart_rhythm_family, (name + MARKS,)) for name in hearts),
        *((cycles.heart_shape_family, (name, name + MARKS)) for name in hearts),
        *((cycles.breath_family, (n, n + MARKS)) for n in of("effort", "airflow", marked=True)),
        *(
            (cycles.interaction_family, (lung, heart + MARKS))
            for lung in lungs
            for heart in hearts[:1]
        ),
        *((sensors.phase_family, pair) for pair in combinations(lungs, 2)),
        *((sensors.desaturation_family, (name,)) for name in of("spo2")),
    ]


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
            sources = (row.removesuffix(MARKS).partition(sensors.AROUND)[0] for row in rows)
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
