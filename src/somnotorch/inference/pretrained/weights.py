"""Finding, fetching and checking the weights that are not in the wheel."""

import hashlib
import importlib.util
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from somnotorch.datasets.download import Mirrors, whole_body
from somnotorch.errors import CheckpointError, ConfigError, DataError, require
from somnotorch.runtime import progress
from somnotorch.runtime.files import atomic, default_cache_folder, format_bytes


class Published(NamedTuple):
    """A model's files: their `address`, each one's SHA-256 by its name, and each one's `size`."""

    address: str
    sums: Mapping[str, str]
    size: int


_DRCNN_SUMS = (
    "f59738b159c3984f82d7f53365906e15e36f8bd73e34fbb1ee257472c81e8549",
    "7dc9cdf5409f66c2cca82c1d19e91b075c575773bf2f3889be7276c69e35cff8",
    "c22cd99a7471cb505345816fba25e493e4af1f1791b62ec7d9d30cf4e5389f27",
    "7e029d741a62c71afdfdf8e91ec34b144fbf2b6e94ac0c349cbfe03ad74c9447",
)
DRCNN_ADDRESS = (
    "https://raw.githubusercontent.com/matthp/Physionet2018_Challenge_Submission/"
    "afcd314befc301a9f27f0b7a4d79798b6717710d/TrainedModels"
)
DRCNN_FILES = {
    f"Model_Auxiliary{k}_stateDict.pkl": digest for k, digest in enumerate(_DRCNN_SUMS, 1)
}
SOMNONET_ADDRESS = (
    "https://raw.githubusercontent.com/komdec/SomnoNet/"
    "6b01cac5f121cba23c40d36d849bda9535aa7ea2/weights"
)
SOMNONET_FILES = {
    "SomnoNet_shhs1_434k.pth": "ecb45f06b53b9e7545e206573d17f3d5040e50cf6b30640351105432d19d0d26"
}
#: The models whose weights are fetched from their authors.
DOWNLOADED = ("drcnn", "somnonet")
_UNET_FILE = "arousal_unet_v2.onnx"
_UNET_SUM = "9a084f8814a517f5d0dc550261d70c88cf82289c6518e30eceae236060e219b3"

_VARIABLE = "SOMNOTORCH_MODELS"
_TIMEOUT = 5.0  # seconds without an answer


def _published(model: str) -> Published:
    if model == "drcnn":
        return Published(DRCNN_ADDRESS, DRCNN_FILES, 3_799_829)
    return Published(SOMNONET_ADDRESS, SOMNONET_FILES, 1_797_294)


def contents_of(model: str) -> list[bytes]:
    """A model's files: from ``$SOMNOTORCH_MODELS``, else from the cache, else downloaded to it."""
    sums = _published(model).sums
    from_user = {name: _from_users_folder(model, name, digest) for name, digest in sums.items()}
    cache = default_cache_folder() / "models" / model
    _fetch_lacking(model, [name for name in sums if from_user[name] is None], cache)
    return [from_user[name] or _checked(cache / name, sums[name]) for name in sums]


def download_weights(model: str, folder: Path, mirror: str | None = None) -> None:
    """Put the weights into ``folder/model``. Files that are whole already are kept."""
    is_address = mirror is None or re.match("https?://", mirror)
    require(is_address, "--mirror", f"{mirror!r} is no http(s) address.")
    _fetch_lacking(model, list(_published(model).sums), folder / model, mirror)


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


def _is_whole(path: Path, digest: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest


def _fetch_lacking(model: str, names: list[str], folder: Path, mirror: str | None = None) -> None:
    """One short attempt, so that a prediction without a network does not wait for long."""
    address, sums, size = _published(model)
    address = mirror or address
    lacking = [name for name in names if not _is_whole(folder / name, sums[name])]
    if not lacking:
        return
    total = format_bytes(len(lacking) * size)
    progress.say(f"Downloading the weights of {model} ({total}) into {folder}")
    mirrors = Mirrors([address.rstrip("/")], timeout=_TIMEOUT, attempts=1)
    problem = f"has weights that could not be downloaded from {address}"
    remedy = (
        f"On a machine with a network, run: somnotorch download {model} DIR. "
        f"Then copy DIR here, and set {_VARIABLE}=DIR."
    )
    for name in progress.progress(lacking, "Downloading"):
        try:
            contents = mirrors.ask(name, whole_body)
        except DataError as error:
            raise CheckpointError(model, f"{problem} ({error.__cause__}). {remedy}") from error
        if hashlib.sha256(contents).hexdigest() != sums[name]:
            reason = "what came does not have the published SHA-256"
            raise CheckpointError(model, f"{problem} ({reason}). {remedy}")
        with atomic(folder / name) as scratch:
            scratch.write_bytes(contents)
