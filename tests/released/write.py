"""Write one small file of every kind that users store, with the answers that it gives, into a zip archive.

Run it with the release to record on the path: ``PYTHONPATH=CHECKOUT python write.py COMMIT.zip``.
"""

import contextlib
import sys
import tempfile
import zipfile
from pathlib import Path

import lightning
import torch

import torch_hpr as hpr
from torch_hpr.cli import main
from torch_hpr.training import ImageDataModule, TrainingModule

SHAPE = (12, 10)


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


def answer(name, module, x, b, op):
    if "solver" in name or "network" in name:
        return module(b, op)
    return module(x, 1 - x) if name == "loss" else module(x)


def write():
    torch.manual_seed(0)
    x, stored = torch.rand(SHAPE), modules()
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
        flags = ["--masks", "simulated.npz:masks", "-o", f"result.{kind}", "--json", "report.json", "--overwrite"]
        main(["reconstruct", "simulated.npz:b", *flags])
    torch.save(answers, "answers.pt")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
            for path in sorted(Path().rglob("*.*")):
                archive.write(path)
