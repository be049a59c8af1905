"""Set-ups whose geometry is wrong, refined, against the solver with the true set-up."""

import math

import calibration_cases as cases
import torch
from common import print_header, print_row, sections
from torch.fft import fft2, fftfreq, fftshift, ifft2, ifftshift

import torch_hpr as hpr

WAVELENGTH, PIXEL = 0.532, 2.0


def turned(places, degrees, scale=1.0):
    cos, sin, middle = math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), places.mean(0)
    return (places - middle) @ torch.tensor([[cos, sin], [-sin, cos]]) * scale + middle


def leds(rng, degrees=0.0, scale=1.0, tilts_light=False, side=32, upsampling=3):
    """Off by 2 px together and 0.5 px each. With `tilts_light`, the frames do not come from our operator."""
    step, x = WAVELENGTH / (side * PIXEL), cases.specimen((upsampling * side,) * 2, 1.5, rng)
    given = 6 * torch.cartesian_prod(*[torch.arange(-3.0, 4)] * 2)
    direction = 2 * math.pi * torch.rand((), generator=rng)
    true = turned(given, degrees, scale) + 2 * torch.stack([direction.cos(), direction.sin()])
    true = true + 0.5 * torch.randn(true.shape, generator=rng)
    ops = [
        hpr.FourierPtychography((side, side), step * at, 0.1, WAVELENGTH, PIXEL, upsampling, fractional=at is true)
        for at in (given, true)
    ]
    if not tilts_light:
        return ops[1].intensity(x), *ops, x, ["illumination"]
    # Copies of x surround it, so that the tilted light has no seam at the edge of the frame.
    wide = torch.nn.functional.pad(x[None], [len(x) // 2] * 4, mode="circular")[0]
    axis, first = torch.arange(len(wide)) / len(x), len(x) - side
    tilts = torch.exp(-2j * math.pi * (true[:, :1, None] * axis[:, None] + true[:, 1:, None] * axis))
    spectra = fftshift(fft2(wide * tilts), (1, 2))[:, first : first + 2 * side, first : first + 2 * side]
    pupil = hpr.FourierPtychography((2 * side,) * 2, [[0, 0]], 0.1, WAVELENGTH, PIXEL).pupil
    frames = ifft2(ifftshift(spectra * pupil, (1, 2)))[:, side // 2 : -side // 2, side // 2 : -side // 2]
    return frames.abs().square(), *ops, x, ["illumination"]


def leds_turned_and_lower(rng):
    return leds(rng, 5.0, 1.08)


def leds_by_tilted_light(rng):
    return leds(rng, tilts_light=True)


def shifts(rng, side=64):
    """By up to 3 px along each axis, from the first."""
    x, moves = cases.specimen((side, side), 1.5, rng), 6 * torch.rand(4, 2, generator=rng) - 3
    moves[0] = 0
    given = hpr.Propagation(x.shape, [100, 230, 490, 900], WAVELENGTH, PIXEL)
    axis = fftfreq(side)
    ramps = torch.exp(-2j * math.pi * (moves[:, :1, None] * axis[:, None] + moves[:, 1:, None] * axis))
    true = hpr.Propagation(x.shape, given.distances, WAVELENGTH, PIXEL, shifts=moves)
    return ifft2(fft2(given(x)) * ramps).abs().square(), given, true, x, ["shifts"]


def scan(rng, degrees=25.0, scale=1.0, knows_probe=True, width=32):
    axis = torch.arange(width) - width / 2
    squares = axis[:, None] ** 2 + axis**2
    raster = 5 * torch.cartesian_prod(torch.arange(9), torch.arange(9))
    positions = raster + torch.randint(4, raster.shape, generator=rng) + 12
    probe, shape = torch.exp(-((squares / 100) ** 2) + 0.06j * squares), (100, 100)
    true, x = hpr.Ptychography(probe, positions, shape), cases.specimen(shape, 1.5, rng)
    given = turned(positions.float(), degrees, scale)
    given = hpr.Ptychography(probe if knows_probe else torch.ones_like(probe), given, shape)
    return true.intensity(x), given, true, x, ["positions", *["probe"] * (not knows_probe)]


def scan_without_its_probe(rng):
    return scan(rng, knows_probe=False)


def scan_turned_and_shrunk(rng):
    return scan(rng, -60.0, 0.85)


def error(found, x, op):
    """Up to a factor, where there is light. For a scan, also up to what a refined probe leaves open."""
    if isinstance(op, hpr.Ptychography):
        return cases.scan_error(found[: len(x), : len(x)], x, rim=28)
    return float(hpr.relative_error(found * x.norm() / found.norm(), x, 2))


def geometry(rng):
    print_header("case", "error with the true set-up", "refined", "trusted")
    scans = scan, scan_without_its_probe, scan_turned_and_shrunk
    for case in (leds, leds_turned_and_lower, leds_by_tilted_light, shifts, *scans):
        light, given, true, x, names = case(rng)
        b = cases.counted(light, rng)
        solutions = hpr.HuberL12PR().solve(b, true), hpr.calibrate(b, given, names)[1]
        errors = (f"{error(solution.x, x, true):.3f}" for solution in solutions)
        print_row(case.__name__.replace("_", " "), *errors, "yes" if solutions[1].trusted else "no")


if __name__ == "__main__":
    sections(__doc__, geometry)
