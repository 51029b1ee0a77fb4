"""Scorings: their own clocks and dates, unusual tables, and words that are not known."""

import datetime
import json

import numpy as np
import pytest

from somnotorch import InputError, InputWarning, Recording, read_scoring
from somnotorch.formats import text
from somnotorch.formats.scorings.vocabulary import event_meanings, to_stage
from somnotorch.recording import limits
from somnotorch.recording.channel import array_channel
from somnotorch.recording.channel_names import load_spellings
from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.targets import find_target

START = datetime.datetime(2024, 3, 1, 22)
STAGES = ["W", "W", "N1", "N2", "N2", "N3", "R", "R", "N2", "W"] * 3
CODES = [["W", "N1", "N2", "N3", "R"].index(stage) for stage in STAGES]

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(the stages (start|end|outrun)|gaps in the stages)"
)


def night(hours=1, day=None):
    channel = array_channel("SpO2", np.full(round(hours * 360), 95.0), 0.1, "%")
    return Recording("night", [channel], clock=22 * 3600, day=day)


def read(tmp_path, lines, recording=None, name="a.csv", **options):
    (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
    return read_scoring(tmp_path / name, recording, **options)


def at(seconds, form="%H:%M:%S"):
    return (START + datetime.timedelta(seconds=seconds)).strftime(form)


NSRR = """<PSGAnnotation><ScoredEvents><ScoredEvent>
<EventConcept>Recording Start Time</EventConcept>
<Start>0</Start><ClockTime>00.00.00 21.50.00</ClockTime></ScoredEvent><ScoredEvent>
<EventConcept>Hypopnea</EventConcept><Start>700</Start><Duration>20</Duration></ScoredEvent>
</ScoredEvents></PSGAnnotation>"""
ALICE = """<PatientStudy><RecordingStart>2024-03-01T21:50:00</RecordingStart>
<Event Type="Hypopnea" Start="700" Duration="20"/></PatientStudy>"""
MNE = "# orig_time : 2024-03-01 21:50:00\n# onset, duration, description\n700,20,Hypopnea"
TITLED = "Start time: 21:50:00\nonset,duration,event\n700,20,Hypopnea"
BOTH = "Start Time,Elapsed,Duration,Event\n22:01:40,700,20,Hypopnea"
LOG = "21:50:00.00\tSTART RECORDING\n22:01:40.00\tRESPIRATORY EVENT - DUR: 20.0 SEC. - HYPOPNEA"


@pytest.mark.parametrize("contents", [NSRR, ALICE, MNE, TITLED, BOTH, LOG])
def test_a_scoring_with_its_own_start_is_aligned_by_the_clocks(contents, tmp_path):
    with pytest.warns(InputWarning, match="starts 600 s before its recording"):
        assert read(tmp_path, [contents], night()).spans("apnea") == [(100, 120)]


def test_the_user_can_say_that_the_two_start_together(tmp_path):
    assert read(tmp_path, [NSRR], night(), times="elapsed").spans("apnea") == [(700, 720)]


@pytest.mark.filterwarnings("ignore:.*several days")
@pytest.mark.parametrize("hours", [20, 24, 48])
@pytest.mark.parametrize("first", [0, 6 * 3600])
@pytest.mark.parametrize("form", ["-,%H:%M:%S", "-,%Y-%m-%d %H:%M:%S", "%d.%m.%Y,%H:%M:%S"])
def test_events_below_the_stages_stay_on_their_day(hours, first, form, tmp_path):
    rows = [(first + 30 * k, 30, "N2") for k in range(960)]
    rows += [(first + 600, 20, "Obstructive apnea"), (first + 20_000, 20, "Hypopnea")]
    rows += [(first + 300, 5, "Arousal")]
    lines = [f"{at(onset, form)},{seconds},{label}" for onset, seconds, label in rows]
    scoring = read(tmp_path, ["Date,Time,Duration,Event", *lines], night(hours))
    assert [event.onset - first for event in scoring.events] == [300, 600, 20_000]
    assert scoring.stages.spans() == [(first, first + 28_800, 2)]


def test_a_rows_date_picks_the_second_night_of_a_recording(tmp_path):
    lines = ["Time,Duration,Event", f"{at(90_000, '%d/%m/%Y %H:%M:%S')},20,Apnea"]
    assert read(tmp_path, lines, night(48, START.toordinal())).events[0].onset == 90_000


@pytest.mark.parametrize(("duration", "next_onset"), [(10.2, 20.3), (10.25, 20.3), (11, 20.7)])
def test_events_that_only_touch_stay_two(duration, next_onset):
    events = (Event(10.1, duration, "apnea"), Event(next_onset, 15, "apnea"))
    scoring = Scoring("", events=events)
    assert len(scoring.spans("apnea")) == 2
    assert len(find_target("apnea", "all").derive(scoring, 60).spans(1)) == 2
    assert len(Scoring("", events=(events[0], Event(15, 15, "apnea"))).spans("apnea")) == 1


@pytest.mark.parametrize(
    "row",
    [
        "{stage}\t{onset}\t30",
        "{stage},{onset},{end}",
        "{stage} {onset} 30",
        "{stage};{onset}",
        "{stage},{clock},30",
        "{clock}    {stage}    30",
        "{code},{onset},30",
    ],
)
def test_a_table_without_a_header_may_have_its_stage_first(row, tmp_path):
    lines = [
        row.format(stage=stage, code=code, onset=30 * k, end=30 * k + 30, clock=at(30 * k))
        for k, (stage, code) in enumerate(zip(STAGES, CODES, strict=True))
    ]
    assert read(tmp_path, lines, night(0.25), coding="yasa").stage_codes.tolist() == CODES


def test_a_printed_table_may_have_spaces_in_its_cells_and_empty_ones(tmp_path):
    lines = [
        "Start Time   Event               Side   Duration",
        "22:01:00     Obstructive Apnea          12.5",
        "22:02:00     Leg Movement        left    2",
        "22:03:00     CH                         20",
    ]
    assert read(tmp_path, lines, night()).spans("apnea") == [(60, 72.5), (180, 200)]


@pytest.mark.parametrize("name", ["scorer", "expert", "scoring", "Dr_X", "majority", "value"])
@pytest.mark.parametrize("values", [STAGES, CODES])
@pytest.mark.parametrize("has_type", [False, True])
def test_a_bids_stage_column_is_found_by_its_values(name, values, has_type, tmp_path):
    lines = [f"onset\tduration\tsample\t{name}" + "\ttrial_type" * has_type]
    for k, value in enumerate(values):
        lines.append(f"{30 * k}\t30\t{3000 * k}\t{value}" + "\tsleep_epoch" * has_type)
    assert read(tmp_path, lines, name="a.tsv", coding="yasa").stage_codes.tolist() == CODES


def test_a_sidecar_at_the_data_sets_root_gives_the_codes_their_words(tmp_path):
    words = ["Wakefulness", "Stage N1", "Stage N2", "Stage N3", {"Description": "REM sleep"}]
    levels = {str(9 - code): word for code, word in enumerate(words)}
    (tmp_path / "task-sleep_events.json").write_text(json.dumps({"score": {"Levels": levels}}))
    (tmp_path / "dataset_description.json").write_text("{}")
    (folder := tmp_path / "sub-1" / "eeg").mkdir(parents=True)
    lines = ["onset\tduration\tscore", *(f"{30 * k}\t30\t{9 - c}" for k, c in enumerate(CODES))]
    assert read(folder, lines, name="sub-1_task-sleep_events.tsv").stage_codes.tolist() == CODES


@pytest.mark.parametrize("layout", ["timed", "jittered", "on change", "one a line"])
def test_a_stage_with_an_unknown_name_is_quoted_and_left_unscored(layout, tmp_path):
    stages = ["Dreaming" if stage == "R" else stage for stage in STAGES]
    changes = [k for k in range(30) if not k or stages[k] != stages[k - 1]]
    lines = {
        "timed": ["onset,duration,event", *(f"{30 * k},30,{s}" for k, s in enumerate(stages))],
        "jittered": ["onset,duration,event", *(f"{30.001 * k},30,{stages[k]}" for k in range(30))],
        "on change": ["onset,event", *(f"{30 * k},{stages[k]}" for k in changes)],
        "one a line": stages,
    }[layout]
    with pytest.warns(InputWarning, match="'Dreaming'.*--labels"):
        codes = read(tmp_path, lines, night(0.25)).stage_codes
    assert codes.tolist() == [-1 if code == 4 else code for code in CODES]


def test_light_and_deep_sleep_are_named_and_can_be_mapped(tmp_path):
    words = [word for word in ["Light", "Deep", "Light", "REM", "Wake"] for _ in range(10)]
    with pytest.warns(InputWarning, match="'Light'.*'Deep'.*Light: N2"):
        assert read(tmp_path, words).stage_codes[30] == 4
    mapped = read(tmp_path, words, labels={"Light": "N2", "Deep": "N3"})
    assert mapped.stage_codes[::10].tolist() == [2, 3, 2, 4, 0]


def test_the_vocabularies_know_other_names():
    for word in ("Paradoxical sleep", "Sueño paradójico", "Sonno paradosso", "Traumschlaf", "БДГ"):
        assert to_stage(word) == 4, word
    for code in ("OA", "CA", "MA", "OH", "CH", "MH", "ZA", "AO", "HC", "O.A.", "UH"):
        assert event_meanings(code) == ("apnea",), code
    for label in ("LegMovement", "Leg_Movement_Left", "Movimiento de pierna", "Beinbewegung"):
        assert event_meanings(label) == ("limb movement",), label


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        ("other", "EMG_LAT|EEG RAT1-RAT2|EMGLAT|EMG L-AT|EMG TA R|EMG Pierna|ECG RLeg"),
        ("other", "RIP Rate|Effort Rate|Thorax rate|Nasal Freq|Resp BPM|ECG RRI|ECG HRV"),
        ("pulse", "ECG Rate|ECGRate|EKG HR|Pleth Rate|PPG HR|SpO2 Pulse Rate"),
        ("emg", "EMG Chin|EEG Chin1|EMG submental"),
    ],
)
def test_what_follows_a_type_prefix_decides(kind, labels):
    kinds = {label: load_spellings().kind(label) for label in labels.split("|")}
    assert kinds == dict.fromkeys(kinds, kind)


@pytest.mark.parametrize(
    "contents",
    [
        "W\n" * 400,
        "W," * 400,
        "[" + "0," * 400 + "0]",
        NSRR.replace("<Start>0", "<a/>" * 900 + "<Start>0"),
    ],
    ids=["lines", "one line", "json", "xml"],
)
def test_a_scoring_beyond_the_limit_is_refused(contents, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MARKS", 100)
    monkeypatch.setattr("somnotorch.formats.scorings.xml._MAX_ELEMENTS", 300)
    with pytest.raises(InputError, match="which is the limit"):
        read(tmp_path, [contents], coding="nsrr")


def test_a_table_with_too_many_cells_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="over 100 cells"):
        read(tmp_path, ["onset,duration,stage", *(f"{30 * k},30,W" for k in range(60))])


def test_an_event_that_happens_to_last_an_epoch_is_no_stage(tmp_path):
    lines = ["onset,duration,event,stage", "12,14,Apnea,N2", "95,30,Apnea,N2"]
    scoring = read(tmp_path, lines)
    assert (len(scoring.events), scoring.stages.is_scored) == (2, False)
