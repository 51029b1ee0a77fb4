"""What a run shows in TensorBoard."""

import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from support import metrics, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from somnotorch.report import figures


def board_of(run):
    return EventAccumulator(str(run / "tensorboard"), {"images": 0}).Reload()


def pixels(event):
    return np.asarray(Image.open(io.BytesIO(event.encoded_image_string)))


def is_shaded(picture):
    return (picture == (0xF6, 0xCF, 0xAE)).all(-1)


def test_a_window_network_has_curves_inputs_and_a_fixed_stretch(mlp_run):
    board = board_of(mlp_run)
    tags = board.Tags()
    assert {"train/loss_epoch", "val/auprc", "val/loss", "test/auroc"} <= set(tags["scalars"])
    assert len(tags["scalars"]) < 25
    assert board.Scalars("train/learning_rate")[-1].value == pytest.approx(0.002)
    assert set(tags["images"]) == {"inputs/none", "inputs/arousal", "val/arousal/night"}
    assert set(board.PluginTagToContent("pr_curves")) == {"val/arousal", "test/arousal"}
    assert board.PluginTagToContent("hparams")
    [point] = board.Scalars("hp/test/index_error")
    assert point.value == pytest.approx(metrics(mlp_run)["test/index_error"])

    stretches = board.Images("val/arousal/night")
    assert [one.step for one in stretches] == [
        board.Scalars("val/score")[k].step for k in (0, 1, 3, 7)
    ]
    first, last = pixels(stretches[0]), pixels(stretches[-1])
    assert (first != last).any()
    assert is_shaded(first).any()
    assert (is_shaded(first).any(0) != is_shaded(last).any(0)).mean() < 0.05


def test_a_night_network_shows_each_output_and_the_confusion_of_stages(net_run):
    board = board_of(net_run)
    for tag in ("stage/night", "arousal/night", "apnea/night", "stage/confusion"):
        assert len(board.Images(f"val/{tag}")) == 2
    rates = [point.value for point in board.Scalars("train/learning_rate")]
    assert rates[-1] < max(rates) / 2


def test_a_forest_shows_the_features_that_it_relies_on(cohort, tmp_path):
    train("arousal_dwt_mlp", cohort, tmp_path, "model=forest", "channels=[C3-M2,SaO2]")
    assert "features/importances" in board_of(tmp_path).Tags()["images"]
    notes = json.loads((tmp_path / "model.json").read_text())["importances"]
    assert sum(notes.values()) == pytest.approx(1)
    assert next(iter(notes)).startswith("C3-M2: D")


def test_a_lane_shades_its_labels_and_draws_its_line_at_its_height():
    labels = np.arange(figures.WIDTH) // 50 == 2
    picture = figures.lanes("", {"a": 1.0 * labels}, (0, 720), {"a": labels})
    shaded = np.flatnonzero(is_shaded(picture).any(0))
    assert len(shaded) == pytest.approx(50, abs=2)
    is_line = picture[..., 2].astype(int) - picture[..., 0] > 60  # blue
    inside, outside = (is_line[:, shaded[0] + step].argmax() for step in (25, 75))
    assert outside - inside == pytest.approx(170 / 1.1, abs=2)


def test_a_points_name_shows_under_the_mouse_and_stays_text():
    def draw(axes):
        figures.named_points(axes, [1, 2], [3, 4], ["_a $x$", "</svg><b>"])

    svg = figures.inline_svg("t", draw, 1)
    titles = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}title")
    assert [title.text for title in titles] == ["_a $x$", "</svg><b>"]
    assert svg == figures.inline_svg("t", draw, 1)
