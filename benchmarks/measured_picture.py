"""Draws docs/measured.png: the measured Siemens star, with 1% zingers added, by cdtools and by `calibrate`."""

import io
from pathlib import Path

import calibration_cases as cases
import torch
from calibration import ours, peer
from common import seeded
from matplotlib.figure import Figure
from PIL import Image

from torch_hpr.calibration.waves import mean_slope, tilted

# The pixels at each edge that the probe hardly lights, and the phase in radians from black to white.
RIM, PHASE_RANGE = 64, (-0.8, 0.5)


def phase_of(x, margin=0):
    """Without the ramp and the offset, which no method can know."""
    x = x[margin + RIM : -margin - RIM, margin + RIM : -margin - RIM]
    x = tilted(x, -mean_slope(x.sgn()))
    return (x * x.sgn().mean().conj()).angle()


if __name__ == "__main__":
    case = cases.star()
    case = case._replace(b=cases.with_zingers(case.b, seeded(__doc__)))
    (op, x, *_), (_, theirs, *_) = ours(case), peer("star")(case)
    panels = {
        f"1 of {len(case.b)} patterns, 1% zingers added": (torch.fft.fftshift(case.b[0]).log1p(), None, None),
        "cdtools: phase": (phase_of(theirs, (len(theirs) - len(x)) // 2), *PHASE_RANGE),
        "torch-hpr: phase": (phase_of(x), *PHASE_RANGE),
        "torch-hpr: the probe that it found": (op.probe.abs(), None, None),
    }
    figure = Figure(figsize=(10, 2.75), layout="constrained")
    for axes, (title, (image, black, white)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=black, vmax=white, aspect="auto")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(drawn := io.BytesIO(), dpi=96)
    Image.open(drawn).convert("L").quantize(32).save(Path(__file__).parents[1] / "docs" / "measured.png", optimize=True)
