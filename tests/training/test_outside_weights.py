"""``init=`` with weights that somnotorch has not written."""

import argparse
import functools
from collections import OrderedDict, defaultdict

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning_fabric.utilities.data import AttributeDict
from omegaconf import OmegaConf
from support import QUICK, failure, train
from torch import nn

from somnotorch import InputError
from somnotorch.training import outside_weights

SMALL = ["model.network.depth=3", "windows.length=120", "windows.context=0", "rate=32"]


def encoder():
    return nn.Sequential(nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4), nn.Conv1d(4, 4, 3))


def state(**parts):
    return nn.ModuleDict(parts).state_dict()


OURS = {f"network.{k}": v for k, v in state(encoder=encoder(), head=nn.Linear(4, 5)).items()}


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["model", "module", "encoder", "network", "0"]), max_size=3))
def test_any_prefix_gives_the_same_pairs(words):
    prefix = "".join(f"{word}." for word in words)
    theirs = {prefix + key: value for key, value in encoder().state_dict().items()}
    match = outside_weights.match(theirs | {"projector.weight": torch.ones(7, 4)}, OURS, "file")
    assert match.loaded == {f"network.encoder.{k}": prefix + k for k in encoder().state_dict()}
    assert match.new == ["network.head.weight", "network.head.bias"]
    assert match.unused == ["projector.weight"]


def test_a_tensor_of_another_shape_is_new_and_unused():
    match = outside_weights.match(state(encoder=encoder(), head=nn.Linear(4, 2)), OURS, "file")
    assert match.new == ["network.head.weight", "network.head.bias"]
    assert match.unused == ["head.weight", "head.bias"]


def test_of_two_copies_the_one_with_our_name_is_taken_and_otherwise_none():
    match = outside_weights.match(state(teacher=encoder(), encoder=encoder()), OURS, "file")
    assert match.loaded["network.encoder.0.weight"] == "encoder.0.weight"
    with pytest.raises(InputError, match=r"two ways: teacher.* and student"):
        outside_weights.match(state(teacher=encoder(), student=encoder()), OURS, "file")


def test_a_chance_likeness_is_no_match():
    for theirs in (state(other=nn.Linear(4, 5)), state(encoder=nn.Sequential(nn.Linear(9, 4)))):
        with pytest.raises(InputError, match="no weights that match.*network.encoder.0.weight"):
            outside_weights.match(theirs, OURS, "file")


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_lightning_checkpoint_is_read_without_running_what_it_names(tmp_path):
    weights = OrderedDict(state(_orig_mod=encoder()))
    arguments = AttributeDict(
        net=encoder(),
        optimizer=functools.partial(torch.optim.Adam, lr=0.1),
        config=OmegaConf.create({"a": [1, {"b": 2}]}),
        options=argparse.Namespace(root=tmp_path),
        counts=defaultdict(list, a=[np.float64(1), np.ones(2)]),
        harm=Touches(tmp_path / "touched"),
    )
    torch.save({"state_dict": weights, "hyper_parameters": arguments}, tmp_path / "a.ckpt")
    read = outside_weights.read(tmp_path / "a.ckpt")
    assert list(read) == list(encoder().state_dict())
    assert torch.equal(read["0.weight"], weights["_orig_mod.0.weight"])
    assert not (tmp_path / "touched").exists()
    assert not [one for one in torch.serialization.get_safe_globals() if isinstance(one, tuple)]


def test_other_wrappings_and_files_without_weights(tmp_path):
    file = tmp_path / "a.pt"
    for is_zip in (True, False):
        contents = {"model": encoder().state_dict(), "epoch": 3}
        torch.save(contents, file, _use_new_zipfile_serialization=is_zip)
        assert "model.0.weight" in outside_weights.read(file)
    for contents in (encoder(), {"epoch": 3}, torch.ones(2)):
        torch.save(contents, file)
        with pytest.raises(InputError, match="a.pt: holds no state dict"):
            outside_weights.read(file)
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(InputError, match="a.pt: is damaged"):
        outside_weights.read(file)


def test_a_run_starts_from_a_state_dict_and_freezes_what_was_loaded(lab, tmp_path, capsys):
    train("usleep", lab, tmp_path / "first", *SMALL, data="folder")
    trained = torch.load(tmp_path / "first" / "best.ckpt")["state_dict"]
    part = {key: value for key, value in trained.items() if key.startswith("network.down.")}
    torch.save({key.replace("network.", "net."): v for key, v in part.items()}, tmp_path / "a.pt")
    start = [f"init={tmp_path / 'a.pt'}", "seed=1", *SMALL]
    train("usleep", lab, tmp_path / "frozen", *start, "freeze=true", data="folder")
    frozen = torch.load(tmp_path / "frozen" / "best.ckpt")["state_dict"]
    assert all(torch.equal(frozen[key], value) for key, value in part.items())
    assert frozen["network.bottom.3.running_mean"].any()

    refused = tmp_path / "refused"
    command = ["train", "experiment=usleep", "data=folder", f"data.root={lab}", f"output={refused}"]
    command += [*QUICK, *start]
    assert "no weights for network.bottom" in failure(capsys, *command, "trainer.max_epochs=0")
    assert "set outputs= itself" in failure(capsys, *command, "new_outputs=[arousal]")
    torch.save(encoder().state_dict(), tmp_path / "a.pt")
    assert "a.pt: has no weights that match" in failure(capsys, *command)
    assert not list(refused.glob("*"))
