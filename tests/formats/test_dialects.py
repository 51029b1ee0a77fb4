"""A random scoring reads back from each dialect, however it is saved. Damaged, it is refused."""

import datetime
import itertools
import json
import os
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from somnotorch import InputError, InputWarning, Recording, read_recording, read_scoring
from somnotorch.formats.scorings.vocabulary import event_meanings, read_labels, to_stage

pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")

PLAIN = ["W", "N1", "N2", "N3", "R"]
FRENCH = ["Éveil", "N1", "N2", "N3", "REM"]
EMBLA = [f"SLEEP-{stage}" for stage in ("S0", "S1", "S2", "S3", "REM")]
SRO = [
    f"SRO:{s}" for s in ("Wake", "Stage1Sleep", "Stage2Sleep", "Stage34Sleep", "RapidEyeMovement")
]
ALICE = ["Wake", "NonREM1", "NonREM2", "NonREM3", "REM"]
NSRR = [0, 1, 2, 3, 5]


class Night(NamedTuple):
    start: datetime.datetime
    stages: list[int]
    events: list[tuple[float, float, bool]]  # onset, duration, and whether it is an apnea

    def at(self, seconds, form="%H:%M:%S.%f"):
        text = (self.start + datetime.timedelta(seconds=seconds)).strftime(form)
        return text[:-3] if form.endswith("%f") else text

    def marks(self, names, arousal, apnea):
        rows = [(30 * k, 30, names[stage]) for k, stage in enumerate(self.stages) if names]
        return sorted(rows + [(t, d, apnea if kind else arousal) for t, d, kind in self.events])

    def changes(self):
        pairs = enumerate(itertools.pairwise([None, *self.stages]))
        return [(30 * k, stage) for k, (before, stage) in pairs if stage != before]


def random_night(seed):
    rng = np.random.default_rng(seed)
    stages = np.repeat(rng.permutation(10) % 5, rng.integers(2, 5, 10)).tolist()
    onsets = np.sort(rng.choice(len(stages) - 1, 6, replace=False)) * 30
    events = [
        (t + rng.integers(1, 9) + 0.25, rng.integers(3, 18) + 0.5, k % 2)
        for k, t in enumerate(onsets)
    ]
    start = datetime.datetime(2021, *[(3, 4), (12, 31), (1, 1)][seed % 3], 23, 45 + seed % 15, 7)
    return Night(start, stages, [(float(t), float(d), kind) for t, d, kind in events])


def noxturnal(night):
    form = "%d/%m/%Y %H:%M:%S.%f"
    marks = night.marks(FRENCH, "Micro-éveil", "A. Obstructive")
    rows = [(text, night.at(t + d, form), d, night.at(t, form)) for t, d, text in marks]
    return [
        ("Événement", "Heure de fin", "Durée", "Heure de début"),
        ("[]", "[]", "[s]", "[]"),
        *rows,
    ]


def german(night):
    marks = night.marks(["Wach", *FRENCH[1:]], "Weckreaktion", "Zentrale Apnoe")
    rows = [(night.at(t), night.at(t + d), text) for t, d, text in marks]
    return [("Anfang", "Ende", "Ereignis"), *rows]


def mne_csv(night):
    origin = night._replace(start=datetime.datetime(1970, 1, 1))
    marks = night.marks([f"Sleep stage {s}" for s in PLAIN], "Arousal", "Hypopnea")
    return [
        ("onset", "duration", "description"),
        *((origin.at(t, "%Y-%m-%d %H:%M:%S.%f"), d, x) for t, d, x in marks),
    ]


def remlogic_text(night):
    rows = [
        ("W", night.at(t), text, d)
        for t, d, text in night.marks(EMBLA, "AROUSAL-APNEA", "APNEA-MIXED")
    ]
    return [("Stade de sommeil", "Heure [hh:mm:ss]", "Ev?nement", "Dur?e[s]"), *rows]


def bids(night):
    rows = [
        (t, d, "sleep_stage" if d == 30 else x, x if d == 30 else "n/a")
        for t, d, x in night.marks(PLAIN, "arousal", "OA")
    ]
    return [("onset", "duration", "trial_type", "staging"), *rows]


def twin(night):
    rows = [(t, f"Stage - {PLAIN[stage]}") for t, stage in night.changes()]
    for t, d, kind in night.events:
        rows.append(
            (
                t,
                f"Respiratory Event - Dur: {d} sec. - Hypopnea - Desat 91.0 %"
                if kind
                else f"Arousal - Dur: {d} sec. - Apnea",
            )
        )
        rows.append((t + 20, "LM - Dur: 1.5 sec. - Arousal"))
    return [(int(t // 30 + 1), night.at(t), text) for t, text in sorted(rows)]


def wisconsin(night):
    """The recording is paused for 200 s after its first minute."""
    rows = [(t, text) for _, at, text in twin(night) for t in [seconds_after(night, at)]]
    rows = [(t + 200 * (t >= 60), text) for t, text in rows]
    rows += [
        (-40, "Biocals"),
        (-1e-4, "Start Recording"),
        (60, "Paused"),
        (260 - 1e-9, "Recording Resumed"),
    ]
    return [(night.at(round(t, 2)), text) for t, text in sorted(rows)]


def seconds_after(night, text):
    return (datetime.datetime.strptime(text, "%H:%M:%S.%f") - night.start).total_seconds() % 86400


def luna(night):
    rows = [(PLAIN[s], ".", ".", f"e:{t // 30 + 1}", "...", ".") for t, s in night.changes()]
    for k, (t, d, kind) in enumerate(night.events):
        times = [
            (t, t + d),
            (night.at(t), night.at(t + d)),
            (f"0+00:{t // 60:02.0f}:{t % 60}", f"+{d}"),
        ][k % 3]
        rows.insert(0, ("apnea" if kind else "arousal", ".", ".", *times, "."))
    return [("class", "instance", "channel", "start", "stop", "meta"), *rows]


def domino(night, signal_type, rows):
    head = ["Signal ID: FlowD\\flow", f"Start Time: {night.at(0, '%d.%m.%Y %H:%M:%S')}"]
    return [(line,) for line in [*head, f"Signal Type: {signal_type}", "", *rows]]


def domino_events(night):
    def at(t):
        return night.at(t).replace(".", ",")

    marks = night.marks(None, "Arousal (EEG)", "Hypopnoe")
    return domino(night, "Impuls", [f"{at(t)}-{at(t + d)}; {d:.0f};{text}" for t, d, text in marks])


def domino_stages(night):
    rows = [
        f"{night.at(30 * k).replace('.', ',')}; {FRENCH[s]}" for k, s in enumerate(night.stages)
    ]
    return domino(night, "Discret", rows)


def elan(night):
    codes = np.repeat(np.take(NSRR, night.stages), 3).tolist()
    return [
        (x,)
        for x in [
            "time_base 10.0",
            "sampling_period 0.01",
            f"epoch_nb {len(codes)}",
            "epoch_list",
            *codes,
        ]
    ]


def visbrain(night):
    ends = [t for t, _ in night.changes()[1:]] + [30 * len(night.stages)]
    rows = [(FRENCH[s], float(end)) for (_, s), end in zip(night.changes(), ends, strict=True)]
    return [("*Duration_sec", float(ends[-1])), ("*Datafile", "night.edf"), *rows]


def tagged(name, **fields):
    return f"<{name}>" + "".join(f"<{k}>{v}</{k}>" for k, v in fields.items()) + f"</{name}>"


def early_nsrr(night):
    marks = night.marks(SRO, "SDO:ASDAArousal", "Unsure")
    events = "".join(
        tagged("ScoredEvent", EventConcept=x, Start=t, Duration=d) for t, d, x in marks
    )
    return f"<PSGAnnotation><ScoredEvents>{events}</ScoredEvents></PSGAnnotation>"


def remlogic_xml(night):
    form, marks = "%Y-%m-%dT%H:%M:%S.%f", night.marks(EMBLA, "AROUSAL", "HYPOPNEA")
    events = "".join(
        tagged("Event", Type=x, StartTime=night.at(t, form), StopTime=night.at(t + d, form))
        for t, d, x in marks
    )
    return (
        "<EventExport><EventTypes><EventType>DESAT</EventType></EventTypes>"
        f"<Events>{events}</Events></EventExport>"
    )


def alice(night):
    marks = night.marks(None, "Arousal", "MixedApnea")
    events = "".join(f'<Event Type="{x}" Start="{t}" Duration="{d}"/>' for t, d, x in marks)
    stages = "".join(f'<Stage Type="{ALICE[s]}" Start="{t}"/>' for t, s in night.changes())
    machine = '<MachineStaging><Stage Type="REM" Start="0"/></MachineStaging>'
    return (
        f"<PatientStudy><Events>{events}</Events>"
        f"<UserStaging>{stages}</UserStaging>{machine}</PatientStudy>"
    )


#: Each dialect's writer, and whether it holds stages, events or both.
DIALECTS = {
    writer.__name__: (writer, holds)
    for holds, writers in {
        "both": [
            noxturnal,
            german,
            mne_csv,
            remlogic_text,
            bids,
            twin,
            wisconsin,
            luna,
            early_nsrr,
            remlogic_xml,
            alice,
        ],
        "events": [domino_events],
        "stages": [domino_stages, elan, visbrain],
    }.items()
    for writer in writers
}
DIALECTS["dreem"] = (lambda night: json.dumps([NSRR[s] for s in night.stages]), "stages")
DIALECTS["one_line"] = (lambda night: [[NSRR[s] for s in night.stages]], "stages")
DIALECTS["stanford"] = (
    lambda night: [(k, NSRR[s], 7) for k, s in enumerate(night.stages, 1)],
    "stages",
)


def as_text(content, delimiter="\t", title=""):
    if isinstance(content, str):
        return content

    def cell(value):
        is_decimal = isinstance(value, float) and delimiter == ";"
        return str(value).replace(".", ",") if is_decimal else str(value)

    return "\n".join([title, *(delimiter.join(map(cell, row)) for row in content), 2 * delimiter])


def recording_of(night):
    recording = Recording.from_array(
        np.arange(30 * len(night.stages)), rate=1, unit="uV", labels="x"
    )
    recording.clock = 3600 * night.start.hour + 60 * night.start.minute + night.start.second
    return recording


@pytest.mark.parametrize("name", DIALECTS)
@settings(max_examples=15)
@given(
    st.integers(0, 10_000),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["", "Exported on Monday"]),
)
def test_a_scoring_reads_back(tmp_path, name, seed, encoding, end, delimiter, case, title):
    (writer, holds), night = DIALECTS[name], random_night(seed)
    text = case(as_text(writer(night), delimiter, title)).replace("\n", end)
    (path := tmp_path / "night.txt").write_bytes(text.encode(encoding))
    scoring = read_scoring(path, recording_of(night), coding="nsrr")
    assert scoring.stages.spans() == [] or holds != "events"
    assert scoring.stage_codes.tolist() == night.stages or holds == "events"
    for kind, name_ in enumerate(["arousal", "apnea"]):
        wanted = [(t, t + d) for t, d, k in night.events if k == kind and holds != "stages"]
        np.testing.assert_allclose(scoring.spans(name_), wanted, atol=0.011)


def oximeter(night):
    rows = [
        (night.at(2 * k, "%m/%d/%Y"), night.at(2 * k, "%I:%M:%S %p"), 90 + k % 9, 60 + k % 7)
        for k in range(40)
    ]
    return [("Date", "Time", "SpO2(%)", "PR(bpm)"), *rows]


def polar(night):
    rows = [(night.at(k, "%Y-%m-%dT%H:%M:%S.%f"), 990 + 20 * (k % 2)) for k in range(40)]
    return [("Phone timestamp", "RR-interval [ms]"), *rows]


RECORDINGS = {
    "oximeter": oximeter,
    "polar": polar,
    "kubios": lambda _: [(k + 0.5, 0.75 + k % 2 / 2) for k in range(40)],
}
PIECES = [
    "",
    "-",
    "0",
    "9" * 12,
    "1e308",
    "nan",
    "\n",
    "\0",
    ",",
    ";",
    "\t",
    '"',
    " ",
    ":",
    ".",
    "<",
    "[",
]


@pytest.mark.parametrize("name", [*DIALECTS, *RECORDINGS])
@settings(max_examples=int(os.environ.get("DAMAGE_EXAMPLES", 40)))
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)),
        min_size=1,
        max_size=4,
    )
)
def test_damage_gives_a_reading_or_an_input_error(tmp_path, name, edits):
    night = random_night(1)
    text = as_text((RECORDINGS.get(name) or DIALECTS[name][0])(night))
    for where, length, piece in edits:
        start = int(where**2 * len(text))
        text = text[:start] + piece + text[start + length :]
    (path := tmp_path / "night.txt").write_text(text)
    try:
        if name in RECORDINGS:
            assert all(len(c.read()) == c.length > 0 for c in read_recording(path).channels)
        else:
            assert set(read_scoring(path, recording_of(night), coding="nsrr").stage_codes) <= set(
                range(-1, 5)
            )
    except InputError as error:
        assert error.source == str(path)


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_tables_of_readings_are_the_same_however_saved(tmp_path, name, delimiter):
    content = RECORDINGS[name](random_night(14))  # which crosses midnight
    (tmp_path / "a.dat").write_text(as_text(content))
    (tmp_path / "b.csv").write_bytes(
        as_text(content, delimiter, "Mon étude").upper().encode("utf-16")
    )
    first, second = (read_recording(tmp_path / file) for file in ("a.dat", "b.csv"))
    assert first.duration == second.duration == (80 if name == "oximeter" else 40)
    np.testing.assert_array_equal(first.signal("PULSE"), second.signal("PULSE"))


def test_an_oximeter_across_the_end_of_summer_time_and_backwards(tmp_path):
    times = ["02:59:56", "02:59:58", "02:00:00", "02:00:02", "02:00:20"]
    rows = [f"{t},{90 + k}" for k, t in enumerate(times)]
    (path := tmp_path / "a.csv").write_text("\n".join(["Time,SpO2", *rows]))
    with pytest.warns(InputWarning, match="summer time"):
        night = read_recording(path)
    np.testing.assert_array_equal(night.signal("SpO2"), [90, 91, 92, 93, *[np.nan] * 8, 94])
    assert night.gaps == [(8, 24)]
    path.write_text("\n".join(["Time,SpO2", *rows[:1:-1][1:]]))
    assert read_recording(path).signal("SpO2").tolist() == [92, 93]
    path.write_text("Time,SpO2\n23:00,95\n23:00,95\n23:01,95")
    with pytest.raises(InputError, match="cut off the seconds"):
        read_recording(path)


def test_a_dropout_of_the_belt_moves_the_beats_and_a_late_packet_does_not(tmp_path):
    night, arrivals = random_night(0), np.arange(1.0, 61)
    arrivals[10:14], arrivals[40:] = 14, arrivals[40:] + 100
    rows = [f"{night.at(t, '%Y-%m-%dT%H:%M:%S.%f')};1000" for t in arrivals]
    (tmp_path / "a.txt").write_text("\n".join(["Phone timestamp;RR-interval [ms]", *rows]))
    assert read_recording(tmp_path / "a.txt").beats.tolist() == [*range(41), *range(140, 161)]


@pytest.mark.parametrize(
    ("label", "meanings"),
    [
        *(
            (label, "apnea")
            for label in (
                "H.Mixed",
                "Apnée obstructive",
                "Hypopn?e",
                "Ipopnea",
                "Obst. Apnea",
                "CA",
            )
        ),
        *(
            (label, "apnea")
            for label in ("Hypopnea w/o Arousal", "Apnea with desaturation", "Apneia Central")
        ),
        *(
            (label, "apnea arousal")
            for label in ("Hypopnée avec micro-éveil", "Apnoe mit Arousal", "OA + Arousal")
        ),
        *(
            (label, "arousal")
            for label in ("Micro-?veil", "Arousal (Apnea)", "Apnea Arousal", "Microdespertar")
        ),
        *(
            (label, "desaturation")
            for label in ("Désat", "SpO2 desaturation|SpO2 desaturation", "Desat - Apnea")
        ),
        ("Flow Limitation", "breathing"),
        ("No apnea", "note"),
        ("EvtType7", ""),
    ],
)
def test_what_labels_mean(label, meanings):
    assert " ".join(event_meanings(label)) == meanings
    assert to_stage(label) is None


def read(tmp_path, text, seconds=3600, clock=23 * 3600, **options):
    recording = Recording.from_array(np.arange(seconds), rate=1, unit="uV", labels="x")
    recording.clock = clock
    (tmp_path / "a.csv").write_text(text)
    return read_scoring(tmp_path / "a.csv", recording, **options)


def test_stamps_that_could_be_elapsed_or_of_the_clock(tmp_path):
    text = "time,duration,event\n00:10:00,10,Apnea\n00:20:00,10,Apnea"
    with pytest.warns(InputWarning, match="fit both.*--times"):
        assert read(tmp_path, text, 7200).events[0].onset == 4200
    assert read(tmp_path, text, 7200, times="elapsed").events[0].onset == 600
    assert read(tmp_path, text, 3600).events[0].onset == 600
    assert read(tmp_path, text.replace("time", "elapsed"), 7200).events[0].onset == 600


def test_dates_tell_the_nights_of_a_long_recording_apart(tmp_path):
    text = "start,duration,event\n02/01/2021 23:30:00,10,Apnea\n31/12/2020 23:30:00,10,Apnea"
    assert [event.onset for event in read(tmp_path, text, 50 * 3600).events] == [1800, 174_600]


def test_pages_of_20_s_must_be_named(tmp_path):
    text = "\n".join(["W"] * 90 + ["N2"] * 90)
    with pytest.raises(InputError, match="--epoch 20"):
        read(tmp_path, text)
    assert read(tmp_path, text, epoch=20).stages.spans() == [(0, 1800, 0), (1800, 3600, 2)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,stage\n0,W\n30,N1\n60,N2\n0,W\n30,N2\n60,N2", "several scorers"),
        ("epoch,anna,ben\n1,W,W\n2,N1,N2", "several scorers' columns .anna, ben"),
        (
            "onset,duration,event\n0,30,Foo\n30,30,Foo\n60,5,Bar",
            r"no label.*'Foo' \(2 times\).*--labels",
        ),
        (
            "<PSGAnnotation>" + "<a>" * 100_000 + "</a>" * 100_000 + "</PSGAnnotation>",
            "nested over",
        ),
        ("<PSGAnnotation><a/></PSGAnnotation>", "no stage and no list"),
        ("[" * 100_000 + "]" * 100_000, "one flat list"),
        ("time_base 1\nepoch_nb 99999999999\nepoch_list\n0", "epoch_nb"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: apnoea", "Did you mean apnea"),
        ("a: W\na: R", "twice"),
        ("- a", "a line for each"),
        ("a: &x W\nb: *x", "alias"),
        ("a: [W, R]", "several meanings"),
    ],
)
def test_bad_files_of_labels(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=f"a.yaml.*{cause}"):
        read_labels(tmp_path / "a.yaml")


def test_a_users_labels_go_before_the_vocabulary_and_stay_text(tmp_path):
    (tmp_path / "a.yaml").write_text("NO: N2\n7: R\nUnsure: ignore")
    text = "onset,duration,event\n0,30,no\n30,30,7\n40,10,Unsure"
    scoring = read(tmp_path, text, 60, labels=tmp_path / "a.yaml")
    assert (scoring.stage_names, scoring.events) == (["N2", "R"], ())
