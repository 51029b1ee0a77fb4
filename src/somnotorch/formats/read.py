"""Opening a recording or a scoring, whatever its format."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from somnotorch.formats import through_mne, wfdb_annotations
from somnotorch.formats.edf import NOT_A_RECORDING, read_edf
from somnotorch.formats.edf_annotations import read_edf_scoring
from somnotorch.formats.edf_header import is_edf
from somnotorch.formats.fields import file_size, read_bytes
from somnotorch.formats.intervals import is_intervals, read_intervals
from somnotorch.formats.oximeter import is_oximetry, read_oximeter
from somnotorch.formats.scorings.detect import read_text_scoring
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.scorings.vocabulary import find_coding, read_labels
from somnotorch.formats.text import decode, filled_lines, first_lines
from somnotorch.formats.wfdb_record import read_wfdb
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError, require

EDF_ENDINGS = (".edf", ".bdf", ".rec")
TEXT_ENDINGS = (".txt", ".csv", ".tsv", ".eannot")
SCORING_ENDINGS = (
    ".eannot",
    ".xml",
    ".st",
    ".apn",
    ".arousal",
    ".hyp",
    ".annot",
    ".rml",
    ".sta",
    ".json",
)


def is_text_recording(path: Path) -> bool:
    """Whether a file is an oximeter's table or a list of intervals between beats."""
    lines = first_lines(path)
    return is_oximetry(path, lines) or is_intervals(path, lines)


def read_recording(source: Any) -> Recording:
    """Open a recording, or wrap an MNE ``Raw``. An EDF or WFDB file's samples are not read yet.

    It takes EDF, BDF, WFDB, a home oximeter's CSV file, a list of intervals between heartbeats, and
    through MNE BrainVision and EEGLAB. A WFDB record is named by its header, its signal file, its
    folder or its bare name.
    """
    if isinstance(source, Recording):
        return source
    if hasattr(source, "get_data"):
        return Recording.from_mne(source)
    if hasattr(source, "shape"):
        raise FormatError("array", "has no rate or unit. Wrap it with Recording.from_array.")
    return _by_ending(Path(source))


def _by_ending(path: Path) -> Recording:
    ending = path.suffix.lower()
    if ending in SCORING_ENDINGS or path.name.endswith("-arousal.mat"):
        file_size(path)
        raise FormatError(path, NOT_A_RECORDING)
    if ending in EDF_ENDINGS and not path.is_dir():
        return read_edf(path)
    if ending == ".hea":
        return read_wfdb(path)
    if ending in through_mne.FORMATS:
        return through_mne.read_through_mne(path)
    if ending in through_mne.HEADERS and path.with_suffix(through_mne.HEADERS[ending]).is_file():
        return through_mne.read_through_mne(path.with_suffix(through_mne.HEADERS[ending]))
    bare = path.parent / path.stem if ending in (".mat", ".dat", ".qrs") else path
    for header in (Path(f"{bare}.hea"), path / f"{path.name}.hea"):
        if header.is_file():
            return read_wfdb(header)
    return _by_content(path)


def _by_content(path: Path) -> Recording:
    if is_edf(path):
        return read_edf(path)
    if is_oximetry(path, lines := first_lines(path)):
        return read_oximeter(path)
    if is_intervals(path, lines):
        return read_intervals(path, filled_lines(path, decode(path, read_bytes(path))))
    if path.suffix.lower() in TEXT_ENDINGS:
        cause = "An oximeter's table needs columns such as Time, SpO2 and Pulse"
        raise FormatError(path, f"{NOT_A_RECORDING} {cause}, and beats one interval a line.")
    raise FormatError(path, "is neither EDF nor BDF, and has no WFDB header (.hea) beside it.")


def read_scoring(
    path: str | Path,
    recording: Recording | None = None,
    *,
    coding: str | Mapping[Any, str] | None = None,
    epoch: float | None = None,
    labels: str | PathLike[str] | Mapping[str, Any] | None = None,
    scorer: str | None = None,
    times: str | None = None,
) -> Scoring:
    """Read stages and events. A file that marks stretches of time, all unknown, is refused.

    Parameters
    ----------
    recording : Recording, optional
        Aligns the scoring with this recording by time, and cuts it to that.
    coding : str or mapping, optional
        What integer stages mean: ucddb, nsrr, yasa, isruc, dreams, or ``{0: "W", ...}``.
    epoch : float, optional
        The seconds that a row of a text hypnogram lasts, if the file does not say and it is not 30.
    labels : path or mapping, optional
        What your own labels mean, such as ``{"EvtType7": "apnea"}``, or a YAML file of that.
    scorer : str, optional
        Whose rows or column to read, in a file that several scorers share.
    times : str, optional
        Whether ``hh:mm:ss`` is the ``clock``'s time or time ``elapsed``, where both would fit.
    """
    options = {"coding": coding, "epoch": epoch, "labels": labels, "scorer": scorer, "times": times}
    scoring = read_labelled(Path(path), recording, **options)
    if not scoring.events or any(event.duration for event in scoring.events):
        scoring.check_understood()
    return scoring


def read_labelled(path: Path, recording: Recording | None, **options: Any) -> Scoring:
    """`read_scoring`, for a caller who may have a use for labels that are unknown."""
    epoch, times, scorer = (options.get(name) for name in ("epoch", "times", "scorer"))
    require(epoch is None or 0 < epoch <= 3600, "epoch", f"{epoch} is no length of an epoch.")
    require(
        times in (None, "clock", "elapsed"), "times", f"must be clock or elapsed, not {times!r}."
    )
    coding, labels = find_coding(options.get("coding")), read_labels(options.get("labels"))
    facts = (recording.clock, recording.duration, recording.gaps) if recording else (None, None, [])
    reading = Reading(
        path, coding, epoch, labels, None if scorer is None else str(scorer), times, *facts
    )
    ending = path.suffix.lower()
    if ending in wfdb_annotations.SCORINGS:
        scoring = wfdb_annotations.SCORINGS[ending](reading)
    elif ending == ".mat":
        from somnotorch.formats.challenge_labels import read_challenge_labels

        scoring = read_challenge_labels(path, reading.duration)
    elif ending in EDF_ENDINGS or is_edf(path):
        scoring = read_edf_scoring(reading)
    else:
        scoring = read_text_scoring(reading)
    return scoring.fitted(recording.duration, recording.gaps) if recording else scoring
