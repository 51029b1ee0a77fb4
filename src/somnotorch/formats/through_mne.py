"""BrainVision and EEGLAB recordings, which MNE reads."""

import re
from pathlib import Path

from somnotorch.formats.fields import read_bytes
from somnotorch.recording.limits import MAX_SCORING_BYTES, check_size
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError, optional

#: The format's name and MNE's reader, by the ending that the reader insists on.
FORMATS = {".vhdr": ("BrainVision", "read_raw_brainvision"), ".set": ("EEGLAB", "read_raw_eeglab")}
#: The file that names each of those that go with it.
HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def read_through_mne(path: Path) -> Recording:
    name, reader = FORMATS[path.suffix.lower()]
    head = read_bytes(path, None if name == "BrainVision" else 128)
    if claimed := re.search(rb"(?i)NumberOfChannels\s*=\s*(\d{1,18})", head[:MAX_SCORING_BYTES]):
        check_size(path, channels=int(claimed[1]))
    mne = optional("mne", f"{path}, which is {name}'s,")
    try:
        raw = getattr(mne.io, reader)(path, verbose="error")
    except Exception as error:  # MNE raises whatever its parsers run into
        cause = f"cannot be read as {name} by MNE ({' '.join(str(error).split())[:200]})."
        raise FormatError(path, f"{cause} Export it again, or as EDF.") from error
    check_size(path, channels=len(raw.ch_names), rate=raw.info["sfreq"])
    if not raw.n_times:
        raise FormatError(path, f"is a {name} recording without samples. Export it again.")
    files = [
        path,
        *(Path(file) for file in raw.filenames if file and Path(file) != path.absolute()),
    ]
    recording = Recording.from_mne(raw, name=path.stem, files=files)
    recording.notes.append(f"{path.name} is read as {name} through MNE, without its markers.")
    return recording
