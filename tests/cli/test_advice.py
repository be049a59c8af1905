"""Advice on the command line names flags, and none that the run already had."""

from argparse import Namespace

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr.cli import main
from torch_hpr.cli.advice import advice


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


@pytest.mark.parametrize("status", [status for status in hpr.Status if status > hpr.Status.NOT_CONVERGED])
def test_no_advice_asks_for_a_flag_that_was_given(status):
    op = hpr.Ptychography(torch.ones(4, 4), torch.tensor([[0, 0], [2, 2]]), (6, 6))
    given = {"amplitudes": True, "centred": True, "dark": "5", "modes": 3, "constraint": ["phase-only"]}
    others = {"distances": None, "support": None, "delta_over_beta": None, "domain": "real", "prior": "auto"}
    said = advice(status, Namespace(refine=["probe", "positions"], **given, **others), op)
    assert said.startswith(status.advice.split(":")[0])
    assert not any(f"pass --{flag}" in said for flag in ("amplitudes", "centred", "dark", "modes 3", "constraint"))
    assert "pass --refine probe,positions " not in f"{said} "
