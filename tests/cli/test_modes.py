"""A scan under partly coherent light, whose patterns NumPy sums over the modes."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from numpy.fft import fft2
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import torch_hpr as hpr
from torch_hpr.cli import main
from torch_hpr.cli.operator_flags import read_probe
from torch_hpr.io import Region, Scan

SIDE, SHARES = 16, [0.8, 0.2]
# A little above the misfit of the true specimen and modes.
SHOT_NOISE = 0.035
SCAN = "scan.npz:b --positions scan.npz:positions"


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def modes(_on_device):
    rng = np.random.default_rng(0)
    detail = gaussian_filter(rng.standard_normal((2, 40, 40)), (0, 1, 1))
    specimen = np.exp(0.3 * detail[0] + 2j * detail[1])
    y, x = np.mgrid[-7.5:8, -7.5:8]
    # An even and an odd function, which are orthogonal.
    modes = np.exp(-(((x**2 + y**2) / 30) ** 2) + 0.12j * (x**2 + y**2)) * np.stack([x**0, x])
    modes *= (300 * np.sqrt(SHARES) / np.linalg.norm(modes, axis=(1, 2)))[:, None, None]
    places = 3 * np.indices((7, 7)).reshape(2, -1).T + rng.integers(3, size=(49, 2))
    patches = np.stack([specimen[row : row + SIDE, column : column + SIDE] for row, column in places])
    b = (abs(fft2(modes[:, None] * patches, norm="ortho")) ** 2).sum(0)
    modes = modes.astype(np.complex64)
    np.savez(
        "scan.npz", b=rng.poisson(b).astype(np.uint16), positions=places, probe=modes, matlab=np.moveaxis(modes, 0, -1)
    )
    return modes


def run(command):
    return main(["reconstruct", *command.split()])


def given_probe(source):
    return read_probe(Namespace(probe=source))


def misfit(report):
    return json.loads(Path(report).read_text())["frames"][0]["misfit"]


def test_a_coherent_result_starts_a_run_whose_modes_are_saved_drawn_and_reused(modes):
    set_up = {
        "positions": hpr.io.read_array("scan.npz:positions"),
        "gains": np.ones(49),
        "background": 0 * modes[0].real,
    }
    np.savez("one.npz", x=np.ones((36, 36)), probe=modes[0], set_up_version=1, **set_up)
    assert run(f"{SCAN} --start-from one.npz --refine probe --modes 2 -o two.mat --json two.json --figure two.svg") == 0
    assert misfit("two.json") < SHOT_NOISE
    power = (abs(hpr.io.read_array("two.mat:probe")) ** 2).sum((1, 2))
    assert_allclose(power / power.sum(), SHARES, atol=0.02)
    assert f"mode 2: {power[1] / power.sum():.1%} of the power" in Path("two.svg").read_text()
    assert run(f"{SCAN} --start-from two.mat -o x.npy --json x.json") == 0
    assert misfit("x.json") < SHOT_NOISE
    assert_allclose(given_probe("two.mat:probe"), hpr.io.read_array("two.mat:probe"))


def test_modes_may_be_last_as_matlab_has_them(modes):
    assert_allclose(given_probe("scan.npz:matlab"), modes)


def test_given_modes_stay_while_something_else_is_refined(modes):
    assert run(f"{SCAN} --probe scan.npz:probe --refine gains -o x.h5") == 0
    assert_allclose(hpr.io.read_array("x.h5:probe"), modes, atol=1e-4)


@pytest.mark.parametrize("distance", [None, 1e-3])
def test_modes_are_cropped_and_binned_alike(modes, distance):
    modes = np.pad(modes[:1] * [[[1]], [[0.5j]]], ((0, 0), (20, 12), (14, 18)))

    def reduced(probe):
        scan = Scan(probe, np.zeros((1, 2)), distance=distance)
        return scan.through(scan.region((48, 48), "40", 2, False)).probe

    assert_allclose(reduced(modes), [reduced(mode) for mode in modes], atol=1e-6)


def test_modes_that_lie_apart_keep_their_distance_in_a_smaller_field_of_view():
    modes = np.zeros((2, 24, 24))
    modes[0, 9, 10] = modes[1, 14, 12] = 1
    probe = Scan(modes, np.zeros((1, 2))).through(Region.in_far_field((24, 24), None, 3, False, False)).probe
    assert np.diff(np.argwhere(abs(probe) > 0.5), axis=0).tolist() == [[1, 5, 2]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{SCAN} --refine probe --modes 2 --method field", "cannot take a probe of 2 modes"),
        (f"{SCAN} --probe scan.npz:probe --method field", "cannot take a probe of 2 modes"),
        (f"{SCAN} --probe scan.npz:probe --modes 3", "needs --refine probe"),
        (f"{SCAN} --probe scan.npz:probe --refine probe --modes 1", "fewer than the probe's 2"),
        (f"{SCAN} --probe stack.npz:probe", "a probe for each of 2 frames"),
        (f"{SCAN} --start-from stack.npz", "the result of one frame"),
        ("scan.npz:b --masks scan.npz:b --mask-axis first --modes 2", "for the probe of a scan"),
    ],
)
def test_what_cannot_be_done_with_modes_gets_one_line(modes, capsys, flags, message):
    np.savez("stack.npz", x=np.ones((2, 36, 36)), probe=modes, set_up_version=1)
    assert run(f"{flags} -o x.h5") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
