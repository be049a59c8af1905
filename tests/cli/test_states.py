"""One frame that is interrupted goes on from its saved state, to the result of an unbroken run."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr.calibration.schedule import Schedule
from torch_hpr.cli import main, states
from torch_hpr.core import Monitor
from torch_hpr.data import DetectorFit, Linearised

SOLVE = ["reconstruct", "set.npz:b", "--masks", "set.npz:masks", "-o", "x.npy", "--overwrite"]
REFINE = ["reconstruct", "set.npz:scan", "--probe", "set.npz:probe", "--positions", "set.npz:positions", *SOLVE[4:]]
REFINE += ["--refine", "probe,positions,gains", "--prior", "none"]


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_hpr.core.passes._MOST_PASSES_A_STAGE", 4)
    monkeypatch.setattr("torch_hpr.core.passes._MOST_PATIENCE", 2)
    rng = torch.Generator().manual_seed(0)
    x = 30 * torch.exp(1j * hpr.simulate.phantom("cell", (14, 14)))
    masks, probe = hpr.CodedDiffraction.random((14, 14), 6, rng), torch.randn(8, 8, dtype=x.dtype, generator=rng)
    positions = 2 * torch.cartesian_prod(torch.arange(4), torch.arange(4))
    b, scan = (torch.poisson(op.intensity(x), rng) for op in (masks, hpr.Ptychography(probe, positions, x.shape)))
    np.savez("set.npz", b=b, masks=masks.masks, scan=scan, probe=probe, positions=positions)


@pytest.fixture
def steps(monkeypatch):
    """Counts the iterations and passes that are computed. `steps.stop` is called at the count `steps.last`."""

    class Steps:
        count, last = 0, None

    def counting(method):
        def counted(*arguments, **settings):
            Steps.count += 1
            if Steps.count == Steps.last:
                Steps.stop()
            return method(*arguments, **settings)

        return counted

    monkeypatch.setattr(Monitor, "record", counting(Monitor.record))
    monkeypatch.setattr(DetectorFit, "end_pass", counting(DetectorFit.end_pass))
    return Steps


def terminate():
    signal.raise_signal(signal.SIGTERM)


def fail():
    raise OSError("Nothing more is saved, as after a kill.")


@pytest.mark.parametrize(
    ("command", "stop", "status", "counts"),
    [(SOLVE, terminate, 143, [12]), (SOLVE, fail, 2, [23]), (REFINE, terminate, 143, [-13, -5])],
    ids=["SIGTERM", "kill", "calibration"],
)
def test_the_work_is_not_repeated_and_the_result_is_the_same(command, stop, status, counts, steps, monkeypatch):
    if stop is fail:
        monkeypatch.setattr(states, "_INTERVAL", 0)
        monkeypatch.setattr(states, "_SHARE_OF_TIME", 1e9)
    lasts = []
    monkeypatch.setattr(Schedule, "result", noting(steps, lasts))
    unbroken, expected, total = main(command), np.load("x.npy"), steps.count
    for count in counts:
        steps.count, steps.last, steps.stop = 0, count if count > 0 else lasts[0] + count, stop
        assert main(command) == status
        steps.count, steps.last = 0, None
        assert main(command) == unbroken
        assert steps.count <= total - 5
        assert np.load("x.npy").tobytes() == expected.tobytes()
    assert sorted(os.listdir()) == ["set.npz", "x.npy"]


def test_the_error_bars_go_on_too(monkeypatch):
    products, multiply, command = [], Linearised.gauss_newton, [*SOLVE, "--prior", "none", "--deviation", "d.npy"]

    def counted(*arguments):
        products.append(None)
        if len(products) == last:
            terminate()
        return multiply(*arguments)

    monkeypatch.setattr(Linearised, "gauss_newton", counted)
    last = None
    assert main(command) == 0
    expected, total, last = np.load("d.npy"), len(products), len(products) + 2
    assert main(command) == 143
    assert main(command) == 0
    assert (len(products), np.load("d.npy").tobytes()) == (2 * total, expected.tobytes())


def noting(steps, counts):
    """Notes the count at which calibration's schedule ends."""
    result = Schedule.result
    return lambda schedule: counts.append(steps.count) or result(schedule)


@pytest.mark.parametrize("change", ["a flag", "the file"])
def test_a_state_that_does_not_fit_is_not_used(change, steps):
    command = [*SOLVE, "--prior", "none"]
    main(command)
    expected, total = np.load("x.npy"), steps.count
    steps.count, steps.last, steps.stop = 0, 12, terminate
    assert main(SOLVE if change == "a flag" else command) == 143
    if change == "the file":
        for path in Path().glob("x.npy.unfinished/state-*/*.npz"):
            path.write_bytes(path.read_bytes()[:-200])
    steps.count, steps.last = 0, None
    main(command)
    assert (steps.count, np.load("x.npy").tobytes()) == (total, expected.tobytes())


def test_a_log_gets_the_stage_and_the_misfit(monkeypatch, capsys):
    monkeypatch.setattr(states, "_FIRST_LINE", 0)
    main([*SOLVE, "--prior", "none"])
    printed = capsys.readouterr().out
    misfits = [float(found) for found in re.findall(r"frame 0: settling, misfit (\S+), after \d+ s", printed)]
    assert misfits[0] > misfits[-1] == pytest.approx(float(re.search(r"trusted, misfit (\S+),", printed)[1]), rel=0.5)
