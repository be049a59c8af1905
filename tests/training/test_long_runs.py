"""Stopping, resuming, and what Lightning's own tools expect."""

import math
import signal
import warnings

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from torch.testing import assert_close

from torch_hpr.cli import main
from torch_hpr.training import ImageDataModule, TrainingModule

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
TINY = ["train", "--model.layers=1", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"]
TINY += ["--data.crop=16", "--data.batch_size=1", "--data.steps_per_epoch=3", "--data.validation_steps=1"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small(workers=0):
    data = ImageDataModule(crop=16, batch_size=1, steps_per_epoch=4, validation_steps=1, num_workers=workers)
    return TrainingModule(layers=1, prior="scalar", learning_rate=1e-3), data


class Notes(Callback):
    def __init__(self):
        self.batches, self.rates = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(float(batch[0].sum()))
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def run(steps, workers=0, resume=None):
    trainer = Trainer(max_steps=steps, callbacks=[notes := Notes()], accelerator="cpu", **QUIET)
    trainer.fit(*small(workers), ckpt_path=resume)
    trainer.save_checkpoint("stopped.ckpt")
    return notes


@pytest.mark.parametrize(("stop", "workers"), [(4, 0), (6, 0), (6, 1)])
def test_a_run_that_is_given_more_steps_has_the_batches_and_rates_of_an_unbroken_one(stop, workers):
    whole, first, rest = run(10), run(stop, workers), run(10, workers, "stopped.ckpt")
    assert first.batches + rest.batches == whole.batches
    assert rest.rates == whole.rates[stop:]
    assert whole.rates == pytest.approx([1e-3] * 5 + [1e-3 * left / 6 for left in (5, 4, 3, 2, 1)])


@pytest.mark.parametrize("step", [1, 2, 3])
def test_sigterm_saves_the_step_and_is_no_success(step, monkeypatch):
    assert main([*TINY, "-o", "whole"]) == 0

    def terminate(self, batch, index):
        if self.global_step == step:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(TrainingModule, "on_train_batch_start", terminate)
        assert main([*TINY, "-o", "stopped"]) == 128 + signal.SIGTERM
    assert torch.load("stopped/checkpoints/last.ckpt")["global_step"] == step + 1
    assert main([*TINY, "-o", "stopped"]) == 0
    assert_close(*(torch.load(f"{name}/checkpoints/last.ckpt")["state_dict"] for name in ("stopped", "whole")))


def test_a_log_gets_plain_lines_and_no_warning(capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert main(TINY) == 0
    assert [str(warning.message) for warning in caught] == []
    printed = "".join(capsys.readouterr())
    assert "epoch 1: step 6, train_loss" in printed
    assert not {"\r", "\x1b"} & set(printed)


def test_trainer_test_reports_the_mean_error():
    module, data = small()
    (result,) = Trainer(accelerator="cpu", **QUIET).test(module, data, verbose=False)
    b, op, x = data.test_dataloader().dataset[0]
    assert result["test_error"] == pytest.approx(float((module(b, op).detach() - x).norm() / x.norm()), rel=1e-3)


def test_the_finder_gets_the_rates_that_it_asks_for(monkeypatch):
    module, data = small()
    used = []
    monkeypatch.setattr(
        TrainingModule, "on_before_optimizer_step", lambda _, optimizer: used.append(optimizer.param_groups[0]["lr"])
    )
    finder = Tuner(Trainer(max_epochs=2, accelerator="cpu", **QUIET)).lr_find(
        module, datamodule=data, min_lr=1e-8, max_lr=1e-4, num_training=5, update_attr=False
    )
    assert len(used) == 5
    assert used == pytest.approx(finder.results["lr"])
    assert used[0] == pytest.approx(1e-8)


@pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler.step")
def test_an_overflow_is_the_scalers_to_skip():
    module, data = small()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**10)
    module.network.log_settings.register_hook(lambda gradient: gradient * (math.inf if module.global_step == 1 else 1))
    trainer = Trainer(max_steps=3, accelerator="cpu", plugins=MixedPrecision("16-mixed", "cpu", scaler), **QUIET)
    trainer.fit(module, data)
    assert scaler.get_scale() == 2.0**9
    assert module.network.log_settings.isfinite().all()
