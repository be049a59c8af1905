"""Advice on the command line names flags, and none that the run already had."""

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr.cli import main


@pytest.mark.parametrize(
    ("power", "flags", "advised", "not_advised"),
    [
        (0.5, [], "pass --amplitudes", "leave out"),
        (0.25, ["--amplitudes"], "gamma", "pass --amplitudes"),
        (1, ["--amplitudes"], "leave out --amplitudes", "pass --amplitudes"),
    ],
)
def test_the_advice_on_amplitudes_follows_the_flag(tmp_path, capsys, rng, power, flags, advised, not_advised):
    height = hpr.simulate.phantom("cell", (32, 32), generator=rng)
    light = hpr.Propagation((32, 32), [60, 150, 320, 600], 0.5, 2).intensity(torch.polar(1 - height / 3, 2 * height))
    np.save(tmp_path / "b.npy", torch.poisson(1e5 * light, rng) ** power)
    optics = ["--distances", "60,150,320,600um", "--wavelength", "500nm", "--pixel-size", "2um", "--margin", "0"]
    words = ["reconstruct", str(tmp_path / "b.npy"), *optics, "--prior", "pixels", "-o", str(tmp_path / "x.npy")]
    assert main([*words, *flags]) == 3
    said = capsys.readouterr().err
    assert advised in said
    assert not_advised not in said
