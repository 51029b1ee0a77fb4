import json
import os
import re
import shlex
import subprocess
import sys
import zipfile

import made_up_weights
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REAL, ROOT, failure, metrics, run

from somnotorch.cli import COMMANDS
from somnotorch.config.compose import compose


def test_help_does_not_import_torch():
    code = f"""
import contextlib, sys
from somnotorch.cli import main
for command in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
    assert "torch" not in sys.modules, command
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.count("usage:") == 1 + len(COMMANDS)


@settings(max_examples=15)
@given(st.text(" aé=[](),:'\\-/#", min_size=1, max_size=12).map(lambda text: f"d{text}"))
def test_paths_and_labels_need_no_hydra_quoting(text):
    config = compose(
        "evaluate",
        [f"data.root={text}", f"montage.map.C3-M2={text}", "channels=[Resp (nasal),C3-M2]"],
    )
    assert (config["data"]["root"], config["montage"]["map"]) == (text, {"C3-M2": text})
    assert config["channels"] == ["Resp (nasal)", "C3-M2"]


def test_inspect(lab, capsys):
    assert run("inspect", lab / "sim01-0001.edf", "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert (
        result["duration"],
        result["gaps"],
        result["warnings"],
        sum(result["stages"].values()),
    ) == (900, [], [], 30)
    assert {"label": "SpO2", "kind": "spo2", "rate": 1, "unit": "%"}.items() <= result["channels"][
        0
    ].items()
    assert result["mapping"]["C3-M2"] == "EEG C3-A2"
    assert result["arousals"] == len(
        re.findall("RERA|SPONT|ARO RES", (lab / "sim01-0001-nsrr.xml").read_text())
    )
    assert run("inspect", lab / "sim01-0001.edf") == 0
    assert "ABDO RES" in capsys.readouterr().out
    assert "is a scoring" in failure(capsys, "inspect", lab / "sim01-0001-nsrr.xml")
    assert run("inspect", "--scoring", lab / "sim01-0001-nsrr.xml") == 0
    assert "does not exist" in failure(capsys, "inspect", lab / "absent.edf")


@pytest.mark.realdata
def test_inspect_the_real_night(capsys):
    night = REAL / "ucddb-night"
    arguments = [
        "inspect",
        night / "ucddb018.edf",
        "--scoring",
        night / "ucddb018_stage.txt",
        "--json",
    ]
    assert "Name the coding" in failure(capsys, *arguments)
    assert run(*arguments, "--coding", "ucddb") == 0
    result = json.loads(capsys.readouterr().out)
    assert result["stages"]["R"] == (night / "ucddb018_stage.txt").read_text().count("1")
    assert "has no unit" in result["warnings"][0]


def test_the_wheel_trains_from_any_folder_with_a_users_config(slpdb, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "somnotorch/report/night.js" in wheel.namelist()
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    own = "# @package _global_\ndefaults: [drowsiness_heart_rate, _self_]\n"
    own += "model: {head: {trees: 7}}\nfeatures: null\n"  # which has no kernel to compile again
    (tmp_path / "mine" / "experiment" / "small.yaml").write_text(own)
    code = "import somnotorch.cli as c; assert '/site/' in c.__file__; raise SystemExit(c.main())"
    arguments = [
        "train",
        "experiment=small",
        "--config-dir",
        "mine",
        "data=slpdb",
        f"data.root={slpdb}",
    ]
    subprocess.run(
        [sys.executable, "-c", code, *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        check=True,
    )
    [folder] = (tmp_path / "runs" / "small").iterdir()
    assert "trees: 7" in (folder / "config.yaml").read_text()
    assert {path.name for path in tmp_path.iterdir() if path.is_dir()} == {"site", "mine", "runs"}


@pytest.mark.filterwarnings("ignore:.*too little for an index:somnotorch.InputWarning")
@pytest.mark.filterwarnings("ignore:.*under 18 minutes")
@pytest.mark.parametrize("page", ["README.md", "docs/tutorials/own-folder.md"])
def test_a_pages_commands(page, tmp_path, monkeypatch):
    """Those that need no download run as written, but on shorter nights and for fewer epochs."""
    monkeypatch.chdir(tmp_path)
    made_up_weights.install(monkeypatch, tmp_path / "models")
    smaller = {
        "simulate": ["--hours", "0.2"],
        "train": ["trainer.max_epochs=2", "loader.epoch_size=4"],
    }
    commands = [words for words in commands_of(page) if words[0] not in ("download", "reproduce")]
    assert {command[0] for command in commands} >= {"simulate", "train", "predict"}
    for command in commands:
        assert run(*command, *smaller.get(command[0], [])) == 0
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1], {})
    assert metrics(tmp_path / "run")["simulated"]
    assert list(tmp_path.glob("own/*.html"))


def commands_of(page):
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    lines = re.findall(r"(?m)^somnotorch (.*)$", "".join(blocks))
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.realdata
def test_the_first_tutorial_shows_what_its_commands_give(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slpdb").symlink_to(REAL / "slpdb-beats")
    page = "docs/tutorials/first-model.md"
    for command in commands_of(page)[1:]:  # all but the download
        assert run(*command) == 0
    shown = dict(re.findall(r"auroc +(\w+) +([\d.]+)", (ROOT / page).read_text()))
    for name in ("spectrum", "exponent"):
        assert metrics(tmp_path / name)["test/auroc"] == pytest.approx(float(shown[name]), abs=0.01)


def test_the_notebooks_are_stored_executed_and_name_no_machines_folder():
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 6
    for path in notebooks:
        cells = [c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code"]
        assert all(cell["execution_count"] for cell in cells)
        data = [output.get("data", output) for cell in cells for output in cell["outputs"]]
        assert [own.pop("image/png") for own in data if "image/png" in own]
        assert not re.search(r"(?<![\w<])/(tmp|home|root|work|Users)/", json.dumps(data))
