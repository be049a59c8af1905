"""Training on measurements, with or without their truth."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torch_hpr as hpr
from torch_hpr.cli import main
from torch_hpr.training import MeasuredDataModule
from torch_hpr.training.losses import held_out, misfits


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def pairs():
    op, x = hpr.CodedDiffraction.random((8, 12), 3), torch.randn(11, 8, 12, dtype=torch.complex64)
    return op.intensity(x), op, x


def gathered(loader):
    return [torch.cat([batch[place] for batch in loader]) for place in (0, 2)]


@pytest.mark.parametrize("kind", ["arrays", "hdf5", "npz", "folders", "pairs", "dicts"])
def test_every_source_gives_each_pair_once_and_keeps_validation_apart(pairs, kind):
    b, op, x = pairs
    with h5py.File("both.h5", "w") as file:
        file.update({"b": b.numpy(), "x": x.numpy()})
    np.savez("both.npz", b=b.numpy(), x=x.numpy())
    for name, values in {"b": b, "x": x}.items():
        Path(name).mkdir()
        for index, sample in enumerate(values):
            np.save(f"{name}/{index}.npy", sample.numpy())
    sources = {
        "arrays": (b.numpy(), x),
        "hdf5": ("both.h5", "both.h5"),
        "npz": ("both.npz:b", "both.npz:x"),
        "folders": ("b", Path("x")),
        "pairs": (TensorDataset(b, x), None),
        "dicts": ([{"b": one, "x": other} for one, other in zip(b, x, strict=True)], None),
    }
    data = MeasuredDataModule(sources[kind][0], op, sources[kind][1], batch_size=3)
    assert_close(gathered(data.val_dataloader()), [b[::10], x[::10]])
    seen, truths = gathered(data.train_dataloader())
    assert_close(seen, op.intensity(truths))
    assert_close(seen.sum((1, 2, 3)).sort().values, b[1:10].sum((1, 2, 3)).sort().values)


def test_a_file_larger_than_memory_is_read_in_parts(monkeypatch):
    np.save("b.npy", np.ones((300, 4, 32, 32), "f4"))
    monkeypatch.setattr("torch_hpr._common.memory.available_bytes", lambda: 10**6)
    with pytest.raises(MemoryError):
        hpr.io.read_array("b.npy")
    data = MeasuredDataModule("b.npy", hpr.CodedDiffraction.random((32, 32), 4), batch_size=2)
    assert next(iter(data.train_dataloader()))[0].shape == (2, 4, 32, 32)


def test_bad_pixels_are_left_out_and_the_truth_gets_the_units_of_counts(pairs):
    b, op, x = pairs
    b = torch.where(torch.rand(b.shape) < 0.05, 1e6, torch.poisson(25 * b))
    b[0, 1, 2, 3], valid = torch.nan, torch.ones(8, 12, dtype=torch.bool)
    valid[5] = False
    (batch,) = MeasuredDataModule(b, op, x, valid).val_dataloader()
    assert torch.equal(batch[3], valid & b[::10].isfinite())
    assert_close(batch[2], 5 * x[::10], rtol=0.01, atol=0)
    with pytest.warns(UserWarning, match="order of the samples"):
        MeasuredDataModule(b, op, x.roll(1, 0))


def test_training_never_sees_the_readings_that_validate_a_lone_sample(pairs):
    b, op, _ = pairs
    (batch,) = MeasuredDataModule(b[0], op).train_dataloader()
    assert torch.equal(batch[3][0], ~held_out(b.shape[1:]))


def test_what_would_be_misread_is_refused(pairs):
    b, op, x = pairs
    for arguments, message in [
        ((b.mT, op), "operator needs"),
        ((b, op, x[1:]), "x holds 10"),
        ((op(x), op), "b is complex"),
        ((b, op, 0 * x), "all zero"),
        ((b, op, None, b < 0), "no reading that is valid"),
        ((b, op, None, b), "boolean"),
        ((TensorDataset(x.real, b), op), "op needs"),
        (([{"y": b[0]}], op), "needs 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            MeasuredDataModule(*arguments)


@pytest.mark.parametrize(("photons", "read_noise"), [(0.3, 0), (10, 0), (1000, 0), (10, 5)])
def test_the_misfit_is_least_at_the_truth_despite_outliers(photons, read_noise):
    light = photons * torch.empty(1, 20000).exponential_()
    b = torch.poisson(light) + read_noise * torch.randn(light.shape)
    b = torch.where(torch.rand(b.shape) < 0.05, 100 * photons + 100, b)
    gains = torch.tensor([0, 0.5, 0.9, 1, 1.1, 2])[:, None]
    scores = misfits(gains * light, b.expand(len(gains), -1), torch.ones(len(gains), b.shape[1], dtype=torch.bool))
    assert gains[scores.argmin()] == 1


def test_the_command_learns_from_centred_readings_alone(capsys):
    x = torch.stack([hpr.simulate.phantom("cell", (16, 16)) for _ in range(12)])
    op = hpr.CodedDiffraction.random((16, 16), 4)
    b = torch.poisson(300 * op.intensity(x))
    b[torch.rand(b.shape) < 0.02] = 20 * b.mean()
    np.savez("all.npz", b=torch.fft.fftshift(b, (2, 3)).numpy(), x=x.numpy(), masks=op.masks.numpy())
    command = [
        "train",
        "--measurements",
        "all.npz",
        "--masks",
        "all.npz:masks",
        "--centred",
        "--trainer.accelerator=cpu",
    ]
    command += ["--model.layers=2", "--model.prior=scalar", "--model.learning_rate=1e-2", "--trainer.max_epochs=1"]
    assert main([*command, "--data.steps_per_epoch=15"]) == 0
    assert "a gain of" in capsys.readouterr().out
    networks = hpr.UnrolledHPR(2, domain="nonnegative"), hpr.UnrolledHPR.from_pretrained("torch-hpr-run/network")
    before, after = (hpr.relative_error(network(b, op), 300**0.5 * x, 2).mean() for network in networks)
    assert after < 0.9 * before
    for flags, message in [(["--targets", "all.npz"], "Choose another --output"), (["--data.faults=1"], "simulated")]:
        assert main([*command, *flags]) == 2
        assert message in capsys.readouterr().err
