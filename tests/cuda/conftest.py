"""These tests take the machine's GPU, or else a pretend one. Run them with ``make test-cuda``.

The pretend GPU changes torch for the whole process, so they cannot run beside the other tests.
"""

import contextlib
import ctypes
import importlib.util
import runpy
import shutil
import subprocess
import sys
import tempfile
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


@pytest.fixture
def on_gpu():
    """A context in which ``cuda`` works. It fails if nothing has run there."""
    if WHY_NO_GPU:
        pytest.skip(WHY_NO_GPU)
    return really_on_gpu if IS_BUILT_FOR_GPUS else on_pretend_gpu


@pytest.fixture
def counted(on_gpu):
    """The same context, which gives the counts of device operations and host syncs."""
    if IS_BUILT_FOR_GPUS:
        pytest.skip("only the pretend GPU counts its operations")
    return on_gpu


@contextlib.contextmanager
def really_on_gpu():
    import torch

    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    yield
    assert torch.cuda.max_memory_allocated() > before


@contextlib.contextmanager
def on_pretend_gpu():
    import pretend_cuda

    with pretend_cuda.Creating(), pretend_cuda.counting() as counts:
        yield counts
    assert counts.operations
