"""A microscope's pupil, from a measured stack of its point-spread function through focus.

    python examples/psf_pupil.py psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif

The file is in the fixtures of github.com/david-hoffman/pyOTF (Apache-2.0).
"""

import argparse

import torch
from matplotlib.figure import Figure

import torch_hpr as hpr

WAVELENGTH, APERTURE, PIXEL, Z_STEP = 520.0, 0.85, 130.0, 300.0  # lengths in nm; the medium is air


def main(path, output="pupil.png", size=64):
    stack = torch.from_numpy(hpr.io.read_array(path).astype("float32"))
    # The light lies within a few microns of the axis. A tight crop leaves out read noise, and keeps the pupil smooth.
    start = (stack.shape[-1] - size) // 2
    offset = stack[:, :start, :start].median()
    b = torch.fft.ifftshift(stack[:, start : start + size, start : start + size] - offset, dim=(-2, -1))

    frequencies = torch.fft.fftfreq(size, PIXEL)
    radial = frequencies[:, None] ** 2 + frequencies**2
    inside = radial < (APERTURE / WAVELENGTH) ** 2
    depths = (torch.arange(len(b)) - len(b) // 2).reshape(-1, 1, 1) * Z_STEP
    defocus = inside * torch.exp(2j * torch.pi * depths * (WAVELENGTH**-2 - radial).clamp(min=0).sqrt())

    op = hpr.FunctionOperator(lambda pupil: torch.fft.ifft2(pupil * defocus), (size, size))
    solution = hpr.HuberL12PR().solve(b, op)
    print(f"misfit {solution.misfit:.3f}, trusted: {bool(solution.trusted)}")

    pupil, inside = torch.fft.fftshift(solution.x), torch.fft.fftshift(inside)
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = (("modulus", pupil.abs(), "gray"), ("phase (rad)", pupil.angle(), "coolwarm"))
    for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(axes.imshow(values.masked_fill(~inside, torch.nan), cmap=colours))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(output)
    return pupil, inside


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--output", default="pupil.png")
    main(**vars(parser.parse_args()))
