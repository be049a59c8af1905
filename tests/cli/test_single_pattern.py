"""Bragg CDI and hybrid input-output from the command line."""

import numpy as np
import pytest
from numpy.fft import fftn, fftshift

import torch_hpr as hpr
from torch_hpr.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    return main(["reconstruct", *command.split(), "--overwrite"])


def error(x, truth):
    return hpr.relative_error(x, truth, truth.ndim, up_to="shift and twin")


def crystal(shape):
    """A wedge under strain, whose centred pattern is saved."""
    x, rng = np.zeros(shape, np.complex64), np.random.default_rng(0)
    x[:3, :5, :4] = np.tril((1 + rng.random((3, 5, 4))) * np.exp(1j * rng.random((3, 5, 4))))
    np.save("b.npy", fftshift(abs(fftn(x, norm="ortho")) ** 2).astype(np.float32))
    return x


def test_a_volume_finds_its_support_and_is_drawn(tmp_path):
    x = crystal((9, 12, 10))
    assert run("b.npy --support auto --volume --centred -o x.npz --figure x.png") == 0
    with np.load("x.npz") as result:
        assert error(result["x"], x) < 1e-2
        assert result["support"][4, 6, 5]
        assert result["support"].sum() < 2 * (x != 0).sum()
    assert (tmp_path / "x.png").stat().st_size > 10_000


def test_a_support_of_three_axes_makes_a_cube_one_pattern(capsys):
    x = crystal((10, 10, 10))
    np.save("support.npy", x != 0)
    assert run("b.npy --support support.npy --centred -o x.npy") == 0
    assert error(np.load("x.npy"), x) < 1e-4
    run("b.npy --support support.npy --centred --method hio -o x.npy")
    assert error(np.load("x.npy"), x) < 1e-2
    run("b.npy --support support.npy --centred --method hio --crop 8 -o x.npy")
    assert np.load("x.npy").shape == (10, 8, 8)
    assert run("b.npy --support support.npy -o x.npy") == 3
    assert "--centred" in capsys.readouterr().err


def test_hybrid_input_output_finds_a_support_of_its_own():
    x = np.zeros((32, 32), np.float32)
    x[:10, :10] = np.tril(1 + np.random.default_rng(0).random((10, 10)))
    np.save("b.npy", abs(fftn(x, norm="ortho")) ** 2)
    run("b.npy --support auto --method hio --domain nonnegative -o x.npy")
    assert error(np.load("x.npy"), x) < 0.02


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("flat.npy --support auto --volume", "a volume has three axes"),
        ("b.npy --support flat.npy --volume", "(d, h, w) with --volume"),
        ("b.npy --support auto --volume --mask-axis last", "order of the file's axes"),
        ("b.npy --support auto --volume --planes 0,1", "--planes"),
        ("b.npy --masks b.npy --volume", "--volume does not go with"),
        ("b.npy --masks b.npy --method hio", "one far-field pattern"),
    ],
)
def test_mistakes_are_named(flags, message, capsys):
    crystal((6, 12, 10))
    np.save("flat.npy", np.ones((12, 10)))
    assert run(f"{flags} -o x.npy") == 2
    assert message in capsys.readouterr().err
