import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

from somnotorch import InputError, InputWarning, Recording, read_recording, read_scoring

STAGES = [0, 1, 2, 3, 3, 4]
WORDS = ["W", "N1", "N2", "N3", "S4", "REM"]
CLOCKS = ["23:59:00", "23:59:30", "00:00:00", "00:00:30", "00:01:00", "00:01:30"]


def read(tmp_path, text, name="a.txt", encoding="utf-8", **options):
    recording = Recording.from_array(np.arange(180), rate=1, unit="uV", labels="x")
    recording.clock = 86400 - 60
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_scoring(tmp_path / name, recording, **options)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["", "Étude 12, scored on Monday"]),
    st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path, encoding, end, delimiter, case, title, clocks
):
    half = "4,5" if delimiter != "," else "4.5"
    rows = [
        (CLOCKS[i] if clocks else f"{30 * i}", "30", f"Sleep stage {w}")
        for i, w in enumerate("W1234R")
    ]
    rows.insert(3, ("00:00:10" if clocks else "70", half, "Arousal (réveil)"))
    lines = [
        title,
        *(delimiter.join(row) for row in [("Onset", "Duration", "Event"), *rows]),
        delimiter * 2,
    ]
    scoring = read(tmp_path, case(end.join(lines)), encoding=encoding)
    assert scoring.hypnogram().tolist() == STAGES
    assert scoring.spans("arousal") == [(70, 74.5)]


def lines(pattern, header=None):
    rows = [
        pattern.format(n=i + 1, t=30 * i, e=30 * i + 30, c=CLOCKS[i], w=w)
        for i, w in enumerate(WORDS)
    ]
    return "\n".join([header, *rows] if header else rows)


@pytest.mark.parametrize(
    "text",
    [
        lines("{w}"),
        lines("{w}", "[hypnogram]"),
        lines("{n},{w}"),
        lines("{t} {w}"),
        lines("{n};{c};{w}", "Hypnogram"),
        lines("{n}\t{w}", "Hypnogram"),
        lines("{n};{c};{w}"),
        lines("{w},{n}", "Stage,Epoch"),
        lines("{w}\t{e}", "stage\tend"),
        lines("{t}000,{w}", "onset (ms),stage"),
        lines("2020-01-01 {c},{w}", "Timestamp,Sleep Stage"),
        lines(
            "01.01.01, {c}, {t}, 30, {w}, ",
            "Date, Time, Recording onset, Duration, Annotation, Linked channel",
        ),
        "W\n1\n2\n3\n4\nR\n\n",
        "onset,stage\n0,W\n30,N1\n60,N2\n90,N3\n150,R",
    ],
)
def test_layouts_of_hypnograms(tmp_path, text):
    assert read(tmp_path, text).hypnogram().tolist() == STAGES


@pytest.mark.parametrize("position", ["", "Position\t"])
def test_remlogic(tmp_path, position):
    events = ["S0", "S1", "S2", "S3", "S4", "REM"]
    rows = [(c.replace(":", "."), f"SLEEP-{e}", 30) for c, e in zip(CLOCKS, events, strict=True)]
    rows[3:3] = [("00.00.05", "MCAP-A3", 12), ("00.00.20", "AROUSAL-SPONT", 5)]
    text = "RemLogic Event Export\nPatient:\tN\n\nEvents Included:\nMCAP-A3\nSLEEP-S0\n\n"
    text += f"Sleep Stage\t{position}Time [hh:mm:ss]\tEvent\tDuration[s]\tLocation\n"
    scoring = read(
        tmp_path, text + "\n".join(f"S2\t{position}{c}\t{e}\t{d}\tC4-A1" for c, e, d in rows)
    )
    assert scoring.hypnogram().tolist() == STAGES
    assert scoring.spans("arousal") == [(80, 85)]


def test_bids_events_with_integer_stages_and_absent_times(tmp_path):
    rows = [f"{30 * i}\t30\tn/a\t{code}\t0" for i, code in enumerate([0, 1, 2, 3, 3, 4])]
    text = "\n".join(
        [
            "onset\tduration\ttrial_type\tstage_hum\tstage_ai",
            *rows,
            "40\t8\tarousal\tn/a\tn/a",
            "n/a\tn/a\tarousal\tn/a\tn/a",
        ]
    )
    with pytest.warns(InputWarning, match="no onset in 1 row, such as line 9"):
        scoring = read(tmp_path, text, "a_events.tsv", coding="yasa")
    assert (scoring.hypnogram().tolist(), scoring.spans("arousal")) == (STAGES, [(40, 48)])


@pytest.mark.parametrize(
    ("coding", "codes"),
    [
        ("ucddb", "023451"),
        ("nsrr", "012345"),
        ("yasa", "012334"),
        ("isruc", "012335"),
        ("dreams", "".join(6 * code for code in "532104")),
        ({7: "W", 6: "N1", 5: "N2", 4: "N3", 3: "REM"}, "765443"),
        ("7=W,6=N1,5=N2,4=N3,3=R", "765443"),
    ],
)
def test_integer_codings_must_be_named(tmp_path, coding, codes):
    assert read(tmp_path, "\n".join(codes), coding=coding).hypnogram().tolist() == STAGES
    with pytest.raises(InputError, match="ucddb, nsrr, yasa, isruc, dreams"):
        read(tmp_path, "\n".join(codes))


def test_unknown_codes_holes_and_late_starts_are_unscored_and_reported(tmp_path):
    with pytest.warns(InputWarning) as caught:
        scoring = read(
            tmp_path, "onset,stage\n30,2\n60,2\n120,8\n150,2\n180,2\n210,2", coding="nsrr"
        )
    assert scoring.hypnogram(180).tolist() == [-1, 2, 2, -1, -1, 2]
    said = " ".join(str(warning.message) for warning in caught)
    assert all(
        part in said for part in ("'8' (1 time)", "start 30 s into", "outrun", "have no stage")
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,duration,event\n10,4,5,Arousal", "4 cells under 3"),
        ("onset;duration;event\n990;4;Arousal\n1,020;4;Arousal", "may group thousands"),
        ('onset,duration,event\n"1,020",4.5,Arousal', "may group thousands"),
        ("onset;duration;event\n1.050;4,5;Arousal\n900;4;Arousal", "may group thousands"),
        (" \n", "is empty"),
        ("onset,duration,event\nsoon,4,Arousal", "line 2 has 'soon'"),
        ("onset,duration,event\n10,-4,Arousal", "must not be negative"),
        ("W\t30\nN1\t90", "without guessing"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_epoch_numbers_before_a_long_wake_are_no_decimal_commas(tmp_path):
    codes = [2, 5, *[0] * 30]
    for text in ("{n},{code}", "{code},0"):
        rows = [text.format(n=n, code=code) for n, code in enumerate(codes, 1)]
        (tmp_path / "a.csv").write_text("\n".join(rows))
        assert read_scoring(tmp_path / "a.csv", coding="nsrr").hypnogram().tolist() == [
            2,
            4,
            *[0] * 30,
        ]


@pytest.mark.parametrize("name", ["stage", "value"])
def test_events_among_integer_stages(tmp_path, name):
    rows = [f"onset,duration,{name}", *(f"{30 * k},30,{k}" for k in range(6)), "70,4,Arousal"]
    scoring = read(tmp_path, "\n".join(rows), coding="nsrr")
    assert (scoring.hypnogram().tolist(), scoring.spans("arousal")) == (STAGES, [(70, 74)])


@pytest.mark.parametrize(("count", "late", "note"), [(4, 2, "start 60 s"), (6, 0, "time elapsed")])
def test_a_scoring_that_starts_at_midnight(tmp_path, count, late, note):
    rows = [f"00:0{k // 2}:{k % 2 * 30:02},N2" for k in range(count)]
    with pytest.warns(InputWarning, match=note):
        assert read(tmp_path, "\n".join(rows)).hypnogram().tolist() == [-1] * late + [2] * count


def test_a_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "a.csv").write_bytes("onset,event\n1,Zoë\n2,Zo".encode() + b"\xeb")
    assert [event.text for event in read_scoring(tmp_path / "a.csv").events] == ["Zoë", "Zoë"]


def event(start, duration, **fields):
    cells = "".join(
        f"<{k}>{v}</{k}>" for k, v in (fields | {"Start": start, "Duration": duration}).items()
    )
    return f"<ScoredEvent>{cells}</ScoredEvent>"


NSRR = "<PSGAnnotation><ScoredEvents>{}</ScoredEvents></PSGAnnotation>".format(
    event(0, 180, EventType="", EventConcept="Recording Start Time")
    + event(0, 0, EventType="Stages|Stages", EventConcept="Beginning of analysis period|Start")
    + "".join(
        event(30 * k, 30, EventType="Stages|Stages", EventConcept=f"Stage|{k}") for k in range(6)
    )
    + event(70, 5, EventType="Arousals|Arousals", EventConcept="ASDA arousal|Arousal (ADSA)")
    + event(72, 5, EventType="Arousals|Arousals", EventConcept="Spontaneous|apon aro")
    + event(90, 12, EventType="Respiratory|Respiratory", EventConcept="Hypopnea|Hypopnea")
)
PROFUSION = (
    "<CMPStudyConfig><SleepStages>{}</SleepStages><EpochLength>30</EpochLength>"
    "<ScoredEvents>{}</ScoredEvents></CMPStudyConfig>"
).format(
    "".join(f"<SleepStage>{k}</SleepStage>" for k in range(6)),
    event(70, 7, Name="Arousal (Apnea)") + event(90, 12, Name="Obstructive Apnea"),
)


@pytest.mark.parametrize("text", [NSRR, PROFUSION], ids=["nsrr", "profusion"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml(tmp_path, text, encoding):
    scoring = read(tmp_path, '<?xml version="1.0" encoding="UTF-8"?>' + text, "a.edf.XML", encoding)
    assert scoring.hypnogram().tolist() == STAGES
    assert (scoring.spans("arousal"), scoring.spans("apnea")) == ([(70, 77)], [(90, 102)])


def test_entities_oversized_scorings_and_scorings_as_recordings_are_refused(tmp_path):
    with pytest.raises(InputError, match="entities"):
        read(
            tmp_path,
            '<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><PSGAnnotation>&c;</PSGAnnotation>',
            "a.xml",
        )
    with pytest.raises(InputError, match="is a scoring or hypnogram"):
        read_recording(tmp_path / "a.xml")
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(257 * 2**20)
    with pytest.raises(InputError, match="up to 256 MB"):
        read_scoring(tmp_path / "big.csv")


@pytest.mark.realdata
def test_the_undocumented_ucddb_code():
    with pytest.warns(InputWarning, match=r"'8' \(11 times\)"):
        scoring = read_scoring(REAL / "format-samples" / "ucddb008_stage.txt", coding="ucddb")
    assert (scoring.hypnogram() == -1).sum() == 11
