"""``reproduce`` gives its finished table again only for the same nights, scorings and subjects."""

import json
import re
import shutil

import pytest
from support import failure, run

SMALL = "size=small windows.skip_start=0 trainer.max_epochs=1 loader.least_batches=2 logger=none"


@pytest.mark.parametrize("stored_format", [1, 2])
def test_other_scorings_or_subjects_are_refused(stored_format, lab, tmp_path, capsys):
    nights, paper = shutil.copytree(lab, tmp_path / "nights"), tmp_path / "paper"
    command = ["reproduce", "dwt_mlp", "data=folder", f"data.root={nights}", *SMALL.split()]
    command += ["channels=[C3-M2]", f"output={paper}"]
    assert run(*command) == 0
    table = re.search(r"(?s)dwt_mlp\n  Data.*", capsys.readouterr().out)[0]
    assert "Not comparable: the nights are simulated" in table
    stored = json.loads((paper / "paper.json").read_text())
    if stored_format == 1:
        stored = {key: stored[key] for key in ("nights", "channels", "overrides", "rows")}
        stored |= {"format": 1, "rows": [row[:12] for row in stored["rows"]]}
    else:
        for row in stored["rows"]:
            row[11] = "Other words, which end in chance"
    (paper / "paper.json").write_text(json.dumps(stored))
    assert run(*command) == 0
    assert capsys.readouterr().out == table

    scoring = next(nights.glob("*.xml"))
    text = scoring.read_text()
    scoring.write_text(text.replace("Stage 2 sleep|2", "Stage 3 sleep|3"))
    assert scoring.read_text() != text
    assert "other recordings or scorings" in failure(capsys, *command)
    scoring.write_text(text)
    rows = [f"{night.stem},person{k}" for k, night in enumerate(sorted(nights.glob("*.edf")))]
    (nights / "records.csv").write_text("\n".join(["record,subject", *rows]))
    assert "other subjects" in failure(capsys, *command)
