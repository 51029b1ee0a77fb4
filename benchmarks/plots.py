"""The share of a run's time that its pictures and its page take.

python benchmarks/plots.py EXPERIMENT [OVERRIDES]
"""

import functools
import gc
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import somnotorch
from somnotorch.report import cohort
from somnotorch.training import loggers

spent = []


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **options)
        spent.append(time.perf_counter() - start)
        return result

    return wrapper


def main(experiment: str, *overrides: str) -> None:
    for owner, names in {
        loggers.LogFigures: ["on_train_batch_start", "on_night_stitched", "on_validation_end"],
        loggers: ["show_inputs", "show_notes", "show_counts"],
        cohort: ["cohort_page"],
    }.items():
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))
    gc.disable()  # one pass takes longer than all the pictures, and would be counted by chance
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        somnotorch.train(experiment, f"output={scratch}/run", *overrides)
        seconds = time.perf_counter() - start
    print(f"{experiment}: {sum(spent):.2f} s of {seconds:.1f} s, or {sum(spent) / seconds:.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
