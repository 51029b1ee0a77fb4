from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import composed, method, task

from somnotorch import read_recording
from somnotorch.config.build import build_model, instantiate
from somnotorch.data.night import Night, NightWindows
from somnotorch.data.task import Interface
from somnotorch.models import NightModel, NightNetwork, USleep, stitching
from somnotorch.models.ensemble import Ensemble
from somnotorch.models.night_net import bands
from somnotorch.models.night_net.augment import read_slowly
from somnotorch.models.night_net.bands import STEADINESS_FIELD, steadiness
from somnotorch.models.night_net.context import maxima_around, means_around, sums_around
from somnotorch.models.night_net.encoders import Encoder
from somnotorch.runtime.devices import CPU
from somnotorch.steps.base import Layout

NAMES = ["C3", "C4", "ABD", "CHEST", "SaO2", "C3 level", "C4 level"]
LAYOUT = Layout(NAMES, ["eeg"] * 2 + ["effort"] * 2 + ["spo2"] + ["level"] * 2, 128)
RATES = {"effort": 8, "spo2": 1, "level": 1}
ABD, BELTS = slice(256, 264), slice(256, 272)


def model(*overrides):
    torch.manual_seed(0)
    config = composed("night_net", "model.network.spans=[1,4,16]", *overrides)
    interface = Interface((275, 1), {"arousal": 2, "stage": 5}, LAYOUT, rates=RATES)
    return instantiate(config["model"], "model", interface).eval()


def rows(seconds):
    values = torch.randn(2, 275, seconds, generator=torch.Generator().manual_seed(1))
    values[:, 272] += 95
    return values


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ("front_end=bands", 1e-5),
        ("front_end=learned", 1e-5),
        ("front_end=scattering", 2e-3),
        ("front_end=learned block=dilated stride=2 coarse_from=null", 1e-5),
    ],
)
def test_a_chunk_with_context_equals_the_whole(settings, tolerance):
    net, x = model(*(f"model.network.{setting}" for setting in settings.split())), rows(400)
    reach = net.network.receptive_field + -net.network.receptive_field % 10
    chunk = net.probabilities(x[..., 190 - reach : 210 + reach])["stage"]
    torch.testing.assert_close(
        chunk[:, reach:-reach], net.probabilities(x)["stage"][:, 190:210], atol=tolerance, rtol=0
    )


def test_nothing_beyond_the_reach_changes_a_second():
    net, x = model(), rows(400).requires_grad_()
    for second in (200, 204):
        (gradient,) = torch.autograd.grad(net.logits(x)["stage"][0, second, 0], x)
        felt = gradient[0].nan_to_num().abs().amax(0).nonzero()[:, 0] - second
        assert net.network.receptive_field - 12 < felt.abs().max() <= net.network.receptive_field


def test_the_cached_front_end_and_longer_chunks_change_nothing(night):
    settings = ("night_net", "channels=[C3-M2,ABD,SaO2]", "windows.length=60")
    results, recording = [], read_recording(night)
    for front_end in (True, False):
        torch.manual_seed(0)
        own = task(*settings, front_end=front_end)
        net = build_model(method(*settings), own.interface(())).eval()
        windows = NightWindows(Night.of(recording, own.pipeline.open(recording, CPU)))
        windows = windows.in_long_chunks(own.pipeline, net.chunking) if front_end else windows
        assert len(windows.indices) == (1 if front_end else 15)
        answers = [
            stitching.BatchProbabilities.of(indices, Ensemble([net, net]).probabilities(inputs))
            for indices, inputs in own.pipeline.batches(windows.night.inputs, CPU)
        ]
        results.append(stitching.estimates(own, windows.night, answers)["arousal"].raw.values)
    np.testing.assert_allclose(*results, atol=1e-3)
    assert results[0][:, 1].std() > 0.01


def test_one_row_is_measured_as_it_is_among_others():
    x, present = torch.randn(2, 32 * 20), torch.ones(2, 20, 1)
    alone, both = bands.measure(x[:1], present[:1]), bands.measure(x, present)
    torch.testing.assert_close(alone, both[:1], atol=1e-4, rtol=0)


def test_a_gain_on_the_measures_is_nearly_that_on_the_samples():
    time, present = torch.arange(128 * 30) / 128, torch.ones(1, 30, 1)
    x = (torch.randn(len(time), generator=torch.Generator().manual_seed(0)) + time.sin() / 2)[None]
    before, wanted = bands.measure(x, present), bands.measure(-1.4 * x, present)
    found = bands.amplified(before[None], torch.tensor([[[-1.4]]]))[0]
    assert (found - wanted).abs().mean() < 0.02 < 0.2 < (before - wanted).abs().mean()


def test_an_ensemble_runs_a_fixed_front_end_once(monkeypatch):
    nets, calls, measure = [model(), model("model.network.width=8")], [], bands.measure
    expected = sum(net.probabilities(rows(30))["stage"] for net in nets) / 2
    monkeypatch.setattr(bands, "measure", lambda *given: calls.append(1) or measure(*given))
    torch.testing.assert_close(Ensemble(nets).probabilities(rows(30))["stage"], expected)
    assert len(calls) == 2  # the EEG and the belts


def test_padding_changes_nothing_and_no_channel_gives_finite_scores():
    net, x = model(), rows(40)
    padded = torch.cat([x, x * torch.nan], dim=-1)
    result = net.probabilities(padded)["arousal"]
    torch.testing.assert_close(result[:, :40], net.probabilities(x)["arousal"])
    assert result.isfinite().all()


def test_leaving_a_channel_out_equals_its_absence():
    net, x = model(), rows(30)
    explained = net.explained(x)
    x[:, ABD] = torch.nan
    torch.testing.assert_close(explained["arousal without ABD"], net.probabilities(x)["arousal"])
    assert (explained["arousal without ABD"] - explained["arousal"]).abs().max() > 0.01


@pytest.mark.parametrize("settings", ["stride=1", "block=dilated stride=2 coarse_from=null"])
def test_the_shortcut_of_the_attributions_equals_running_the_network_again(settings):
    net, x = model(*(f"model.network.{setting}" for setting in settings.split())), rows(200)
    x[0, :128, 50:120] = x[1, :272, 90:140] = torch.nan  # some seconds keep only one channel
    seconds = torch.zeros(200, dtype=torch.bool)
    seconds[:5] = seconds[100:130] = seconds[199] = True
    expected = net.explain(x).without(seconds)  # with gradients it takes no shortcut
    with torch.no_grad():
        found = net.explain(x).without(seconds)
    for name, outputs in expected.items():
        ours, plain = found[name]["arousal"], outputs["arousal"]
        torch.testing.assert_close(ours[:, seconds], plain[:, seconds], atol=1e-4, rtol=0)
        assert not torch.allclose(ours, plain, atol=1e-4)


def test_an_output_without_labels_gets_no_gradient_even_in_mixed_precision():
    net = model().train()
    with torch.autocast("cpu", torch.bfloat16):
        loss = net.loss(
            rows(30), {"arousal": torch.ones(2, 30).long(), "stage": -torch.ones(2, 30).long()}
        )
    loss.backward()
    assert net.network.heads["stage"].weight.grad.abs().max() == 0
    assert 0 < net.network.heads["arousal"].weight.grad.abs().max() < torch.inf


NO_AUGMENTATION = [
    f"model.augment.{name}=0" for name in ("gain", "flip", "shift", "swap", "drop", "subset")
]


@pytest.mark.parametrize(
    "setting",
    [
        None,
        "gain=0.5",
        "flip=1",
        "shift=9",
        "swap=1",
        "drop=0.5",
        "subset=1",
        "oximeter=1",
        "lag=9",
    ],
)
def test_each_augmentation_acts_in_training_and_only_there(setting):
    chosen = [f"model.augment.{setting}"] if setting else []
    net, x = model("model.network.dropout=0", *NO_AUGMENTATION, *chosen), rows(30)
    plain = net.logits(x)["stage"]
    assert torch.equal(net.logits(x)["stage"], plain)
    change = (net.train().logits(x)["stage"] - plain).abs().max()
    assert change > 1e-2 if setting else change < 1e-4


def test_each_outputs_loss_has_its_weight():
    net, x = model("model.loss_weights={arousal:3,stage:0.5}"), rows(30)
    labels = {"arousal": torch.ones(2, 30).long(), "stage": torch.full((2, 30), 4)}
    found = net.probabilities(x)
    expected = -3 * found["arousal"][..., 1].log().mean() - found["stage"][..., 4].log().mean() / 2
    torch.testing.assert_close(net.loss(x, labels), expected)


def test_augmentation_always_keeps_a_channel_and_stays_on_its_device():
    net = model("model.augment.drop=0.9").train()
    forms = {"eeg": "samples", "effort": "samples", "spo2": "trend"}
    signals = net.augment(net.network.unpack(rows(2).repeat(100, 1, 1)), forms)
    augmented = torch.cat([own.samples[..., 0] for own in signals.values()], dim=1)
    assert augmented.isfinite().any(dim=1).all()
    assert augmented.isnan().float().mean() > 0.15
    assert net.to("meta").logits(rows(30).to("meta"))["stage"].is_meta


@pytest.mark.parametrize("seconds", [1, 50, 128, 129, 300])
@pytest.mark.parametrize("reach", [2, 60])
def test_means_count_only_the_seconds_that_are_present(seconds, reach):
    rng = np.random.default_rng(seconds)
    x, present = rng.normal(size=seconds), rng.random(seconds) < 0.7
    near = (np.abs(np.arange(seconds)[:, None] - np.arange(seconds)) <= reach) & present
    arguments = (torch.tensor(v[None, :, None]).float() for v in (x * present, present))
    np.testing.assert_allclose(
        means_around(*arguments, reach)[0, :, 0], near @ x / near.sum(1).clip(1), atol=1e-5
    )


@pytest.mark.parametrize("frames", [1, 50, 300])
@pytest.mark.parametrize("span", [0, 2, 15, 60])
def test_sums_and_maxima_take_the_frames_on_each_side(frames, span):
    x = np.random.default_rng(frames).normal(size=frames)
    near = np.abs(np.arange(frames)[:, None] - np.arange(frames)) <= span
    tensor = torch.tensor(x[None, :, None])
    np.testing.assert_allclose(sums_around(tensor, span)[0, :, 0], near @ x, atol=1e-12)
    maxima = np.where(near, x, -9).max(1)
    np.testing.assert_array_equal(maxima_around(tensor, span, -9)[0, :, 0], maxima)


def test_steadiness_of_a_breath_that_doubles():
    amplitude = torch.tensor([10.0] * 100 + [20.0] * 100).repeat_interleave(128)
    measures = steadiness(amplitude[None], torch.ones(1, 200, 1))[0].exp()
    variance = np.var(np.log([10] * 20 + [20] * 21))
    assert measures[[50, 100], 0].tolist() == pytest.approx([1e-3, 1e-3 + variance], abs=1e-4)
    assert measures[100, 2] == pytest.approx(0.01 + (np.log(2) * 20 / 41) ** 2, abs=1e-4)


@pytest.mark.parametrize("seconds", [1, 30, 200])
def test_steadiness_equals_its_plain_formula_where_seconds_are_missing(seconds):
    rng = np.random.default_rng(seconds)
    present = np.append(True, rng.random(seconds - 1) < 0.8)
    samples = rng.normal(size=(seconds, 8)) * rng.lognormal(size=(seconds, 1)) * present[:, None]

    def near(second, span):
        return present & (np.abs(np.arange(seconds) - second) <= span)

    power = np.mean(samples**2, axis=1)
    longer = [power[near(k, 2)].mean() if present[k] else 0 for k in range(seconds)]
    logs = 0.5 * np.log(np.column_stack([power, longer]) + 1e-3)
    arguments = (torch.tensor(v).float() for v in (samples.reshape(1, -1), present[None, :, None]))
    found = steadiness(*arguments)[0].exp()
    for second in np.flatnonzero(present):
        expected = []
        for own in (logs[near(second, 20)], logs[near(second, 60)]):
            expected += [own.var(0) + 1e-3]
            expected += [(edge - own.mean(0)) ** 2 + 1e-2 for edge in (own.max(0), own.min(0))]
        np.testing.assert_allclose(found[second], np.concatenate(expected), rtol=1e-3)


def test_steadiness_has_the_same_bits_wherever_a_read_begins_and_ends():
    samples = torch.randn(1, 600 * 8, generator=torch.Generator().manual_seed(0))
    whole, field = steadiness(samples, torch.ones(1, 600, 1))[0], STEADINESS_FIELD
    for first, last in zip(range(64), range(400, 600, 3), strict=False):
        piece = steadiness(samples[:, 8 * first : 8 * last], torch.ones(1, last - first, 1))[0]
        assert torch.equal(piece[field:-field], whole[first + field : last - field])


def test_the_scalers_see_only_what_is_present():
    net, x = model().network, rows(150)
    x[:, BELTS] = torch.nan
    net.fit_scalers([torch.cat([x, x * torch.nan], dim=-1)[:1], x[1:]])
    eeg, effort = net.encoders["eeg"], net.encoders["effort"]
    scaled = eeg.scaler(eeg.measure(net.unpack(x)["eeg"])).flatten(0, 1)
    assert scaled.mean(0).abs().max() < 0.15
    assert 0.9 < scaled.std(0).max() < 1.1
    assert effort.scaler.mean.abs().max() == 0


class MeanEncoder(Encoder):
    receptive_field, scaler = 0, None

    def measure(self, signals):
        return signals.samples.flatten(0, 1).nan_to_num().unflatten(1, (-1, signals.rate))

    def forward(self, measures, signals):
        return measures.mean(-1, keepdim=True).expand(-1, -1, 4)


def test_the_network_uses_an_encoder_that_it_is_handed():
    interface = Interface((275, 1), {"stage": 5}, LAYOUT, rates=RATES)
    size = {"channel_width": 4, "width": 8, "spans": [1], "dropout": 0}
    net = NightModel(
        interface, network=NightNetwork(interface, encoders={"eeg": MeanEncoder()}, **size)
    )
    x = rows(10)
    shuffled, shifted = x.clone(), x.clone()
    shuffled[:, :128], shifted[:, :128] = x[:, :128].flip(1), x[:, :128] + 1
    torch.testing.assert_close(net.logits(shuffled), net.logits(x))
    assert not torch.allclose(net.logits(shifted)["stage"], net.logits(x)["stage"], atol=1e-3)
    with pytest.raises(ValueError, match="encoder for ecg, but no such channel"):
        NightNetwork(interface, encoders={"ecg": MeanEncoder()}, **size)


def test_another_oximeter_averages_holds_and_lags():
    x = torch.tensor([[[0.0, 3, 9, 3, torch.nan, 6, 12, 0]]])
    one = torch.ones(1, 1, 1, dtype=torch.long)
    slow = read_slowly(x, span=one, held=2 * one, late=one)
    np.testing.assert_allclose(slow[0, 0], [1.5, 1.5, 1.5, 5, 5, np.nan, np.nan, 6])


def test_usleep_has_its_published_size_and_answers_every_epoch():
    network = USleep(Interface((2, 1), {"stage": 5}, Layout(["EEG", "EOG"], ["eeg", "eog"], 128)))
    assert sum(p.numel() for p in network.parameters()) == pytest.approx(3.1e6, rel=0.02)
    assert network(torch.randn(2, 2, 3 * 3840)).shape == (2, 5, 3)


@pytest.mark.parametrize("stride", [2, 5, 6])
def test_frames_become_seconds_as_by_torchs_linear_interpolation(stride):
    logits = torch.randn(2, 7, 3, generator=torch.Generator().manual_seed(stride))
    expected = torch.nn.functional.interpolate(logits.mT, scale_factor=stride, mode="linear").mT
    found = NightNetwork._by_second(SimpleNamespace(stride=stride), logits)
    torch.testing.assert_close(found, expected)
