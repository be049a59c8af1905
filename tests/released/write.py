"""Write one small file of every kind that users store, with the answers that it gives, into a zip archive.

Run it with the release to record on the path: ``PYTHONPATH=CHECKOUT python write.py COMMIT.zip``.
What the first release lacked is in `instruments`, `write_calibrated` and `write_runs`.
"""

import contextlib
import signal
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import lightning
import numpy as np
import torch

import torch_hpr as hpr
from torch_hpr.cli import main
from torch_hpr.training import ImageDataModule, TrainingModule

SHAPE = (12, 10)
MASKED = ["--masks", "simulated.npz:masks"]
# Runs that are interrupted after their first frame, by the name of their method.
UNFINISHED = {
    method: ["reconstruct", "simulated.npz:b", *MASKED, "--method", method, "--batch-size", "1", "-o", f"{method}.npy"]
    for method in ("solver", "scalar")
}


def patterned(network, tail=0.02):
    """Weights that repeat, so that the archive stays small."""
    for name, weights in network.named_parameters():
        if name != "log_settings":
            pattern = (torch.arange(weights.numel()) * 5 % 11 - 5).reshape(weights.shape) / 5
            weights.data = pattern * (tail if "tail" in name else 0.02)
    return network


def modules():
    masks = hpr.CodedDiffraction.random(SHAPE, 4).masks
    corners = torch.cartesian_prod(torch.arange(0, 7, 2), torch.arange(0, 5, 2))
    return {
        "masks": hpr.CodedDiffraction(masks),
        "learned masks": hpr.CodedDiffraction(torch.nn.Parameter(masks.cdouble())),
        "matrix": hpr.DenseOperator(torch.randn(9, 120), SHAPE),
        "scan": hpr.Ptychography(torch.randn(6, 6, dtype=torch.complex64), corners, SHAPE),
        "function": hpr.FunctionOperator(torch.nn.Linear(10, 60, bias=False), SHAPE, dtype=torch.float32),
        "threshold": hpr.HalfThreshold(torch.nn.Parameter(torch.tensor(0.3))),
        "loss": hpr.HuberLoss(torch.tensor(0.2)),
        "self-tuning solver": hpr.HuberL12PR(),
        "given solver": hpr.HuberL12PR(torch.nn.Parameter(torch.tensor(1e-5)), 0.1),
        "scalar network": hpr.UnrolledHPR(5),
        "conv network": patterned(hpr.UnrolledHPR(3, "conv", "nonnegative")),
        "complex conv network": patterned(hpr.UnrolledHPR(3, "conv", "complex")),
    }


def instruments():
    probe, corners = torch.randn(6, 6, dtype=torch.complex64), 0.9 * modules()["scan"].positions
    angles = 0.1 * torch.cartesian_prod(torch.arange(-1, 2), torch.arange(-1, 2))
    return {
        "holograms": hpr.Propagation(SHAPE, [5.0, 12.0, 20.0], 0.5, 1.0),
        "learned distances": hpr.Propagation(SHAPE, torch.nn.Parameter(torch.tensor([5.0, 12.0])), 0.5, 1.0),
        "microscope": hpr.FourierPtychography((6, 5), angles, 0.1, 0.5, 2, 2, probe[:, :5]),
        "far field": hpr.FarField(SHAPE, torch.rand(SHAPE) < 0.3),
        "fractional scan": hpr.Ptychography(probe, corners, SHAPE),
        "near field": hpr.Ptychography(probe, corners, SHAPE, torch.randn_like(probe).sgn()),
    }


def answer(name, module, x, b, op):
    if "solver" in name or "network" in name:
        return module(b, op)
    return module(x, 1 - x) if name == "loss" else module(x)


def write_calibrated(x, op, answers):
    """What `calibrate` and `uncertainty` return, and a result of ``--refine``."""
    b = op.intensity(x) * torch.tensor([0.8, 1.2, 0.9, 1.1]).reshape(4, 1, 1)
    calibrated, solution = hpr.calibrate(b, op, ["gains"], domain="real")
    calibrated.background += 0.01
    torch.save(calibrated, "calibrated.pt")
    torch.save(calibrated.state_dict(), "calibrated state.pt")
    answers["calibrated"] = calibrated.intensity(x)
    bars = hpr.uncertainty(b, calibrated, solution)
    torch.save(bars, "uncertainty.pt")
    answers["deviation"], answers["error"] = bars.deviation, bars.error

    np.save("masks.npy", op.masks)
    np.save("drifting.npy", b)
    main(
        ["reconstruct", "drifting.npy", "--masks", "masks.npy", "--refine", "gains", "--domain=real", "-o", "set-up.h5"]
    )


def write_runs():
    """The journals of runs that were interrupted."""
    from torch_hpr.cli.journal import Journal

    add = Journal.add

    def add_and_stop(*arguments):
        add(*arguments)
        signal.raise_signal(signal.SIGTERM)

    for command in UNFINISHED.values():
        with mock.patch.object(Journal, "add", add_and_stop):
            main(command)


def write():
    torch.manual_seed(0)
    has_instruments = hasattr(hpr, "calibrate")
    x, stored = torch.rand(SHAPE), modules() | (instruments() if has_instruments else {})
    op = stored["masks"]
    b = hpr.simulate.measure(x, op, "type3", 0.05)
    answers = {"x": x, "b": b, "op": op.masks}
    for name, module in stored.items():
        torch.save(module, f"{name}.pt")
        torch.save(module.state_dict(), f"{name} state.pt")
        if "network" in name:
            module.save_pretrained(name)
        answers[name] = answer(name, module, x, b, op).detach()
    solution = hpr.HuberL12PR().solve(b, op, history=True)
    torch.save({"solution": solution, "status": hpr.Status.POOR_FIT}, "solution.pt")

    for prior in ("scalar", "conv"):
        module = TrainingModule(layers=2, prior=prior)
        patterned(module.network, tail=0)
        data = ImageDataModule(crop=16, batch_size=1, steps_per_epoch=1, validation_steps=1)
        torch.save([module, data], f"{prior} training.pt")
        answers[f"{prior} training network"] = module(b, op).detach()
        trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(module, data)
        trainer.save_checkpoint(f"{prior}.ckpt")
        answers[f"{prior} checkpoint"] = module(b, op).detach()

    main(["simulate", "cell", "--shape", "12", "10", "--frames", "2", "-o", "simulated.npz"])
    for kind in ("npy", "npz", "mat", "h5", "tif"):
        flags = [*MASKED, "-o", f"result.{kind}", "--json", "report.json", "--overwrite"]
        main(["reconstruct", "simulated.npz:b", *flags])
    if has_instruments:
        write_calibrated(x, op, answers)
        write_runs()
    torch.save(answers, "answers.pt")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
            for path in sorted(filter(Path.is_file, Path().rglob("*"))):
                archive.write(path)
