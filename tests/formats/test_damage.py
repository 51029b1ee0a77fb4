"""Whatever happens to a file, reading it gives a result or an InputError."""

import json
import os
import resource
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import annotation_signal, noise, signal, write_edf

from somnotorch import InputError, read_recording, read_scoring
from somnotorch.datasets.manifest import read_manifest
from somnotorch.formats.challenge import read_vec

pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")

PIECES = [
    b"",
    b"-",
    b"0",
    b"9999999",
    b"1e308",
    b"nan",
    b"\n",
    b"\0",
    b",",
    b'"',
    b"\xff\xfe",
    b" ",
    b":",
    b"/",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 8),
        st.sampled_from(PIECES) | st.binary(max_size=3),
        st.booleans(),
    ),
    min_size=1,
    max_size=4,
)
TEXTS = {
    "a.csv": "Title\nonset,duration,event\n0,30,Sleep stage W\n30,30,N2\n41.5,4,Arousal\n",
    "b.txt": "0\n1\n2\n2\n5\n",
    "c.txt": "1;22:00:00;W\n2;22:00:30;N1\n3;22:01:00;N2\n",
    "d.tsv": "Epoch\tStart\tEnd\tStage\n1\t22:00:00\t22:00:30\tW\n2\t22:00:30\t22:01:00\tR\n",
    "e.xml": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStage>2</SleepStage><ScoredEvent>"
    "<Name>Arousal</Name><Start>3</Start><Duration>4</Duration></ScoredEvent></CMPStudyConfig>",
    "f.hea": "f 2 100/1(0) 20 1:05:30 20/7/89\n"
    "f.dat 16+2 -20(3)/mV 16 0 0 0 0 ECG\nf.dat 16+2 5/uV 16 0 0 0 0 EEG\n",
    "g.hea": "g 2 100 10\nf.dat 212x2 200 12 0 0 0 0 ECG\nf.dat 212:1 200 12 0 0 0 0 BP\n",
    "h.vec": "0.100\n0.250\n1.000\n",
    "records.csv": "record,subject,split\na,1,train\nb,2,test\n",
}


def read(path):
    if path.suffix in (".edf", ".hea"):
        for channel in read_recording(path).channels:
            assert len(channel.read(0, 50)) == 50
    if path.suffix == ".vec":
        assert read_vec(path).ndim == 1
    elif path.name == "records.csv":
        assert all(entry.subject for entry in read_manifest(path))
    elif path.suffix != ".hea":
        assert set(read_scoring(path, coding="nsrr").hypnogram().tolist()) <= {-1, 0, 1, 2, 3, 4}


@pytest.mark.parametrize("name", [*TEXTS, "i.edf", "j.arousal", "k.st"])
@settings(max_examples=int(os.environ.get("DAMAGE_EXAMPLES", 150)))
@given(edits=EDITS)
def test_damage_gives_an_input_error_and_nothing_else(name, edits, tmp_path, night, slpdb):
    path = tmp_path / name
    (tmp_path / "f.dat").write_bytes(bytes(range(90)))
    if name == "i.edf":
        stamps = annotation_signal([b"+0\x14\x14\0+0\x153\x14W\x14\0", b"+5\x14\x14\0"], 10)
        data = write_edf(path, [signal("EEG", noise(8), 4), stamps], kind="EDF+D").read_bytes()
    else:
        binary = {"j.arousal": night.with_suffix(".arousal"), "k.st": slpdb / "sim02-0001.st"}
        data = binary[name].read_bytes() if name in binary else TEXTS[name].encode()
    for where, length, piece, in_place in edits:
        start = int(where * len(data))
        data = data[:start] + piece + data[start + (len(piece) if in_place else length) :]
    path.write_bytes(data)
    try:
        read(path)
    except InputError as error:
        assert str(tmp_path) in error.source


LAB_FILES = Path(__file__).with_name("lab_files")
#: The recording or the scoring of each lab's case, where one of our own parsers reads it.
SAMPLES = {
    case.parent.name: (case.parent / (facts["scoring"] or facts["recording"]), facts)
    for case in sorted(LAB_FILES.glob("*/expected.json"))
    if "call" not in (facts := json.loads(case.read_bytes()))
    and not facts["recording"].endswith((".vhdr", ".set"))
}


@pytest.mark.parametrize("case", SAMPLES)
@settings(max_examples=int(os.environ.get("DAMAGE_EXAMPLES", 25)), deadline=10_000)
@given(edits=EDITS, nearness=st.sampled_from([1, 0.05]))
def test_a_labs_damaged_file_is_read_or_refused_in_little_memory(case, edits, nearness, tmp_path):
    """With a small `nearness`, the damage hits the header."""
    source, facts = SAMPLES[case]
    data = source.read_bytes()[:6000]
    for where, length, piece, in_place in edits:
        start = int(where * nearness * len(data))
        data = data[:start] + piece + data[start + (len(piece) if in_place else length) :]
    (path := tmp_path / source.name).write_bytes(data)
    peak_before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    try:
        if facts["scoring"]:
            night = read_recording(source.with_name(facts["recording"]))
            assert read_scoring(path, night, coding="nsrr").hypnogram().max(initial=0) <= 4
        else:
            for channel in read_recording(path).channels:
                assert len(channel.read(0, 50)) == 50
    except InputError as error:
        assert str(tmp_path) in error.source
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak_before
    assert grown < (2**28 if sys.platform == "darwin" else 2**18)  # 256 MB
