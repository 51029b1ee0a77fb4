"""Leaving the process as a caller had it, whatever Lightning and a run set on the way."""

import contextlib
import logging
import os
import random
import sys
import warnings
from collections.abc import Iterator

_VARIABLES = ("CUBLAS_WORKSPACE_CONFIG", "PL_GLOBAL_SEED", "PL_SEED_WORKERS", "OMP_NUM_THREADS")
_LOGS = ("pytorch_lightning", "lightning_fabric", "somnotorch")


@contextlib.contextmanager
def preserved_state() -> Iterator[None]:
    """Restore torch's modes and threads, the random generators, and the filters of warnings."""
    import numpy as np
    import torch

    backends, deterministic = torch.backends, torch.utils.deterministic
    modes = (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    threads, benchmark = torch.get_num_threads(), backends.cudnn.benchmark
    fill = deterministic.fill_uninitialized_memory  # type: ignore[attr-defined]
    generators = random.getstate(), np.random.get_state()  # noqa: NPY002
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    levels = {name: logging.getLogger(name).level for name in _LOGS if name in sys.modules}
    filters = list(warnings.filters)
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(gpus):
            yield
    finally:
        torch.use_deterministic_algorithms(modes[0], warn_only=modes[1])
        torch.set_num_threads(threads)
        backends.cudnn.benchmark = benchmark
        deterministic.fill_uninitialized_memory = fill  # type: ignore[attr-defined]
        random.setstate(generators[0])
        np.random.set_state(generators[1])  # noqa: NPY002
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        warnings.filters[:] = filters  # type: ignore[index]
