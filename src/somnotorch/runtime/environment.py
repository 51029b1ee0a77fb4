"""What a result was made with: the software, the device, and the user's code."""

import contextlib
import importlib.metadata
import platform
import subprocess

import torch

import somnotorch

_PACKAGES = (
    "torch pytorch-lightning triton numpy scipy numba scikit-learn hydra-core kymatio wfdb edfio"
)


def versions() -> dict[str, str]:
    """Of somnotorch, Python and the main libraries."""
    found = {"somnotorch": somnotorch.__version__, "python": platform.python_version()}
    for name in _PACKAGES.split():
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def device_name(device: torch.device) -> str:
    """The same for all GPUs of one make."""
    return torch.cuda.get_device_properties(device).name if device.type == "cuda" else device.type


def git_state() -> dict[str, str | bool] | None:
    """The working folder's ``commit``, and whether it ``has_changes``. None outside a repository.

    Of the files that git does not track, only Python's count, because runs are such files too.
    """
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        commit = _git("rev-parse", "HEAD")
        changed = _git("status", "--porcelain", "--untracked-files=no")
        added = _git("ls-files", "--others", "--exclude-standard", "*.py")
        return {"commit": commit, "has_changes": bool(changed or added)}
    return None


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    done = subprocess.run(command, capture_output=True, check=True, timeout=60)
    return done.stdout.decode(errors="replace").strip()
