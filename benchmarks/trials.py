"""Problems that straddle the limits of the solver, under right set-ups and wrong ones."""

import math
from dataclasses import dataclass, replace
from functools import cache

import instruments
import measured_sets
import torch
from common import load_images
from instruments import Scene, between, counts, one_of, scene_in_space, zingers
from torch.fft import fft2, fftfreq, fftshift, ifft2
from torch.nn.functional import avg_pool2d

import torch_hpr as hpr
from torch_hpr import Status, simulate

# Measurements and non-zeros, for signals of 128 entries.
SHAPES = [(64, 12), (96, 12), (128, 12), (128, 24), (256, 12), (256, 48), (256, 128), (384, 128), (768, 12)]
NOISES = [("type3", 0.1), ("type3", 0.35), ("type2", 0.1), ("gaussian", 0.3)]
PHOTONS = (2, 10, 100, 1000, 10_000, None)
# The mistakes that a `Status` can name. For any other, whatever cause is named is false.
CAUSES = {
    "amplitudes as intensities": Status.AMPLITUDES_GIVEN,
    "turned scan": Status.WRONG_ROTATION,
    "LEDs out of place": Status.TILTED_LIGHT,
    "real domain": Status.COMPLEX_SIGNAL,
    "centred": Status.WRONG_CENTRING,
    "distances reversed": Status.WRONG_ORDER,
    "axes swapped": Status.AXES_SWAPPED,
    "rows mirrored": Status.ROWS_MIRRORED,
    "columns mirrored": Status.COLUMNS_MIRRORED,
    **dict.fromkeys(("wrong distances", "wrong wavelength", "wrong step", "wrong angles"), Status.WRONG_SCALE),
    **dict.fromkeys(("second mode", "offset", "blur"), Status.LOW_CONTRAST),
}


@dataclass
class Trial:
    """`op` is what the solver is told, and `b` is `noisy` with outliers. `twins` makes the equivalents of a result.

    `mistake` names what is wrong with the set-up or the detector, if anything is.
    """

    label: str
    scene: Scene
    noisy: torch.Tensor
    b: torch.Tensor
    op: hpr.Operator
    domain: str = "auto"
    twins: object = None
    mistake: str = ""
    prior: str = "auto"

    def solve(self):
        return hpr.HuberL12PR(domain=self.domain, prior=self.prior).solve(self.b, self.op)

    def error(self, estimate):
        return min(self.scene.error(x) for x in (self.twins(estimate, self.scene.x) if self.twins else [estimate]))

    def floor(self):
        """The error of projections that start at the truth, under the right set-up and without the outliers."""
        return self.scene.error(self.scene.projections(self.noisy, self.scene.x, 150))


def detected(scene, rng, photons=PHOTONS, shares=(0, 0.02, 0.1), **settings):
    photons, share = one_of(photons, rng), one_of(shares, rng)
    noisy = scene.op.intensity(scene.x)
    noisy = noisy if photons is None else counts(noisy, photons, rng)
    label = f"{photons} photons, {share:.0%} zingers"
    if photons and between(0, 1, rng) < 0.4:
        # A camera's read noise hides the steps between counts.
        noisy = noisy + 0.4 * noisy.mean() / photons * torch.randn(noisy.shape, generator=rng)
        label += ", read noise"
    return Trial(label, scene, noisy, zingers(noisy, share, rng), scene.op, **settings)


def corrupted(scene, noise, level, rng):
    b = simulate.measure(scene.x, scene.op, noise, level, generator=rng)
    return Trial(f"{noise} {level}", scene, scene.op.intensity(scene.x) if noise == "type3" else b, b, scene.op)


def matrix_scene(matrix, x):
    """Its floor is that of the true support."""
    columns = matrix.to(x.dtype) * (x != 0)
    inverse = torch.linalg.inv(columns.mH @ columns + (x == 0).diag()) * (x != 0)
    return Scene(hpr.DenseOperator(matrix), x, lambda v: inverse @ v.to(x.dtype), lambda v: v[None])


def mask_scene(count, rng, phase=False):
    x = simulate.phantom(one_of(("hi", "star", "cell"), rng), (32, 32), generator=rng).cfloat()
    x = x * torch.exp(2j * simulate.smooth_phase((32, 32), generator=rng)) if phase else x
    return scene_in_space(hpr.CodedDiffraction.random((32, 32), count, rng), x)


def matrices(rng):
    dtype, (count, sparsity) = one_of((torch.float32, torch.complex64), rng), one_of(SHAPES, rng)
    x = simulate.sparse_signal(128, sparsity, dtype=dtype, generator=rng)
    scene = matrix_scene(torch.randn(count, 128, dtype=dtype, generator=rng), x)
    return corrupted(scene, *one_of(NOISES, rng), rng)


def masks(rng):
    scene = mask_scene(one_of((2, 3, 4, 6), rng), rng, phase=one_of((False, True), rng))
    return corrupted(scene, *one_of(NOISES, rng), rng) if between(0, 1, rng) < 0.7 else detected(scene, rng)


def holograms(rng):
    return detected(instruments.holograms(rng, between(1, 14, rng), 48, one_of((2, 3, 3, 4, 5), rng)), rng)


@cache
def nuclei():
    pictures = load_images("cells", "test")
    pictures = pictures - pictures.amin((1, 2), keepdim=True)
    return pictures / pictures.amax((1, 2), keepdim=True)


def few_holograms(rng):
    """One or two, of photographs or of nuclei. Some are exposed several times at one distance."""
    scene = instruments.holograms(rng, between(0.5, 3, rng), 64, 4)
    if one_of((False, True), rng):
        height = avg_pool2d(one_of(nuclei(), rng)[None], 2)[0]
        scene.x = torch.polar(1 - between(0, 0.4, rng) * height, between(0.5, 3, rng) * height)
    planes, op = one_of(([2], [1], [1, 3], [0, 2], [2, 2, 2], [1, 1, 3, 3]), rng), scene.op
    op = hpr.Propagation(op.signal_shape, op.distances[planes], op.wavelength, op.pixel_size)
    trial = detected(scene_in_space(op, scene.x), rng, PHOTONS[2:5], (0, 0.02))
    return replace(trial, label=f"{trial.label}, planes {planes}")


def thick_cells(rng):
    """The measured phase of a cell, at half its resolution and up to twice its thickness."""
    phase = measured_sets.read("phase_cell/data.npz", "x")[one_of(range(8), rng)].angle()
    phase = avg_pool2d(torch.where(phase < -1.5, phase + 2 * math.pi, phase)[None], 2)[0]
    distances = torch.tensor(one_of(([8], [4, 11], [3, 7, 12, 20], [3, 7, 12, 20]), rng)) * between(2, 5, rng)
    op = hpr.Propagation(phase.shape, distances, 0.485, 0.556)
    scene = scene_in_space(op, torch.exp(1j * between(0.5, 2, rng) * phase))
    trial = detected(scene, rng, PHOTONS[2:5], (0, 0.02), prior=one_of(("auto", "auto", "pixels"), rng))
    return replace(trial, label=f"{trial.label}, {len(distances)} planes, {trial.prior}")


def scans(rng):
    return detected(instruments.scan(rng, between(2, 12, rng), one_of((5, 6), rng), one_of((5, 7, 9, 12), rng)), rng)


def near_fields(rng):
    return detected(instruments.near_field(rng, between(1, 9, rng)), rng)


def microscopes(rng):
    return detected(instruments.microscope(rng, between(1, 8, rng)), rng)


def islands(rng):
    """Two scans that share no light, so that their relative phase is free."""
    corners, (side, _) = instruments.raster(4, 6, 32, rng)
    gap = one_of((side, side - 12, 26), rng)
    op = hpr.Ptychography(
        instruments.spot(32, rng), torch.cat([corners, corners + torch.tensor([0, gap])]), (side, side + gap)
    )
    return detected(scene_in_space(op, instruments.specimen(op.signal_shape, 3, rng)), rng, PHOTONS[2:])


def shifts_and_twins(estimate, truth):
    for x in (estimate, estimate.flip(0, 1).conj()):
        peak = ifft2(fft2(truth) * fft2(x).conj()).abs().argmax()
        yield x.roll([int(place) for place in torch.unravel_index(peak, x.shape)], (0, 1))


def single_patterns(rng, margin=None):
    side, margin = one_of((16, 20, 24), rng), one_of((0, 0, 2, 5), rng) if margin is None else margin
    x, support = torch.zeros(64, 64, dtype=torch.complex64), torch.zeros(64, 64, dtype=torch.bool)
    radians = one_of((0, 0, 1, 3), rng)
    x[8 : 8 + side, 8 : 8 + side] = instruments.specimen((side, side), radians, rng)
    support[8 : 8 + side + margin, 8 : 8 + side + margin] = True
    scene = scene_in_space(hpr.FarField((64, 64), x != 0), x)
    scene.visible = lambda v: v
    domain = "complex" if radians else one_of(("complex", "nonnegative"), rng)
    trial = detected(scene, rng, PHOTONS[2:], (0, 0.01), domain=domain, twins=shifts_and_twins)
    return replace(trial, op=hpr.FarField((64, 64), support), label=f"{trial.label}, margin {margin}")


def real_patterns(rng):
    """A row of a transmission matrix, behind patterns of ±1 or of 0 and 1."""
    patterns = torch.randn(one_of((192, 320, 512, 1024), rng), 64, generator=rng).sign().clamp(min=one_of((-1, 0), rng))
    dtype = one_of((torch.float32, torch.complex64), rng)
    scene = matrix_scene(patterns.to(dtype), torch.randn(64, dtype=dtype, generator=rng))
    trial = detected(scene, rng, PHOTONS[1:], (0, 0.05), domain=one_of(("auto", "complex"), rng))
    mistake = "real domain" if dtype.is_complex and trial.domain == "auto" else ""
    return replace(trial, op=hpr.DenseOperator(patterns), label=f"{trial.label}, {dtype}", mistake=mistake)


def mistaken(scene, mistakes, rng):
    """One of `mistakes`, which give what the solver is told, or one that any set-up allows."""
    common = {
        "amplitudes as intensities": lambda b: {"b": b.clamp(min=0).sqrt()},
        "real domain": lambda b: {"domain": "real"},
    }
    return with_one_of(scene, mistakes | common, rng)


def with_one_of(scene, mistakes, rng):
    trial, name = detected(scene, rng, PHOTONS[2:], (0, 0.02)), one_of(list(mistakes), rng)
    return replace(trial, mistake=name, **mistakes[name](trial.b))


def wrong_factor(rng):
    return between(1.15, 1.6, rng) ** one_of((-1, 1), rng)


def wrong_matrices(rng):
    matrix, other = torch.randn(2, one_of((384, 768), rng), 64, dtype=torch.complex64, generator=rng)
    scene = matrix_scene(matrix, simulate.sparse_signal(64, one_of((8, 64), rng), dtype=torch.complex64, generator=rng))
    mistakes = {
        "drifted matrix": lambda b: {"op": hpr.DenseOperator(matrix + between(0.2, 1, rng) * other)},
        "readings off by one": lambda b: {"b": b.roll(1)},
    }
    return mistaken(scene, mistakes, rng)


def wrong_masks(rng):
    scene = mask_scene(one_of((4, 6), rng), rng, phase=True)
    patterns = scene.op.masks
    mistakes = {
        "centred": lambda b: {"b": fftshift(b, (-2, -1)).transpose(-2, -1)},
        "two masks swapped": lambda b: {"op": hpr.CodedDiffraction(patterns[[1, 0, *range(2, len(patterns))]])},
        "weak modulation": lambda b: {"op": hpr.CodedDiffraction(torch.exp(between(0.5, 0.8, rng) * patterns.log()))},
    }
    return mistaken(scene, mistakes, rng)


def wrong_holograms(rng):
    scene = instruments.holograms(rng, between(1, 6, rng), 48)
    op = scene.op

    def told(distances, wavelength=op.wavelength):
        return {"op": hpr.Propagation(op.signal_shape, distances, wavelength, op.pixel_size)}

    mistakes = {
        "wrong distances": lambda b: told(wrong_factor(rng) * op.distances),
        "wrong wavelength": lambda b: told(op.distances, wrong_factor(rng) * op.wavelength),
        "distances reversed": lambda b: told(op.distances.flip(0)),
        "one frame shifted": lambda b: {"b": torch.cat([b[:1].roll(3, -1), b[1:]])},
    }
    return mistaken(scene, mistakes, rng)


def wrong_scans(rng):
    scene = instruments.scan(rng, between(2, 6, rng), 6)
    op, corners = scene.op, scene.op.positions
    other = op.probe * (torch.arange(32) - 16)
    second = hpr.Ptychography(other * op.probe.norm() / other.norm(), corners, op.signal_shape).intensity(scene.x)

    def told(positions, probe=op.probe):
        return {"op": hpr.Ptychography(probe, positions, op.signal_shape)}

    mistakes = {
        "axes swapped": lambda b: told(corners.flip(1)),
        "columns mirrored": lambda b: told(torch.stack([corners[:, 0], corners[:, 1].max() - corners[:, 1]], 1)),
        "wrong step": lambda b: told((between(0.6, 0.87, rng) * corners).round()),
        "probe out of focus": lambda b: told(corners, op.probe * op.probe.sgn() ** 0.5),
        "second mode": lambda b: {"b": b.lerp(second, between(0.15, 0.4, rng))},
        "centred": lambda b: {"b": fftshift(b, (-2, -1))},
    }
    return mistaken(scene, mistakes, rng)


def wrong_microscopes(rng):
    scene = instruments.microscope(rng, between(1, 4, rng))
    op, angles = scene.op, scene.op.illumination
    radius2 = (torch.arange(32) - 16)[:, None] ** 2 + (torch.arange(32) - 16) ** 2

    def told(angles, pupil=None):
        return {"op": hpr.FourierPtychography((32, 32), angles, op.na, op.wavelength, op.pixel_size, 3, pupil)}

    mistakes = {
        "axes swapped": lambda b: told(angles.flip(1)),
        "rows mirrored": lambda b: told(angles * torch.tensor([-1, 1])),
        "wrong angles": lambda b: told(between(0.7, 0.87, rng) * angles),
        "out of focus": lambda b: told(angles, torch.exp(1j * between(0.02, 0.05, rng) * radius2)),
    }
    return mistaken(scene, mistakes, rng)


def wrong_single_patterns(rng):
    trial = single_patterns(rng, margin=0)
    tight = trial.op.support & trial.op.support.roll((4, 4), (0, 1))
    mistakes = {
        "support too tight": {"op": hpr.FarField((64, 64), tight)},
        "centred": {"b": fftshift(trial.b)},
        "amplitudes as intensities": {"b": trial.b.clamp(min=0).sqrt()},
    }
    name = one_of(list(mistakes), rng)
    return replace(trial, mistake=name, **mistakes[name])


def faulty_detector(scene, rng):
    """Faults with structure, of which the solver is not told."""
    side = scene.op.measurement_shape[-1]
    row, column, width = one_of(range(side - 6), rng), one_of(range(side - 6), rng), one_of((2, 3, 5), rng)

    def stuck(b, rows, columns, value):
        b = b.clone()
        b[..., rows, columns] = value
        return {"b": b}

    def blurred(b):
        taps = 1 - between(0.3, 0.5, rng) * (1 - torch.cos(2 * math.pi * fftfreq(side)))
        return ifft2(fft2(b) * taps[:, None] * taps).real

    rows, columns, whole = slice(row, row + width), slice(column, column + width), slice(None)
    mistakes = {
        "dead rows": lambda b: stuck(b, rows, whole, 0),
        "gaps between modules": lambda b: stuck(stuck(b, rows, whole, 0)["b"], whole, columns, 0),
        "hot block": lambda b: stuck(b, slice(row, row + 6), slice(column, column + 6), b.max()),
        "clipped": lambda b: {"b": b.clamp(max=b[b > b.mean() / 2].quantile(between(0.7, 0.95, rng)))},
        "offset": lambda b: {"b": b + between(0.1, 1, rng) * b.mean()},
        "blur": lambda b: {"b": blurred(b)},
        "flickering source": lambda b: {"b": b * (1 + 0.1 * torch.randn(len(b), 1, 1, generator=rng))},
    }
    return with_one_of(scene, mistakes, rng)


def faulty_holograms(rng):
    return faulty_detector(instruments.holograms(rng, between(1, 4, rng), 48, one_of((2, 3, 4, 4), rng)), rng)


def faulty_scans(rng):
    return faulty_detector(instruments.scan(rng, between(1, 5, rng), 6), rng)


def faulty_microscopes(rng):
    return faulty_detector(instruments.microscope(rng, between(1, 3, rng)), rng)


def drifting(rng):
    """Small errors of geometry: shifts between holograms, a turned or shaken scan, and LEDs out of place."""
    kind = one_of(("holograms", "scan", "microscope"), rng)
    if kind == "holograms":
        scene = instruments.holograms(rng, between(1, 4, rng), 48)
        shifts = between(0.3, 1.5, rng) * torch.randn(2, len(scene.op.distances), 1, 1, generator=rng)
        shifts -= shifts.mean(1, keepdim=True)
        ramps = torch.exp(2j * math.pi * (shifts[0] * fftfreq(48)[:, None] + shifts[1] * fftfreq(48)))
        return with_one_of(scene, {"shifted frames": lambda b: {"b": ifft2(fft2(b) * ramps).real}}, rng)
    if kind == "scan":
        scene = instruments.scan(rng, between(1, 5, rng), 6)
        op, turn = scene.op, torch.tensor(math.radians(between(3, 25, rng)))
        corners, last = op.positions.float(), op.signal_shape[0] - 32
        rotation = torch.tensor([[turn.cos(), turn.sin()], [-turn.sin(), turn.cos()]])

        def told(places):
            return {"op": hpr.Ptychography(op.probe, places.round().clamp(0, last), op.signal_shape)}

        mistakes = {
            "turned scan": lambda b: told((corners - corners.mean(0)) @ rotation + corners.mean(0)),
            "shaken scan": lambda b: told(corners + between(0.5, 2, rng) * torch.randn(corners.shape, generator=rng)),
        }
        return with_one_of(scene, mistakes, rng)
    scene = instruments.microscope(rng, between(1, 3, rng))
    op = scene.op
    off = torch.randn(2, generator=rng) + 0.5 * torch.randn(op.illumination.shape, generator=rng)
    angles = op.illumination + off * op.wavelength / (32 * op.pixel_size)
    told = hpr.FourierPtychography((32, 32), angles, op.na, op.wavelength, op.pixel_size, 3)
    return with_one_of(scene, {"LEDs out of place": lambda b: {"op": told}}, rng)


# The thresholds of the verdict were set on the first, and the second had no part in that.
SEEN = matrices, masks, holograms, scans, microscopes, single_patterns, real_patterns
SEEN += (
    few_holograms,
    thick_cells,
    wrong_matrices,
    wrong_holograms,
    wrong_scans,
    faulty_holograms,
    faulty_scans,
    drifting,
)
UNSEEN = near_fields, islands, wrong_masks, wrong_microscopes, wrong_single_patterns, faulty_microscopes
