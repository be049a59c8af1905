"""Networks, losses and optics of the caller's, and what a run keeps."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.testing import assert_close

import torch_hpr as hpr
from torch_hpr.training import ImageDataModule, KeepBest, MeasuredDataModule, TrainingModule, seeded
from torch_hpr.training.corruption import counted
from torch_hpr.training.denoising import denoising_loss

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SMALL = {"crop": 16, "batch_size": 2, "steps_per_epoch": 2, "validation_steps": 1}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def fitted(module, data, epochs=1, resume=None, **settings):
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", num_sanity_val_steps=0, **QUIET | settings)
    trainer.fit(module, data, ckpt_path=resume)
    return trainer


class Constant(nn.Module):
    """Gives one learned signal, whatever was measured."""

    def __init__(self, shape=(2, 3, 4), value=0.5):
        super().__init__()
        self.x = nn.Parameter(torch.full(shape, value))

    def forward(self, b, op, valid):
        return self.x.expand(len(b), *self.x.shape)


def volumes(steps):
    op, x = hpr.DenseOperator(torch.randn(60, 24), (2, 3, 4)), torch.ones(4, 2, 3, 4)
    return MeasuredDataModule(op.intensity(x), op, x, steps_per_epoch=steps)


def test_any_network_learns_under_any_loss_and_its_checkpoint_needs_its_code():
    def loss(estimate, x, op):
        return (op(estimate) - op(2 * x)).square()

    trainer = fitted(module := TrainingModule(network=Constant(), loss=loss, learning_rate=0.05), volumes(60))
    assert_close(module.network.x, torch.full((2, 3, 4), 2.0), atol=0.2, rtol=0)
    trainer.save_checkpoint("run.ckpt")
    assert torch.equal(TrainingModule.load_from_checkpoint("run.ckpt", network=Constant()).network.x, module.network.x)
    with pytest.raises(ValueError, match=r"'Constant'.*network="):
        TrainingModule.load_from_checkpoint("run.ckpt")


def test_a_prior_and_optics_are_trained_and_saved_with_the_run():
    def parts():
        op = hpr.Propagation((16, 16), nn.Parameter(torch.tensor([1e-4, 3e-4])), 5e-7, 2e-6)
        network = hpr.UnrolledHPR(1, hpr.priors.Sparse(cutoff=nn.Parameter(torch.tensor(1.0))))
        return TrainingModule(network=network), ImageDataModule(operator=op, noise={"photons": 1, "shot": 1}, **SMALL)

    module, data = parts()
    fitted(module, data).save_checkpoint("run.ckpt")
    assert module.network.prior.cutoff != 1
    assert 0 < (data.operator.distances / torch.tensor([1e-4, 3e-4]) - 1).abs().max() < 0.02
    opened = TrainingModule.load_from_checkpoint("run.ckpt", network=parts()[0].network)
    assert torch.equal(opened.operator_state["distances"], data.operator.distances)
    fitted(*(resumed := parts()), resume="run.ckpt")
    assert torch.equal(resumed[1].operator.distances, data.operator.distances)


def test_brighter_optics_do_not_seem_to_escape_photon_noise():
    gain, light = torch.ones((), requires_grad=True), torch.rand(100)
    b = counted(gain * light, 10)
    assert_close(torch.autograd.grad(b.sum(), gain)[0], b.sum())


@pytest.mark.parametrize(("rate", "said"), [(0.01, "a gain of"), (10.0, "did not improve")])
def test_a_run_never_ends_worse_than_its_start(rate, said, capsys):
    module = TrainingModule(network=Constant(value=0.9), learning_rate=rate)
    fitted(module, volumes(2), 2, callbacks=[best := KeepBest()])
    error = float((module.network.x.detach() - 1).square().mean().sqrt())
    assert (best.before, best.after) == pytest.approx(torch.tensor([0.1, error]).log().tolist(), abs=0.01)
    assert error < 0.1001
    assert said in capsys.readouterr().out


def test_validation_pictures_reach_tensorboard():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    fitted(TrainingModule(network=Constant()), volumes(1), 2, logger=(logger := TensorBoardLogger("logs")))
    assert [image.step for image in events.EventAccumulator(logger.log_dir).Reload().Images("validation")] == [1, 2]


def test_the_denoising_loss_alone_teaches_the_frame_its_thresholds(rng):
    network, x = hpr.UnrolledHPR(1, "frame", "nonnegative"), hpr.simulate.phantom("cell", (24, 24), generator=rng)
    optimiser = torch.optim.Adam(network.conv.unet.band_tail.parameters(), 0.02)
    losses = []
    for _ in range(8):
        with seeded(0), torch.enable_grad():
            losses.append(denoising_loss(network.cpu(), x.cpu().expand(4, -1, -1)))
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    # Doing nothing leaves all the noise, which is a loss of 0.
    assert losses[-1] < losses[0] - 0.1 < -0.1
    assert denoising_loss(network, torch.zeros(1, 8, 8, device="cpu")).isfinite()
    with pytest.raises(ValueError, match="'frame', which this network lacks"):
        TrainingModule(prior="conv", denoising=1)
