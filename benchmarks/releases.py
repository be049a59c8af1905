"""This checkout against earlier commits, in one process. Run it alone, in a clone that has their history."""

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import measured_sets
import torch
from common import fastest, print_header, print_row, sections, timed

import torch_hpr as hpr
from torch_hpr import simulate

# The first had neither a verdict on the set-up nor a search behind lenses. The second held every field at once.
FIRST, SECOND = "73cba49", "4af5d37"


def release(commit, folder):
    """The package as it was at a commit, under another name."""
    archive = subprocess.run(
        ["git", "archive", commit, "torch_hpr"], cwd=Path(__file__).parents[1], capture_output=True
    )
    archive.check_returncode()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(Path(folder, commit), filter="data")
    spec = importlib.util.spec_from_file_location(f"hpr_{commit}", Path(folder, commit, "torch_hpr", "__init__.py"))
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def exact_problems(rng):
    """Each with the name of its operator's class, and that operator's tensor."""
    op = simulate.gaussian_operator(768, 128, dtype=torch.complex64, generator=rng)
    x = simulate.sparse_signal(128, 12, 256, dtype=torch.complex64, generator=rng)
    yield "256 signals", op.intensity(x), "DenseOperator", op.matrix
    yield "one signal", op.intensity(x[0]), "DenseOperator", op.matrix
    x = torch.stack([simulate.phantom("cell", generator=rng) for _ in range(8)])
    op = hpr.CodedDiffraction.random(x.shape[1:], 4, rng)
    b = simulate.measure(x, op, "type3", 0.15, generator=rng)
    yield "8 images of 72 × 60, 15% outliers", b, "CodedDiffraction", op.masks


def layer(rng):
    with tempfile.TemporaryDirectory() as folder:
        packages = hpr, release(FIRST, folder), release(SECOND, folder)
        print_header("`forward` on exact data", "seconds", f"over {FIRST}'s", f"over {SECOND}'s")
        for name, b, kind, tensor in exact_problems(rng):
            calls = [lambda p=p, op=getattr(p, kind)(tensor), b=b: p.HuberL12PR()(b, op) for p in packages]  # noqa: B008
            ours, *theirs = fastest(*calls, repeats=15)
            print_row(name, f"{ours:.3f}", *(f"{ours / seconds:.2f}" for seconds in theirs))


def measured(rng):
    with tempfile.TemporaryDirectory() as folder:
        old = release(SECOND, folder)
        print_header("the solver", "misfit", "seconds", f"{SECOND}: misfit", "seconds")
        b, op = measured_sets.star()
        cases = [("star", b, op, old.Ptychography(op.probe, op.positions, op.signal_shape))]
        b, op = measured_sets.rings()
        optics = op.illumination, op.na, op.wavelength, op.pixel_size
        cases += [("rings", b, op, old.FourierPtychography(op.pupil.shape, *optics, pupil=op.pupil))]
        for name, b, op, old_op in cases:
            cells = []
            for solution, seconds in (timed(hpr.HuberL12PR().solve, b, op), timed(old.HuberL12PR().solve, b, old_op)):
                cells += [f"{measured_sets.misfit(solution.x, b, op):.4f}", f"{seconds:.1f}"]
            print_row(name, *cells)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    sections(__doc__, layer, measured)
