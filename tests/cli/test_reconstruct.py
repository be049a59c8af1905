import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch

import torch_hpr as hpr
from tests.helpers import image_problem, sparse_problem
from torch_hpr.cli import main


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    """The command places the tensors."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def scene(rng):
    """Clean patterns, and their image. The masks are in masks.npy."""
    b, op, x = image_problem(rng, shape=(21, 18), noise="none")
    np.save("masks.npy", op.masks)
    return b.numpy(), x


def reconstruct(b, *flags):
    np.save("b.npy", b)
    return main(["reconstruct", "b.npy", "--masks", "masks.npy", "-o", "x.npy", "--json", "x.json", *flags])


def error(truth, path="x.npy"):
    return hpr.relative_error(hpr.io.read_array(path), truth, truth.ndim).max()


def report():
    return json.loads(Path("x.json").read_text())


@pytest.mark.parametrize("name", ["it's $here.npz", "b.mat", "B.H5"])
def test_simulate_prints_a_command_that_recovers_its_image(name, capsys):
    assert main(["simulate", "star", "--shape", "20", "24", "--frames", "3", "-o", name]) == 0
    assert main(shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    assert capsys.readouterr().out.count(": trusted, misfit") == 3
    assert error(torch.tensor(hpr.io.read_array(name, "x")), "result.npy") < 1e-5


def test_the_report_and_the_figure(scene):
    b, x = scene
    b.flat[::10] += 50
    b[0, :2] = np.nan
    assert reconstruct(b, "--figure", "x.png") == 0
    assert error(x) < 1e-5
    (frame,) = report()["frames"]
    assert (report()["format_version"], report()["ignored_readings"]) == (1, {"NaN or infinite": 36})
    assert (frame["trusted"], frame["outlier_share"]) == (True, pytest.approx(0.1, abs=0.01))
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


def test_the_expected_error_and_the_deviation_map(scene, rng, capsys):
    b, x = scene
    counts = torch.poisson(400 * torch.tensor(b), rng) / 400
    hopeless = counts.flatten()[torch.randperm(b.size, generator=rng)].view_as(counts)
    flags = "--prior", "none", "--deviation", "sigma.h5", "--figure", "x.svg"
    assert reconstruct(torch.stack([counts, hopeless]), *flags) == 3
    found, deviation = hpr.io.read_array("x.npy"), hpr.io.read_array("sigma.h5")
    expected = [frame["expected_error"] for frame in report()["frames"]]
    assert expected == [pytest.approx(float(hpr.relative_error(found[0], x, 2)), rel=0.3), None]
    assert f"expected error {expected[0]:.2g}" in capsys.readouterr().out
    assert deviation.shape == found.shape
    assert np.linalg.norm(deviation[0]) / x.norm().item() == pytest.approx(expected[0], rel=0.3)
    assert "standard deviation" in Path("x.svg").read_text()
    assert reconstruct(b, "--overwrite", "--deviation", "x.npy") == 2


def test_amplitudes_with_a_centred_zero_frequency(scene):
    b, x = scene
    assert reconstruct(np.fft.fftshift(b**0.5, axes=(1, 2)), "--amplitudes", "--centred") == 0
    assert error(x) < 1e-5


def test_a_camera_with_a_gap_a_dark_frame_and_saturation(scene):
    b, x = scene
    gain, dark = 2e4 / b.mean(), np.arange(21 * 18).reshape(21, 18) * 9
    counts = (b * gain + dark).round().clip(max=65535).astype(np.uint16)
    gap = np.zeros((21, 18), np.uint8)
    gap[:, 4], counts[..., 4] = 1, 777
    np.save("gap.npy", gap)
    np.save("dark.npy", dark)
    assert reconstruct(counts, "--bad-pixels", "gap.npy", "--dark", "dark.npy") == 0
    assert error(x * gain**0.5) < 1e-3
    assert report()["ignored_readings"] == {"marked as bad": 84, "saturated": (counts == 65535).sum()}


def test_a_dark_level_is_found_unaided(scene):
    b, x = scene
    assert reconstruct(b + 3 * b.mean()) == 0
    assert error(x) < 1e-3
    assert report()["frames"][0]["background"] == pytest.approx(3 * b.mean(), rel=1e-2)


def test_low_photon_counts(rng):
    x = hpr.simulate.phantom("star", (24, 24), generator=rng)
    op = hpr.CodedDiffraction.random(x.shape, 8, rng)
    x = x / x.square().mean().sqrt()
    counts = torch.poisson(op.intensity(x), rng).int()
    assert (counts == 0).float().mean() > 0.4
    np.save("masks.npy", op.masks)
    assert reconstruct(counts, "--domain", "nonnegative") in (0, 3)
    assert error(x) < 0.3


@pytest.mark.parametrize("method", ["image", "scalar", "m-mraf"])
def test_other_methods(scene, method):
    b, x = scene
    assert reconstruct(b, "--method", method, "--figure", "x.png") == 0
    assert error(x) < 2e-2


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_matlabs_vectors_and_sparse_matrices(rng, shape):
    b, op, x = sparse_problem(rng, torch.float64)
    scipy.io.savemat("lab.mat", {"b": b.reshape(shape).numpy(), "A": scipy.sparse.csc_array(op.matrix.numpy())})
    assert main(["reconstruct", "lab.mat:b", "--matrix", "lab.mat:A", "-o", "x.npy", "--figure", "x.png"]) == 0
    assert error(x) < 1e-9


def test_matlabs_masks_last(scene):
    b, x = scene
    np.save("masks.npy", np.moveaxis(np.load("masks.npy"), 0, -1))
    assert reconstruct(np.stack([np.moveaxis(b, 0, -1)] * 2, -1)) == 0
    assert np.load("x.npy").shape == (2, 21, 18)
    assert error(x) < 1e-5


@pytest.mark.parametrize("arrange", [lambda b: np.moveaxis(b, 0, -1), lambda b: np.moveaxis(np.concatenate(b), 0, -1)])
def test_frames_on_the_last_axis(scene, arrange):
    b, x = scene
    assert reconstruct(arrange(np.stack([b, 4 * b, 9 * b])), "--batch-size", "2") == 0
    assert error(torch.stack([x, 2 * x, 3 * x])) < 1e-5


def test_axes_that_read_two_ways_are_not_guessed(rng, capsys):
    x, op = torch.rand(8, 8, generator=rng), hpr.CodedDiffraction.random((8, 8), 8, rng)
    np.save("masks.npy", op.masks.movedim(0, -1))
    b = op.intensity(x).movedim(0, -1)
    assert reconstruct(b) == 2
    assert "--mask-axis last for 8 masks" in capsys.readouterr().err
    assert reconstruct(b, "--mask-axis", "last") == 0
    assert error(x) < 1e-5


@pytest.mark.parametrize("name", ["b.npy", "b.h5", "b.tif"])
def test_a_stack_runs_in_batches_and_a_hopeless_frame_sets_the_status(scene, name):
    b, x = scene
    stack = np.stack([b, 4 * b, np.random.default_rng(0).exponential(size=b.shape), 9 * b, b]).astype("f4")
    if name == "b.tif":
        tifffile.imwrite(name, stack.reshape(20, 21, 18))
    else:
        hpr.io.write_array(name, stack)
    flags = ["--masks", "masks.npy", "-o", "x.h5", "--json", "x.json", "--batch-size", "2", "--domain", "real"]
    assert main(["reconstruct", name, *flags]) == 3
    assert [frame["trusted"] for frame in report()["frames"]] == [True, True, False, True, True]
    with h5py.File("x.h5") as file:
        assert hpr.relative_error(file["x"][[0, 1, 3]], torch.stack([x, 2 * x, 3 * x]), 2).max() < 1e-5


def test_outputs_never_replace_an_input_and_others_only_on_request(scene, capsys):
    b, x = scene
    Path("x.npy").write_text("precious")
    assert reconstruct(b) == 2
    assert Path("x.npy").read_text() == "precious"
    Path("link.npy").symlink_to("masks.npy")
    assert reconstruct(b, "--overwrite", "-o", "link.npy") == 2
    assert "overwrite the input" in capsys.readouterr().err
    assert reconstruct(b, "--overwrite") == 0
    assert error(x) < 1e-5


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda b: b[:3], [], "does not hold frames"),
        (lambda b: b.T, [], "reversed"),
        (lambda b: b * 1j, [], "complex"),
        (lambda b: b, ["-o", "x.doc"], "must end in"),
        (lambda b: b, ["--dark", "none.npy"], "does not exist"),
        (lambda b: b, ["--method", "magic"], "magic"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(scene, capsys, change, flags, message):
    assert reconstruct(change(scene[0]), *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path.name for path in Path().iterdir()} == {"b.npy", "masks.npy"}


def test_sizes_that_would_exhaust_memory_are_refused(capsys):
    assert main(["simulate", "--frames", "1000000000", "-o", "b.h5"]) == 2
    np.savez("scan.npz", b=np.ones((2, 4, 4)), probe=np.ones((4, 4)), positions=[[0, 0], [10**6, 10**6]])
    files = ["scan.npz:b", "--probe", "scan.npz:probe", "--positions", "scan.npz:positions"]
    assert main(["reconstruct", *files, "-o", "x.npy"]) == 2
    assert capsys.readouterr().err.count("GB of memory") == 2


@pytest.mark.parametrize(("heading", "order"), [("", 1), ("row,column", 1), ("X,Y", -1), ("x_px,y (px)", -1)])
def test_a_scan_with_its_positions_in_a_spreadsheet(rng, heading, order):
    positions = torch.cartesian_prod(torch.arange(0, 10, 2), torch.arange(0, 14, 2))
    op = hpr.Ptychography(torch.randn(8, 8, dtype=torch.complex64, generator=rng), positions, (16, 20))
    x = 1 + 0.3 * torch.rand(16, 20, generator=rng)
    np.savez("scan.npz", b=op.intensity(x), probe=op.probe)
    np.savetxt("at.csv", positions.numpy()[:, ::order], "%d", ",", header=heading, comments="")
    assert main(["reconstruct", "scan.npz:b", "--probe", "scan.npz:probe", "--positions", "at.csv", "-o", "x.npy"]) == 0
    assert hpr.relative_error(np.load("x.npy")[2:-2, 2:-2], x[2:-2, 2:-2], 2) < 1e-3


def test_positions_under_unknown_headings_are_not_guessed(capsys):
    np.savez("scan.npz", b=np.ones((2, 4, 4)), probe=np.ones((4, 4)))
    Path("at.csv").write_text("fast,slow\n0,0\n2,0\n")
    assert main(["reconstruct", "scan.npz:b", "--probe", "scan.npz:probe", "--positions", "at.csv", "-o", "x.npy"]) == 2
    assert "do not say which is the row" in capsys.readouterr().err
