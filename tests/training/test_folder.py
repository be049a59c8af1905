"""The folder of a training: full, moved, shared, and with checkpoints of the user's own."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import torch

from torch_hpr.cli import main
from torch_hpr.training import TrainingModule

TINY = "train --model.layers=1 --model.prior=scalar --trainer.accelerator=cpu --data.crop=16 --data.batch_size=1"
TINY = [*TINY.split(), "--data.steps_per_epoch=2", "--data.validation_steps=1"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(epochs, *flags, folder="run"):
    return main([*TINY, f"--trainer.max_epochs={epochs}", "-o", folder, *flags])


def test_a_full_disk_gets_one_line_and_leaves_the_checkpoints(monkeypatch, capsys):
    resource = pytest.importorskip("resource")
    assert train(1) == 0
    before = {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with monkeypatch.context() as patch:
        patch.setattr(
            "torch_hpr.training.KeepBest.state_dict",
            lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, usual[1])),
        )
        try:
            assert train(2) == 2
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert ".ckpt could not be written" in capsys.readouterr().err.splitlines()[-1]
    assert {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()} == before


@pytest.mark.parametrize("is_of_an_earlier_release", [False, True])
def test_a_moved_run_keeps_its_best_checkpoint(is_of_an_earlier_release):
    assert train(1, "--model.learning_rate=0.05") == 0
    shutil.move("run", "moved")
    if is_of_an_earlier_release:
        last = torch.load("moved/checkpoints/last.ckpt")
        last["callbacks"] = {name.replace("RunCh", "ModelCh"): state for name, state in last["callbacks"].items()}
        torch.save(last, "moved/checkpoints/last.ckpt")
    assert train(2, "--model.learning_rate=3", folder="moved") == 0
    assert [torch.load(f"moved/checkpoints/{name}.ckpt")["epoch"] for name in ("best", "last")] == [0, 1]


@pytest.mark.parametrize("monitor", ["val_loss", "null"])
def test_a_checkpoint_of_the_user_s_own_joins_ours(monitor):
    own = ["--trainer.callbacks+=ModelCheckpoint", f"--trainer.callbacks.monitor={monitor}"]
    own += ["--trainer.callbacks.dirpath=mine", "--trainer.callbacks.save_top_k=-1"]
    assert (train(1, *own), train(2, *own)) == (0, 0)
    assert (len(os.listdir("mine")), sorted(os.listdir("run/checkpoints"))) == (2, ["best.ckpt", "last.ckpt"])


def test_ctrl_c_exits_with_130_and_a_second_training_is_refused(monkeypatch, capsys):
    def meanwhile(*_):
        assert train(1, folder="./run/") == 2
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(TrainingModule, "on_train_batch_start", meanwhile)
        assert train(1) == 130
    assert "Another run is training in run" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) == handler
    assert train(1) == 0
