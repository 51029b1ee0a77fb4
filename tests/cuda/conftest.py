"""These tests take the machine's GPU, or else a pretend one. Run them with ``make test-cuda``.

The pretend GPU changes torch for the whole process, so they cannot run beside the other tests.
With ``--require-gpu``, only a real GPU will do, and a test that is skipped fails.
"""

import contextlib
import ctypes
import importlib.util
import runpy
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

TORCH = Path(importlib.util.find_spec("torch").origin).parent
IS_BUILT_FOR_GPUS = bool(runpy.run_path(str(TORCH / "version.py"))["cuda"])


def load_guard():
    """Compile and load ``guard.cpp``. Returns why that is impossible, if it is."""
    if "torch" in sys.modules:
        return "the pretend GPU needs a process of its own: make test-cuda"
    if sys.platform != "linux" or not shutil.which("g++"):
        return "the pretend GPU needs Linux and the compiler g++"
    with tempfile.TemporaryDirectory() as scratch:
        library = Path(scratch, "guard.so")
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{TORCH}/include", f"-L{TORCH}/lib"]
        flags += [f"-Wl,-rpath,{TORCH}/lib", "-lc10", "-o", library]
        subprocess.run(["g++", Path(__file__).with_name("guard.cpp"), *flags], check=True)
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    return None


def why_no_gpu():
    if IS_BUILT_FOR_GPUS:
        import torch

        reason = "there is no GPU, and the pretend one needs torch's build for the CPU"
        return None if torch.cuda.is_available() else reason
    if reason := load_guard():
        return reason
    import pretend_cuda

    pretend_cuda.install()
    return None


WHY_NO_GPU = why_no_gpu()
HAS_REAL_GPU = IS_BUILT_FOR_GPUS and not WHY_NO_GPU


def pytest_configure(config):
    if config.getoption("--require-gpu") and not HAS_REAL_GPU:
        reason = "it finds none" if IS_BUILT_FOR_GPUS else "this one is built for the CPU"
        raise pytest.UsageError(f"--require-gpu needs a torch that can use a GPU, and {reason}.")


def pytest_collection_modifyitems(config, items):
    """Leave out the tests that a real GPU is not enough for, so that no other may be skipped."""
    if not HAS_REAL_GPU:
        return
    from support import REAL

    left_out = [item for item in items if "counted" in item.fixturenames]
    if not REAL.is_dir():
        left_out += [item for item in items if item.get_closest_marker("realdata")]
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=left_out)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--require-gpu"):
        report.outcome = "failed"
        report.longrepr = f"--require-gpu lets no test be skipped: {report.longrepr}"
    return report


@pytest.fixture
def on_gpu():
    """A context in which ``cuda`` works. It fails if nothing has run there."""
    if WHY_NO_GPU:
        pytest.skip(WHY_NO_GPU)
    return really_on_gpu if HAS_REAL_GPU else on_pretend_gpu


@pytest.fixture
def counted(on_gpu):
    """The pretend GPU's context, which gives the counts of device operations and host syncs."""
    return on_gpu


@pytest.fixture
def real_gpu():
    if not HAS_REAL_GPU:
        pytest.skip("needs a real GPU")


@contextlib.contextmanager
def really_on_gpu():
    import torch

    from somnotorch.features.distance import triton_fault

    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    yield
    assert torch.cuda.max_memory_allocated() > before
    assert triton_fault() is None


@contextlib.contextmanager
def on_pretend_gpu():
    import pretend_cuda

    with pretend_cuda.Creating(), pretend_cuda.counting() as counts, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Triton kernel")  # which needs a real GPU
        yield counts
    assert counts.operations
