"""``augment=``: each change by itself, and their place in training."""

from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from support import QUICK, failure, pipeline, train
from torch import nn

import somnotorch
from somnotorch import InputError, SleepDataModule
from somnotorch.data import DropChannels, Gain, MaskTime, Noise, Sign, Windows
from somnotorch.data.augment import NAMED, Augmentation
from somnotorch.features import DwtStatistics

ALL = f"augment=[{','.join(NAMED)}]"


@pytest.fixture
def signals():
    torch.manual_seed(0)
    return 5 * torch.randn(2000, 3, 200)


def test_a_gain_is_log_normal_and_the_same_throughout_a_channel(signals):
    logs = (Gain(0.3)(signals) / signals).log()
    assert logs.std(-1).max() < 1e-5
    assert (float(logs.mean()), float(logs.std())) == pytest.approx((0, 0.3), abs=0.015)


def test_noise_is_in_proportion_to_the_channel(signals):
    shares = (Noise(0.4)(signals) - signals).std(-1) / signals.std(-1)
    assert float(shares.mean()) == pytest.approx(0.2, abs=0.01) and shares.max() < 0.5


def test_a_sign_inverts_whole_channels(signals):
    signs = Sign(0.3)(signals) / signals
    assert (signs.abs() == 1).all() and (signs == signs[..., :1]).all()
    assert float((signs < 0).float().mean()) == pytest.approx(0.3, abs=0.02)


def test_dropping_never_leaves_only_channels_without_a_signal(signals):
    signals[:, 2] = 0
    dropped = DropChannels(0.5)(signals).isnan()
    assert (dropped == dropped[..., :1]).all() and not dropped[:, :2].all(1).any()
    assert float(dropped[:, 0].float().mean()) == pytest.approx(0.25, abs=0.03)


def test_masked_time_is_one_stretch_of_all_channels(signals):
    masked = MaskTime(0.2)(signals).isnan()
    assert (masked == masked[:, :1]).all() and masked.sum(-1).max() <= 41
    assert (masked[:, 0].diff().sum(-1) <= 2).all()
    assert float(masked.float().mean()) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("rates", [[], ["rates.effort=7"]])
def test_packed_windows_come_back_whole_and_readings_and_levels_are_spared(rates):
    packed = pipeline("night_net", "channels=[C3-M2,ABD,SaO2]", *rates).for_augmenting()
    windows = torch.randn(4, sum(packed.rows_per_channel), 10)
    windows[0, :5, 3] = torch.nan
    torch.testing.assert_close(
        Augmentation([nn.Identity()], packed)(windows), windows, equal_nan=True
    )
    waveforms = sum(packed.rows_per_channel[:2])
    expected = torch.cat([-windows[:, :waveforms], windows[:, waveforms:]], 1)
    torch.testing.assert_close(Augmentation([Sign(1)], packed)(windows), expected, equal_nan=True)

    class Ramp(nn.Module):
        def forward(self, signals):
            return torch.arange(signals.shape[-1]).expand_as(signals) / 128

    eeg = Augmentation([Ramp()], packed)(windows)[1, :128]
    torch.testing.assert_close(eeg.T.flatten(), torch.arange(1280) / 128)


class Keeper(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = nn.Parameter(torch.zeros(())), {"train": [], "val": []}

    def training_step(self, batch, index):
        self.seen["train"].append(batch["inputs"])
        return self.weight.square()

    def validation_step(self, batch, index):
        self.seen["val"].append(batch["inputs"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


def data_of(lab, **options):
    settings = {"channels": ["EEG", "EOG"], "rate": 100, "windows": Windows(length=30)}
    return SleepDataModule(lab, **settings | {"outputs": ["stage"]} | options)


def seen(lab, seed=0, **options):
    pl.seed_everything(seed, verbose=False)
    model = Keeper()
    pl.Trainer(max_epochs=1, barebones=True).fit(model, data_of(lab, **options))
    return {side: torch.cat(batches) for side, batches in model.seen.items()}


@pytest.mark.parametrize("features", [None, DwtStatistics])
def test_only_training_is_augmented_and_it_repeats_with_the_seed(lab, features):
    def of(**options):
        return seen(lab, features=features and features(), **options)

    plain, first = of(), of(augment=list(NAMED))
    assert first["train"].isfinite().all() and not torch.allclose(first["train"], plain["train"])
    torch.testing.assert_close(first["val"], plain["val"])
    assert torch.equal(first["train"], of(augment=list(NAMED), num_workers=1)["train"])
    assert not torch.equal(first["train"], of(augment=list(NAMED), seed=1)["train"])


def test_a_batch_that_is_finished_on_its_device_is_augmented_only_in_training(lab):
    data = data_of(lab, augment=[Sign(1)])
    raw = data.windows[np.array([0, 1])]
    for is_training, sign in ((True, -1), (False, 1)):
        data.trainer = SimpleNamespace(training=is_training)
        assert torch.equal(data.on_after_batch_transfer(raw, 0)["inputs"], sign * raw["inputs"])


def test_a_loop_without_a_trainer_is_augmented_too(lab):
    plain, inverted = data_of(lab), data_of(lab, augment=[Sign(1)])
    for loader, sign in (("train_dataloader", -1), ("val_dataloader", 1)):
        first, second = (next(iter(getattr(one, loader)()))["inputs"] for one in (plain, inverted))
        assert torch.equal(first, sign * second)


def test_what_can_have_no_effect_or_is_no_augmentation_is_refused(lab, tmp_path, capsys):
    for options, message in [
        ({"augment": ["gian"]}, "gain"),
        ({"augment": "gain"}, "must be a list"),
        ({"augment": ["drop_channels"], "channels": ["EEG"]}, "no effect on EEG"),
        ({"augment": ["sign"], "channels": ["SaO2"]}, "no effect on SaO2"),
    ]:
        with pytest.raises(InputError, match=message):
            data_of(lab, **options)
    command = ["train", "data=folder", f"data.root={lab}", f"output={tmp_path / 'run'}"]
    assert "is for networks" in failure(capsys, *command, "experiment=sleep_index", ALL)
    flatten = "augment=[{_target_:torch.nn.Flatten}]"
    assert "Flatten must give" in failure(capsys, *command, "experiment=usleep", *QUICK, flatten)
    assert not list((tmp_path / "run").glob("*"))


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize(
    "settings",
    [
        ["arousal_dwt_mlp", "channels=[C3-M2,ABD]"],
        ["night_net", "channels=[C3-M2,ABD,SaO2]", "windows.length=300"],
    ],
)
def test_a_run_is_augmented_and_its_checkpoint_scores_as_its_test_did(settings, cohort, tmp_path):
    experiment, *settings = settings
    own = "augment=[gain,noise,mask_time,{_target_:somnotorch.data.DropChannels,probability:0.3}]"
    runs = {"plain": [], "first": [own], "second": [own]}
    areas = {
        name: train(experiment, cohort, tmp_path / name, *settings, *more)["test/auroc"]
        for name, more in runs.items()
    }
    assert areas["first"] == areas["second"] != areas["plain"]
    data = ["data=challenge2018", f"data.root={cohort}", "subset=test"]
    again = somnotorch.evaluate(tmp_path / "first" / "best.ckpt", *data)
    np.testing.assert_allclose(again["test/auroc"], areas["first"], atol=0.005)
