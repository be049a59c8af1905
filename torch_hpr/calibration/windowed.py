"""A window on many patches of a canvas: a probe on the object, or a pupil on its spectrum."""

import math
from collections.abc import Collection

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2, ifftshift

from .._common import ratio, squared_modulus
from ..operators import OVERHANG, Windows
from .model import Freedom
from .waves import (
    angular_frequencies,
    centre_of_light,
    exponential,
    likeness,
    mean_slope,
    outer_phase,
    phase_bend,
    tilted,
    zernike_tilt,
)

# A batch stays in the cache, and holds enough patterns to average over. A pass still makes several steps.
_BATCH_IN_PIXELS, _LEAST_BATCH, _LEAST_STEPS = 2**17, 4, 6
# A step divides by the light of its batch, and by this share of the light of all patterns. Bold steps find the basin,
# and at 1 a whole pass is one step of gradient descent, whose end does not depend on the order of the patterns.
_DAMPINGS = (0.03, 0.1, 1.0)
# Added to the light on the canvas, as shares of the window's peak and of the most that all patterns give a pixel.
# With less, the dim rim of a scan would fill with noise.
_FLOOR_OF_WINDOW, _FLOOR_OF_SCAN = 0.1, 0.01
# Likewise for the window and for the corners, as shares of their mean curvature.
_WINDOW_FLOOR, _CORNER_FLOOR = 0.01, 0.1
# The canvas answers to the same residual.
_WINDOW_SHARE = 0.5
# In pixels. The fields are linear in a shift only so far.
_LONGEST_MOVE = 0.5
# A given probe that is this like the refined one was right, slope and all.
_CONFIRMED = 0.98
# A pupil is pulled back this many times harder than positions: the bright frames hold its spots firmly.
_SMOOTHING = 2
# A scan that is narrower than this share of its length is a line, and shows no trend across it.
_STRAIGHT = 0.05


class WindowedModel:
    """The `Model` of an operator that has `Windows`. It takes its gradients by hand, on views of the canvas.

    Attributes:
        given: The operator's own window, to which the conventions refer.
    """

    dampings: tuple[float, float, float] = _DAMPINGS

    def __init__(
        self, windows: Windows, given: Tensor, window: Tensor, canvas: Tensor, names: Collection[str], domain: str
    ) -> None:
        self.windows, self.given, self.domain = windows, given, domain
        self.window, self.canvas = window.clone(), canvas.clone()
        self.corners = windows.corners.to(window.real.dtype, copy=True)
        self.freedom = Freedom.X
        self._refines_window, self._refines_corners = windows.name in names, windows.corners_name in names
        self._frequencies = angular_frequencies(window)
        self._last = self.corners.new_tensor(canvas.shape) - self.corners.new_tensor(window.shape)
        self._light, self._least_light = window.real.new_zeros(2, *canvas.shape)
        self._seen = torch.zeros_like(window.real)
        self._places: list[list[int]] = []
        self._generator = torch.Generator().manual_seed(0)

    def batches(self, damping: float) -> list[Tensor]:
        # The first pass grows from the middle, so that the phase is set in one place and no vortex is enclosed.
        order = torch.randperm(len(self.corners), generator=self._generator, device="cpu")
        order = order.to(self.corners.device) if self._places else from_the_middle(self.corners)
        nearest = self.corners.round().clamp(min=0).minimum(self._last)
        self._fractions = self.corners - nearest
        self._moves_corners = self.freedom >= Freedom.ALL and self._refines_corners
        self._moves_window = self.freedom >= Freedom.SHARED and self._refines_window
        self._interpolates = self._moves_corners or bool(self._fractions.any())
        if (places := nearest.long().tolist()) != self._places:
            self._places = places
            self._patches, self._lights, self._least_lights = map(
                self._views, (self.canvas, self._light, self._least_light)
            )
        power = squared_modulus(self.window)
        self._least_light.zero_()
        for patch in self._least_lights:
            patch += power
        if self._moves_corners:
            self._stiffness = self._corner_stiffness(power, nearest.long())
        self._least_light.mul_(damping).add_(_FLOOR_OF_WINDOW * power.max() + _FLOOR_OF_SCAN * self._least_light.max())
        self._light.copy_(self._least_light)
        self._least_seen = damping * self._seen + _WINDOW_FLOOR * self._seen.mean()
        self._seen.zero_()
        size = min(max(_BATCH_IN_PIXELS // self.window.numel(), _LEAST_BATCH), math.ceil(len(order) / _LEAST_STEPS))
        return list(order.split(size))

    def fields(self, rows: Tensor) -> Tensor:
        self._rows, transfer = rows, self.windows.transfer
        self._cut = torch.stack([self._patches[row] for row in rows.tolist()])
        self._moved = self.window
        if self._interpolates:
            self._ramps = outer_phase(self._fractions[rows], self._frequencies)
            self._spectra = outer_phase(-self._fractions[rows], self._frequencies).mul_(
                fft2(self.window, norm="forward")
            )
            self._moved = ifft2(self._spectra, norm="forward")
        z = (ifft2 if self.windows.spectral else fft2)(self._cut * self._moved, norm="ortho")
        if transfer is not None:
            self._filter = transfer * self._ramps if self._interpolates else transfer
            self._filtered = z.mul_(self._filter)
            z = ifft2(z, norm="ortho")
        return z.flatten(1)

    def step(self, force: Tensor) -> None:
        force = force.view_as(self._cut)
        slopes = torch.zeros_like(self._fractions[self._rows])
        if self.windows.transfer is not None:
            force = fft2(force, norm="ortho")
            if self._moves_corners:
                slopes += self._along_shifts(force, self._filtered)
            force.mul_(self._filter.conj())
        waves = (fft2 if self.windows.spectral else ifft2)(force, norm="ortho")
        self._step_canvas(waves * self._moved.conj())

        seen = torch.view_as_real(self._cut).square().sum(0)
        seen = seen[..., 0] + seen[..., 1]
        self._seen += seen
        if not (self._moves_window or self._moves_corners):
            return
        pulls = waves.mul_(self._cut.conj())
        pulls = fft2(pulls) if self._interpolates else pulls
        if self._moves_corners:
            slopes -= self._along_shifts(pulls, self._spectra)
            self.corners[self._rows] += (slopes / self._stiffness[self._rows]).clamp_(-_LONGEST_MOVE, _LONGEST_MOVE)
        if self._moves_window:
            pull = ifft2(pulls.mul_(self._ramps).sum(0)) if self._interpolates else pulls.sum(0)
            steps = _WINDOW_SHARE / seen.add_(self._least_seen)
            self.window += pull * (steps if self.windows.aperture is None else steps * self.windows.aperture)

    def unknowns(self) -> list[Tensor]:
        return [self.canvas, self.window, self.corners]

    def pull_back(self, share: float, variance: float) -> None:
        if share and self.windows.spectral and self._moves_window:
            # Under a regular grid of lamps, spots on the pupil trade against the contrast of x. Real pupils are smooth.
            modulus = self.window.abs().lerp(
                self.given.abs() * (self.window.norm() / self.given.norm()), _SMOOTHING * share
            )
            bend = phase_bend(self.window * self.given.conj())
            self.window.copy_(torch.polar(modulus, self.window.angle() + _SMOOTHING * share * bend))
        if self._moves_corners:
            # The posterior mode, if the given corners are off by normal errors of the size seen so far.
            errors = (self.corners - self.windows.corners).square().mean()
            shares = ratio(errors.new_tensor(variance), variance + errors * self._stiffness)
            self.corners.lerp_(self.windows.corners.to(self.corners), shares.clamp_(min=share))

    def constrain(self) -> None:
        if self._refines_corners:
            self.corners -= (self.corners - self.windows.corners).mean(0)
            slack = OVERHANG * self.corners.new_tensor(self.window.shape)
            self.corners.clamp_(-slack, self._last + slack)
        if self.domain != "complex":
            x = self._signal().to(self.canvas.dtype)
            self.canvas.copy_(canvas_of(x, self.windows))

    def fix_ambiguities(self, gains: Tensor | None) -> None:
        if not self._refines_window:
            return
        if gains is not None and (self.domain == "complex" or not self.windows.spectral):
            self._remove_trend(gains)
        window, canvas = self.window, self.canvas
        # An aperture or a detector in the near field pins the window. In the far field nothing does.
        if not self.windows.spectral and self.windows.transfer is None:
            # By whole pixels: a fraction would change the patterns where they reach the detector's edge.
            shift = (centre_of_light(self.given) - centre_of_light(window)).round().long().tolist()
            window, canvas = window.roll(shift, (0, 1)), canvas.roll(shift, (0, 1))
        if self.windows.spectral:
            slope = zernike_tilt(self.given * window.conj())
        elif self.domain == "complex":
            slope = mean_slope(self.given * window.conj())
            if likeness(tilted(window, slope), self.given) < _CONFIRMED:
                slope = mean_slope(canvas * (self._least_light - self._least_light.min()))
        else:
            slope = torch.zeros_like(self._last)
        window, canvas = tilted(window, slope), tilted(canvas, -slope)
        self.window.copy_(window)
        self.canvas.copy_(canvas)

    def result(self) -> tuple[Tensor, dict[str, Tensor]]:
        x, tensors = self._signal(), {}
        factor = self.window.norm() / self.given.norm()
        if self._refines_window:
            # The window's constant phase is free of that of x, since no detector sees their sum.
            tensors[self.windows.name] = (
                self.window / factor * (-1j * (self.given.conj() * self.window).sum().angle()).exp()
            )
        if self._refines_corners:
            tensors[str(self.windows.corners_name)] = self.corners
        return x * factor, tensors

    def _remove_trend(self, gains: Tensor) -> None:
        """Gains exp(a·r) fit exactly as a canvas times exp(a·r/2) does, under a window times exp(−a·r/2)."""
        # A closed shutter must not count.
        weights = (2 * gains / gains.mean()).clamp(max=1)
        middle = (weights.square() * self.corners).sum(0) / weights.square().sum()
        offsets, centre = self.corners - middle, self.corners.new_tensor(self.window.shape) / 2
        trend = (torch.linalg.pinv(weights * offsets, rtol=_STRAIGHT) @ (weights * gains.log()))[:, 0]
        gains *= (-offsets @ trend).exp()[:, None]
        self.canvas *= exponential(self.canvas, trend / 2, middle + centre)
        self.window *= exponential(self.window, -trend / 2, centre)

    def _signal(self) -> Tensor:
        x = ifft2(ifftshift(self.canvas), norm="ortho") if self.windows.spectral else self.canvas
        if self.domain == "complex":
            return x
        return x.real.clamp(min=0) if self.domain == "nonnegative" else x.real

    def _views(self, image: Tensor) -> list[Tensor]:
        height, width = self.window.shape
        return [image[row : row + height, column : column + width] for row, column in self._places]

    def _step_canvas(self, pulls: Tensor) -> None:
        """Patch by patch, so that a step costs the same however large the canvas is."""
        rows, power = self._rows.tolist(), squared_modulus(self.window)
        for row in rows:
            self._lights[row].add_(power)
        pulls.mul_(torch.stack([self._lights[row] for row in rows]).reciprocal_())
        for row, pull in zip(rows, pulls, strict=True):
            self._patches[row].add_(pull)
            self._lights[row].copy_(self._least_lights[row])

    def _along_shifts(self, force: Tensor, spectra: Tensor) -> Tensor:
        """Re⟨force, i k spectra⟩ for the frequencies k of each axis, as (patterns, 2)."""
        products = force * spectra.conj()
        return torch.stack([(products.sum(2 - axis).imag * self._frequencies[axis]).sum(1) for axis in (0, 1)], 1)

    def _corner_stiffness(self, power: Tensor, nearest: Tensor) -> Tensor:
        """The squared change of each exit wave for a shift by one pixel."""
        edges = torch.stack([squared_modulus(self.canvas.roll(-1, axis) - self.canvas) for axis in (0, 1)])
        lit = ifft2(fft2(edges) * fft2(power, s=self.canvas.shape).conj()).real
        stiffness = lit[:, nearest[:, 0], nearest[:, 1]].T.clamp(min=0)
        return stiffness + (_CORNER_FLOOR * stiffness.mean()).clamp(min=torch.finfo(power.dtype).tiny)


def canvas_of(x: Tensor, windows: Windows) -> Tensor:
    return fftshift(fft2(x, norm="ortho")) if windows.spectral else x


def from_the_middle(corners: Tensor) -> Tensor:
    """The patterns in the order of their distance from the one nearest to the middle."""
    corners = corners.float()
    middle = corners[(corners - corners.mean(0)).norm(dim=1).argmin()]
    return (corners - middle).norm(dim=1).argsort(stable=True)
