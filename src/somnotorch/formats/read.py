"""Opening a recording or a scoring, whatever its format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from somnotorch.errors import FormatError, require
from somnotorch.formats import wfdb_annotations
from somnotorch.formats.edf import NOT_A_RECORDING, read_edf
from somnotorch.formats.edf_annotations import read_edf_scoring
from somnotorch.formats.edf_header import is_edf
from somnotorch.formats.fields import file_size
from somnotorch.formats.scorings.table import TextScoring
from somnotorch.formats.scorings.vocabulary import find_coding
from somnotorch.formats.scorings.xml import read_xml_scoring
from somnotorch.formats.wfdb_record import read_wfdb
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.signals import Recording

EDF_ENDINGS = (".edf", ".bdf", ".rec")
TEXT_ENDINGS = (".txt", ".csv", ".tsv", ".eannot")
SCORING_ENDINGS = (*TEXT_ENDINGS, ".xml", ".st", ".apn", ".arousal", ".hyp")


def read_recording(source: Any) -> Recording:
    """Open an EDF, BDF or WFDB file, or wrap an MNE ``Raw``. No samples are read yet.

    A WFDB record is named by its header, its signal file, its folder or its bare name.
    """
    if isinstance(source, Recording):
        return source
    if hasattr(source, "get_data"):
        return Recording.from_mne(source)
    if hasattr(source, "shape"):
        raise FormatError("array", "has no rate or unit. Wrap it with Recording.from_array.")
    path = Path(source)
    ending = path.suffix.lower()
    if ending in SCORING_ENDINGS or path.name.endswith("-arousal.mat"):
        file_size(path)
        raise FormatError(path, NOT_A_RECORDING)
    if ending in EDF_ENDINGS and not path.is_dir():
        return read_edf(path)
    if ending == ".hea":
        return read_wfdb(path)
    bare = path.parent / path.stem if ending in (".mat", ".dat") else path
    for header in (Path(f"{bare}.hea"), path / f"{path.name}.hea"):
        if header.is_file():
            return read_wfdb(header)
    if is_edf(path):
        return read_edf(path)
    raise FormatError(path, "is neither EDF nor BDF, and has no WFDB header (.hea) beside it.")


def read_scoring(
    path: str | Path,
    recording: Recording | None = None,
    *,
    coding: str | Mapping[Any, str] | None = None,
    epoch: float | None = None,
) -> Scoring:
    """Read stages and events.

    Parameters
    ----------
    recording : Recording, optional
        Aligns the scoring with this recording by time, and cuts it to that.
    coding : str or mapping, optional
        What integer stages mean: ucddb, nsrr, yasa, isruc, dreams, or ``{0: "W", ...}``.
    epoch : float, optional
        The seconds that a row of a text hypnogram lasts, if the file does not say and it is not 30.
    """
    path, codes = Path(path), find_coding(coding)
    require(epoch is None or 0 < epoch <= 3600, "epoch", f"{epoch} is no length of an epoch.")
    ending = path.suffix.lower()
    clock, duration = (recording.clock, recording.duration) if recording else (None, None)
    if ending == ".xml":
        scoring = read_xml_scoring(path)
    elif ending == ".st":
        scoring = wfdb_annotations.read_st(path)
    elif ending == ".apn":
        scoring = wfdb_annotations.read_apn(path)
    elif ending == ".arousal":
        scoring = wfdb_annotations.read_arousal_events(path, duration)
    elif ending == ".mat":
        from somnotorch.formats.challenge_labels import read_challenge_labels

        scoring = read_challenge_labels(path, duration)
    elif ending in EDF_ENDINGS or (ending not in TEXT_ENDINGS and is_edf(path)):
        scoring = read_edf_scoring(path, clock)
    else:
        scoring = TextScoring(path, codes, epoch, clock, duration).read()
    return scoring.fitted(recording.duration, recording.gaps) if recording else scoring
