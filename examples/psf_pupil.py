"""A microscope's pupil, from a measured stack of its point-spread function through focus.

    python examples/psf_pupil.py psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif

The file is in the fixtures of github.com/david-hoffman/pyOTF (Apache-2.0).
"""

import argparse

import torch
from matplotlib.figure import Figure

import torch_hpr as hpr

WAVELENGTH, APERTURE, PIXEL, Z_STEP = 520.0, 0.85, 130.0, 300.0  # lengths in nm; the medium is air


def interpolation(frequencies, knots):
    """From values at evenly spaced knots across the pupil to these frequencies, in units of its radius."""
    distances = (frequencies[:, None] - torch.linspace(-1, 1, knots)).abs() * (knots - 1) / 2
    return (1 - distances).relu() + 0j


def main(path, output="pupil.png", size=64, reach=5, knots=9):
    stack = torch.from_numpy(hpr.io.read_array(path).astype("float32"))
    offset = stack[:, :32, :32].median()
    # Far from the focus, haze and read noise outweigh the light. Centring the crop also takes out the pupil's tilt.
    plane, row, column = map(int, torch.unravel_index(stack.argmax(), stack.shape))
    crop = stack[plane - reach :, row - size // 2 :, column - size // 2 :][: 2 * reach + 1, :size, :size]
    b = torch.fft.ifftshift(crop - offset, dim=(-2, -1))

    frequencies, cutoff = torch.fft.fftfreq(size, PIXEL), APERTURE / WAVELENGTH
    radial = frequencies[:, None] ** 2 + frequencies**2
    depths = torch.arange(-reach, reach + 1).reshape(-1, 1, 1) * Z_STEP
    defocus = (radial < cutoff**2) * torch.exp(2j * torch.pi * depths * (WAVELENGTH**-2 - radial).clamp(min=0).sqrt())

    # The unknowns are the pupil at a coarse grid of knots. Free pixels would fit the noise with ripples.
    spread = interpolation(frequencies / cutoff, knots)
    op = hpr.FunctionOperator(lambda x: torch.fft.ifft2(spread @ x @ spread.T * defocus), (knots, knots))
    solution = hpr.HuberL12PR().solve(b, op)
    print(f"misfit {solution.misfit:.3f}, trusted: {bool(solution.trusted)}")

    axis = torch.linspace(-1, 1, 101)
    fine, inside = interpolation(axis, knots), axis[:, None] ** 2 + axis**2 < 1
    pupil = fine @ solution.x @ fine.T
    pupil = pupil * pupil[inside].sum().sgn().conj()
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = (("modulus", pupil.abs(), "gray"), ("phase (rad)", pupil.angle(), "coolwarm"))
    for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(axes.imshow(values.masked_fill(~inside, torch.nan).numpy(), cmap=colours))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(output)
    return pupil, inside


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--output", default="pupil.png")
    main(**vars(parser.parse_args()))
