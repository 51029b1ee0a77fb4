import fractions
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import failure, noise, run, signal, task, write_edf

import somnotorch
from somnotorch import InputError, InputWarning, Recording
from somnotorch.data.cohort import open_nights
from somnotorch.inference import pretrained
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.recording.channel import array_channel
from somnotorch.recording.track import runs_of
from somnotorch.runtime.devices import CPU


def edited(run_folder, tmp_path, edit):
    contents = torch.load(run_folder / "best.ckpt", weights_only=True)
    edit(contents["somnotorch"])
    torch.save(contents, tmp_path / "edited.ckpt")
    return tmp_path / "edited.ckpt"


@pytest.mark.parametrize(
    "target", ["torch.nn.Identity", "somnotorch.models.base.Model", "somnotorch.models.lazy_loader"]
)
def test_foreign_parts_are_refused(mlp_run, tmp_path, target):
    path = edited(
        mlp_run, tmp_path, lambda d: d["config"]["model"]["network"].update(_target_=target)
    )
    with pytest.raises(InputError, match="not part of somnotorch.*--trust"):
        somnotorch.load(path)


def test_trust_allows_foreign_parts(mlp_run, night, tmp_path, capsys):
    path = edited(
        mlp_run,
        tmp_path,
        lambda d: d["config"]["model"]["network"].update(
            _target_="somnotorch.models.networks.windows.Mlp"
        ),
    )
    command = ("predict", path, night, "--out", tmp_path / "out", "--write", "vec")
    assert "--trust" in failure(capsys, *command)
    assert run(*command, "--trust") == 0


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda d: d.update(format=99), "Upgrade"),
        (lambda d: d.update(extra=fractions.Fraction(1, 2)), "Python objects"),
        (lambda d: d.pop("shape"), "whole model"),
        (lambda d: d.pop("format"), "not written by somnotorch"),
    ],
)
def test_unusable_checkpoints(mlp_run, tmp_path, edit, cause):
    with pytest.raises(InputError, match=f"edited.ckpt.*{cause}"):
        somnotorch.load(edited(mlp_run, tmp_path, edit))


def test_cut_and_flipped_checkpoints(mlp_run, tmp_path):
    whole = (mlp_run / "best.ckpt").read_bytes()
    for data in (b"", whole[:9000], whole[:90_000] + bytes([whole[90_000] ^ 1]) + whole[90_001:]):
        (tmp_path / "a.ckpt").write_bytes(data)
        with pytest.raises(InputError, match="a.ckpt: is damaged"):
            somnotorch.load(tmp_path / "a.ckpt")


def copy_of(night, edit=lambda values: None, units=None, gaps=(), seconds=900):
    source = somnotorch.read_recording(night)
    values = np.stack([channel.read()[: 200 * seconds] for channel in source.channels])
    edit(values)
    units = {c.label: c.unit for c in source.channels} | (units or {})
    return Recording(
        "copy",
        [array_channel(n, v, 200, u) for (n, u), v in zip(units.items(), values, strict=True)],
        gaps=gaps,
    )


@pytest.mark.parametrize("fixture", ["mlp_run", "net_run"])
def test_flat_missing_and_unrecorded_stretches(fixture, night, request):
    def spoil(values):
        values[:, :20_000], values[:, 40_000:60_000], values[3], values[:, 100_000:120_000] = (
            0,
            np.nan,
            5,
            np.nan,
        )

    predictor = somnotorch.load(request.getfixturevalue(fixture) / "best.ckpt")
    with pytest.warns(InputWarning, match="minutes") as said:
        probability = predictor.predict(copy_of(night, spoil, gaps=[(500, 600)])).probability()
    assert "no signal in C4-M1" in str(said[0].message)
    assert "3 minutes are flat or missing" in str(said[1].message)
    assert runs_of(np.isnan(probability)).tolist() == [
        [0, 20_000],
        [40_000, 60_000],
        [100_000, 120_000],
    ]
    assert 0 <= np.nanmin(probability) < np.nanmax(probability) <= 1
    with pytest.raises(InputError, match="lasts 10 s, less than a window"):
        predictor.predict(copy_of(night, seconds=10))


def test_a_blank_unit_stops_only_a_method_that_depends_on_scale(mlp_run, net_run, night):
    blank = copy_of(night, units={"C3-M2": ""})
    with (
        pytest.warns(InputWarning, match="no unit"),
        pytest.raises(InputError, match="depends on scale"),
    ):
        somnotorch.load(mlp_run / "best.ckpt").predict(blank)
    with pytest.warns(InputWarning, match="no unit"):
        assert np.isfinite(
            somnotorch.load(net_run / "best.ckpt").predict(blank).probability()
        ).all()
    told = somnotorch.load(mlp_run / "best.ckpt", montage={"units": {"C3-M2": "uV"}}).predict(blank)
    np.testing.assert_array_equal(
        told.probability(), somnotorch.load(mlp_run / "best.ckpt").predict(night).probability()
    )


def test_a_method_that_depends_on_scale_needs_one_unit_in_all_nights(tmp_path):
    records = []
    for name, unit in (("a", "mmHg"), ("b", "cmH2O")):
        path = write_edf(tmp_path / f"{name}.edf", [signal("AIRFLOW", noise(6000), 100, unit)])
        (tmp_path / f"{name}.txt").write_text("N2\nW\n")
        records.append(somnotorch.Record(path, tmp_path / f"{name}.txt"))
    sleeptight = task(
        "arousal_sleeptight", "channels=[AIRFLOW]", "outputs=[stage]", "windows.purity=null"
    )
    assert open_nights(records[:1], sleeptight, CPU, None)[0].units == {"AIRFLOW": "mmHg"}
    with pytest.raises(InputError, match="b.edf: AIRFLOW is in 'cmH2O', not in 'mmHg'"):
        open_nights(records, sleeptight, CPU, None)


def test_a_calibration_finds_its_subset_whatever_the_channels_are_called(tmp_path):
    stored = Checkpoint.load(pretrained.find("apnea"), trust=False)
    channels = ["Flow + Thor in lab", "heart_rate"]
    method = replace(stored.method, channels=channels, subsets=[channels[:1]])
    calibrations = {Group("apnea", tuple(channels[:1])): Calibration(2.0, (0.0, 1.0))}
    replace(stored, method=method, calibrations=calibrations).save(tmp_path / "a.ckpt")
    assert Checkpoint.load(tmp_path / "a.ckpt", trust=False).calibrations == calibrations


def test_the_night_network_on_subsets_other_sites_and_other_chunks(net_run, night, tmp_path):
    whole = somnotorch.load(net_run / "best.ckpt").predict(night, explain=True)
    assert set(whole.events[0].drivers) == set(whole.channels)
    path = edited(net_run, tmp_path, lambda d: d["config"]["windows"].update(length=170))
    for output in ("arousal", "stage"):
        np.testing.assert_allclose(
            somnotorch.load(path).predict(night).probability(output),
            whole.probability(output),
            atol=1e-4,
        )
    eeg = somnotorch.read_recording(night).signal("F3-M2")
    with pytest.warns(InputWarning, match="has no F3-M2; Fpz-Cz, of the same kind"):
        other = somnotorch.load(path).predict(
            Recording.from_array(eeg, rate=200, unit="uV", labels="Fpz-Cz")
        )
    only = somnotorch.load(path, channels=["F3-M2"]).predict(night)
    np.testing.assert_allclose(other.probability("stage"), only.probability("stage"), atol=1e-5)
