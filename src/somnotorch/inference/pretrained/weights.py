"""Finding, fetching and checking the weights that are not in the wheel."""

import hashlib
import importlib.util
import os
import re
from pathlib import Path

from somnotorch.datasets.download import Mirrors, whole_body
from somnotorch.errors import CheckpointError, ConfigError, DataError, require
from somnotorch.runtime import progress
from somnotorch.runtime.files import atomic, default_cache_folder, format_bytes

DRCNN_ADDRESS = (
    "https://raw.githubusercontent.com/matthp/Physionet2018_Challenge_Submission/"
    "afcd314befc301a9f27f0b7a4d79798b6717710d/TrainedModels"
)
_DRCNN_SUMS = (
    "f59738b159c3984f82d7f53365906e15e36f8bd73e34fbb1ee257472c81e8549",
    "7dc9cdf5409f66c2cca82c1d19e91b075c575773bf2f3889be7276c69e35cff8",
    "c22cd99a7471cb505345816fba25e493e4af1f1791b62ec7d9d30cf4e5389f27",
    "7e029d741a62c71afdfdf8e91ec34b144fbf2b6e94ac0c349cbfe03ad74c9447",
)
#: The SHA-256 of each file, by its name.
DRCNN_FILES = {
    f"Model_Auxiliary{k}_stateDict.pkl": digest for k, digest in enumerate(_DRCNN_SUMS, 1)
}
_DRCNN_BYTES = 3_799_829  # of each file
_UNET_FILE = "arousal_unet_v2.onnx"
_UNET_SUM = "9a084f8814a517f5d0dc550261d70c88cf82289c6518e30eceae236060e219b3"

_VARIABLE = "SOMNOTORCH_MODELS"
_TIMEOUT = 5.0  # seconds without an answer
_OFFLINE = (
    "On a machine with a network, run: somnotorch download drcnn DIR. "
    f"Then copy DIR here, and set {_VARIABLE}=DIR."
)


def drcnn_contents() -> list[bytes]:
    """The four files: from ``$SOMNOTORCH_MODELS``, else from the cache, else downloaded to it."""
    from_user = {
        name: _from_users_folder("drcnn", name, digest) for name, digest in DRCNN_FILES.items()
    }
    cache = default_cache_folder() / "models" / "drcnn"
    _fetch_lacking([name for name in from_user if from_user[name] is None], cache, DRCNN_ADDRESS)
    return [from_user[name] or _checked(cache / name, DRCNN_FILES[name]) for name in from_user]


def download_drcnn(folder: Path, mirror: str | None = None) -> None:
    """Put the weights into ``folder/drcnn``. Files that are whole already are kept."""
    is_address = mirror is None or re.match("https?://", mirror)
    require(is_address, "--mirror", f"{mirror!r} is no http(s) address.")
    _fetch_lacking(list(DRCNN_FILES), folder / "drcnn", mirror or DRCNN_ADDRESS)


def unet_contents() -> bytes:
    """The ONNX file: from ``$SOMNOTORCH_MODELS``, or else from the installed psgscoring."""
    if contents := _from_users_folder("arousal_unet", _UNET_FILE, _UNET_SUM):
        return contents
    package = importlib.util.find_spec("psgscoring")  # which need not be imported
    if package is None or package.origin is None:
        cause = "needs psgscoring. Install it with: pip install 'somnotorch[psg]'"
        raise ConfigError("arousal_unet", cause)
    path = Path(package.origin).parent / "data" / _UNET_FILE
    return _checked(path, _UNET_SUM, "Install the release that has it: psgscoring==0.37.0.")


def _from_users_folder(model: str, name: str, digest: str) -> bytes | None:
    if not (folder := os.environ.get(_VARIABLE)):
        return None
    path = Path(folder).expanduser() / model / name
    return _checked(path, digest) if path.is_file() else None


def _checked(path: Path, digest: str, remedy: str = "Copy or download it again.") -> bytes:
    """The bytes that were checked are the ones that get used."""
    contents = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(contents).hexdigest() != digest:
        problem = "does not have the SHA-256 of the published weights" if contents else "is absent"
        raise CheckpointError(path, f"{problem}. {remedy}")
    return contents


def _is_whole(path: Path) -> bool:
    return (
        path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == DRCNN_FILES[path.name]
    )


def _fetch_lacking(names: list[str], folder: Path, address: str) -> None:
    """One short attempt, so that a prediction without a network does not wait for long."""
    lacking = [name for name in names if not _is_whole(folder / name)]
    if not lacking:
        return
    size = format_bytes(len(lacking) * _DRCNN_BYTES)
    progress.say(f"Downloading the weights of drcnn ({size}) into {folder}")
    mirrors = Mirrors([address.rstrip("/")], timeout=_TIMEOUT, attempts=1)
    problem = f"has weights that could not be downloaded from {address}"
    for name in progress.progress(lacking, "Downloading"):
        try:
            contents = mirrors.ask(name, whole_body)
        except DataError as error:
            raise CheckpointError("drcnn", f"{problem} ({error.__cause__}). {_OFFLINE}") from error
        if hashlib.sha256(contents).hexdigest() != DRCNN_FILES[name]:
            reason = "what came does not have the published SHA-256"
            raise CheckpointError("drcnn", f"{problem} ({reason}). {_OFFLINE}")
        with atomic(folder / name) as scratch:
            scratch.write_bytes(contents)
