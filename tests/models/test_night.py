import pytest
import torch

from somnotorch.cli.configuring import compose
from somnotorch.data.steps import Layout
from somnotorch.inference.parts import instantiate
from somnotorch.models.base import Interface

LAYOUT = Layout(
    ["C3", "C4", "ABD", "CHEST", "C3 level", "C4 level"],
    ["eeg"] * 2 + ["effort"] * 2 + ["level"] * 2,
    128,
)


def model(*overrides):
    torch.manual_seed(0)
    config = compose("config", ["experiment=night_net", "model.network.spans=[1,4,16]", *overrides])
    return instantiate(
        config["model"], "model", Interface((6, 128), {"arousal": 2, "stage": 5}, LAYOUT)
    ).eval()


def rows(seconds):
    return torch.randn(2, 6, 128 * seconds, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(("front_end", "tolerance"), [("learned", 1e-5), ("scattering", 2e-3)])
def test_a_chunk_with_context_equals_the_whole(front_end, tolerance):
    net, x = model(f"model.network.front_end={front_end}"), rows(240)
    reach = net.network.reach
    chunk = net.probabilities(x[..., 128 * (100 - reach) : 128 * (120 + reach)])["stage"]
    torch.testing.assert_close(
        chunk[:, reach:-reach], net.probabilities(x)["stage"][:, 100:120], atol=tolerance, rtol=0
    )


def test_padding_changes_nothing_and_no_channel_gives_finite_scores():
    net, x = model(), rows(40)
    padded = torch.cat([x, x * torch.nan], dim=-1)
    result = net.probabilities(padded)["arousal"]
    torch.testing.assert_close(result[:, :40], net.probabilities(x)["arousal"])
    assert result.isfinite().all()


def test_leaving_a_channel_out_equals_its_absence():
    net, x = model(), rows(30)
    explained = net.explained(x)
    x[:, 2] = torch.nan
    torch.testing.assert_close(explained["arousal without ABD"], net.probabilities(x)["arousal"])
    assert (explained["arousal without ABD"] - explained["arousal"]).abs().max() > 0.01


def test_an_output_without_labels_gets_no_gradient_even_in_mixed_precision():
    net = model().train()
    with torch.autocast("cpu", torch.bfloat16):
        loss = net.loss(
            rows(30), {"arousal": torch.ones(2, 30).long(), "stage": -torch.ones(2, 30).long()}
        )
    loss.backward()
    assert net.network.heads["stage"].weight.grad.abs().max() == 0
    assert 0 < net.network.heads["arousal"].weight.grad.abs().max() < torch.inf


def test_augmentation_always_keeps_a_channel_and_stays_on_its_device():
    net = model("model.augment.drop=0.9").train()
    augmented = net.augment(rows(2).repeat(100, 1, 1), net.network.kinds, net.network.levels)[
        :, :4, 0
    ]
    assert augmented.isfinite().any(dim=1).all()
    assert augmented.isnan().float().mean() > 0.15
    assert net.to("meta").logits(rows(30).to("meta"))["stage"].is_meta
