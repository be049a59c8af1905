"""The measured Siemens star through the command line, as it is and with zingers. Run it alone."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from common import DATA, print_header, print_row, seeded

import torch_hpr as hpr

FOLDER = DATA / "measured" / "siemens_star"
SCAN, PROBE = FOLDER / "siemens-star-small.npz.bz2", FOLDER / "refined_probe.npy"


def reconstruct(measurements, output):
    start = time.perf_counter()
    flags = [measurements, "--probe", PROBE, "--positions", f"{SCAN}:scan", "-o", output]
    subprocess.run([sys.executable, "-m", "torch_hpr", "reconstruct", *flags], check=True, capture_output=True)
    return torch.from_numpy(hpr.io.read_array(output)), time.perf_counter() - start


if __name__ == "__main__":
    rng = seeded(__doc__)
    b, scan = (torch.from_numpy(hpr.io.read_array(SCAN, name))[0] for name in ("data", "scan"))
    height, place = torch.rand(2, *b.shape, generator=rng)
    with tempfile.TemporaryDirectory() as folder:
        hpr.io.write_array(Path(folder, "zingers.npy"), torch.where(place < 0.01, height * b.max(), b))
        x, seconds = reconstruct(f"{SCAN}:data", Path(folder, "x.npy"))
        moved, _ = reconstruct(Path(folder, "zingers.npy"), Path(folder, "moved.npy"))

    op = hpr.Ptychography(hpr.io.read_array(PROBE), (scan - scan.amin(0)).round(), x.shape)
    light = op.adjoint(op(torch.ones_like(x))).real
    lit = light > 0.1 * light.max()
    print_header(
        "‖\\|Ax\\| − √b‖ / ‖√b‖", "seconds", "change with 1% zingers, where the light is over a tenth of its peak"
    )
    misfit = (op(x).abs() - b.sqrt()).norm() / b.sqrt().norm()
    print_row(f"{misfit:.4f}", f"{seconds:.0f}", f"{hpr.relative_error(moved[lit], x[lit]):.2%}")
