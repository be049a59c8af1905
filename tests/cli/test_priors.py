"""What is known of the specimen, from the flags to the result."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.io import loadmat
from skimage import data, transform

import torch_hpr as hpr
from torch_hpr.cli import main, summary
from torch_hpr.cli.journal import Journal
from torch_hpr.io import list_arrays, read_array

HOLOGRAMS = "--distances 40,90,170,300um --wavelength 500nm --pixel-size 2um"
OUTLINE = np.pad(np.ones((8, 10), bool), [(3, 5), (4, 2)])
THICKNESS = OUTLINE * transform.resize(data.camera() / 255, OUTLINE.shape, anti_aliasing=True)


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("outline.npy", OUTLINE)


def save_readings(x, op=None, gains=1):
    op = op or hpr.Propagation(x.shape[-2:], [40, 90, 170, 300], 0.5, 2)
    np.save("b.npy", np.float32(np.random.default_rng(0).poisson(2000 * gains * op.intensity(x).numpy()) / 2000))


def run(flags, output="x.h5"):
    return main(["reconstruct", "b.npy", "-o", output, "--json", "report.json", "--overwrite", *flags.split()])


def solved(flags, output="x.h5"):
    assert run(flags, output) in (0, 3)
    return read_array(f"{output}:x")


def named():
    return [frame["prior"] for frame in json.loads(Path("report.json").read_text())["frames"]]


@pytest.fixture
def asked(monkeypatch):
    """The solver's `prior` under these flags, without solving. Its lists leave out "auto"."""

    def stop(job, *_):
        raise StopIteration(job.method.prior)

    def ask(flags):
        with monkeypatch.context() as patch, pytest.raises(StopIteration) as stopped:  # noqa: PT012
            patch.setattr("torch_hpr.cli.solving.solve_the_rest", stop)
            run(flags, "unsolved.h5")
        return stopped.value.value

    return ask


def test_a_phase_object_in_an_outline_and_its_name_in_every_output(capsys, monkeypatch):
    titles = []
    monkeypatch.setattr(summary, "save_summary", lambda *given: titles.append(given[3]) or given[4].touch())
    save_readings(truth := np.exp(1j * THICKNESS))
    x = solved(f"{HOLOGRAMS} --prior wavelets --constraint phase-only --support outline.npy --figure x.png")
    assert_allclose(abs(x), abs(x).mean(), atol=1e-4)
    assert_allclose(x[~OUTLINE], x[0, 0], atol=1e-4)
    assert hpr.relative_error(x, truth, 2) < 0.02
    name = "wavelets + support + phase only"
    assert named() == [name]
    assert f"prior: {name}\n" in capsys.readouterr().out
    assert f"prior: {name}" in titles[0].replace("\n", " ")
    with h5py.File("x.h5") as result:
        assert result["prior"].asstr()[()] == name


def test_one_material():
    save_readings(np.exp(-0.2 * (1 + 4j) * THICKNESS))
    logarithm = np.log(solved(f"{HOLOGRAMS} --prior none --delta-over-beta 4"))
    assert np.ptp(logarithm.imag - 4 * logarithm.real) < 1e-3 < 0.3 < np.ptp(logarithm.imag)


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_behind_masks_x_is_zero_outside_and_each_frame_is_named(kind, rng):
    op = hpr.CodedDiffraction.random(OUTLINE.shape, 4, rng)
    np.save("masks.npy", op.masks)
    save_readings(truth := np.stack([THICKNESS, OUTLINE - THICKNESS]) + 0j, op)
    x = solved("--masks masks.npy --prior none --support outline.npy", f"x.{kind}")
    assert not x[:, ~OUTLINE].any()
    assert hpr.relative_error(x, truth, 2).max() < 0.05
    assert (loadmat("x.mat") if kind == "mat" else dict(np.load("x.npz")))["prior"].tolist() == named()
    assert (read_array(f"x.{kind}") == x).all()


@pytest.mark.parametrize(
    ("flags", "beam"), [("", None), ("--flat flat.npy", 1), ("--flat flat.npy --exposures auto", None)]
)
def test_a_flat_frame_gives_the_empty_beam(flags, beam, asked):
    save_readings(1 - THICKNESS / 2)
    np.save("flat.npy", np.full(OUTLINE.shape, 2.0))
    (absorbing,) = asked(f"{HOLOGRAMS} --constraint absorbing {flags}")
    assert absorbing.beam == beam


def test_an_outline_on_the_camera_s_frame_follows_crops_bins_margins_and_upsampling(asked):
    save_readings(1 - THICKNESS / 2)
    expected = np.zeros((10, 10), bool)
    # Rows 3 to 10 of 0 to 11, and columns 4 to 13 of 2 to 13, in twos. The last two edges go on in the margin.
    expected[3:, 3:] = True
    (support,) = asked(f"{HOLOGRAMS} --support outline.npy --crop 0:12,2:14 --bin 2 --margin 2")
    assert (support.mask.numpy() == expected).all()
    np.save("leds.npy", 0.02 * np.array([[0, 0], [0, 1], [1, 0], [-1, -1]]))
    microscope = "--illumination leds.npy --na 0.1 --wavelength 500nm --pixel-size 2um --upsampling 2"
    (support,) = asked(f"{microscope} --support outline.npy")
    assert (support.mask.numpy() == np.kron(OUTLINE, np.ones((2, 2)))).all()
    assert support.outside == "flat"


def test_a_refined_set_up_keeps_its_constraints(asked, capsys):
    save_readings(np.exp(1j * THICKNESS), gains=np.array([0.9, 1.1, 1, 1])[:, None, None])
    flags = f"{HOLOGRAMS} --margin 0 --prior none"
    x = solved(f"{flags} --refine gains --constraint phase-only --support outline.npy", "first.mat")
    assert_allclose(abs(x), abs(x).mean(), atol=1e-4)
    assert read_array("first.mat:set_up_version") == 2
    flags += " --start-from first.mat"
    none, support, phase_only = asked(flags)
    assert "Keeping the earlier run's --constraint phase-only, --support." in capsys.readouterr().out
    assert (type(none), type(phase_only)) == (torch.nn.Identity, hpr.priors.PhaseOnly)
    assert torch.equal(support.mask, torch.tensor(OUTLINE))
    assert asked(f"{flags} --constraint none") == "none"
    assert asked(f"{flags} --delta-over-beta 0")[1].delta_over_beta == 0
    solved(f"{HOLOGRAMS} --start-from first.mat --method ctf")
    assert named() == [None]
    assert "prior" not in list_arrays("x.h5")


def test_an_interrupted_run_goes_on_only_with_the_same_knowledge(monkeypatch, capsys):
    def add_and_stop(*given, add=Journal.add):
        add(*given)
        raise KeyboardInterrupt

    save_readings(np.exp(1j * np.stack([THICKNESS, THICKNESS / 2])))
    flags = f"{HOLOGRAMS} --batch-size 1 --support outline.npy --prior none --constraint phase-only"
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "add", add_and_stop)
        assert run(f"{flags},absorbing") == 130
    assert run(flags) == run(f"{flags},absorbing --prior dct") == 2
    np.save("outline.npy", OUTLINE.T)
    assert run(f"{flags},absorbing") == 2
    errors = capsys.readouterr().err
    assert (errors.count("what is known of the specimen"), errors.count("--prior")) == (2, 1)
    np.save("outline.npy", OUTLINE)
    solved(f"--constraint absorbing {flags}")
    assert "Going on after the 1 frames" in capsys.readouterr().out
    assert named() == ["support + phase only + absorbing"] * 2


def test_ctf_takes_a_phase_object():
    save_readings(np.exp(0.3j * THICKNESS))
    assert np.ptp(abs(solved(f"{HOLOGRAMS} --method ctf --constraint phase-only"))) < 1e-5
    assert np.ptp(abs(solved(f"{HOLOGRAMS} --method ctf"))) > 1e-3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--constraint phase-only --delta-over-beta 5", "Give one."),
        ("--constraint none,absorbing", "does not go with another"),
        ("--constraint phase-only --domain real", "need a complex x"),
        ("--method field --prior dct", "cannot use --prior"),
        ("--method ctf --support outline.npy", "cannot use --support"),
        ("--method paganin --constraint phase-only", "cannot use --constraint phase-only"),
        ("--support auto", "is for one far-field pattern"),
        ("--support b.npy --bin 2", "must have (8, 8) or (16, 16)"),
        ("--support outline.npy --crop 0:16,0:4", "is zero all over"),
        ("--support outline.npy --json outline.npy", "outline.npy"),
    ],
)
def test_refusals(flags, message, capsys):
    save_readings(1 - THICKNESS / 2)
    assert run(f"{HOLOGRAMS} {flags}") == 2
    assert message in capsys.readouterr().err
