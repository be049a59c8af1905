"""A step on the slow phase, preconditioned by the contrast with which the optics show each frequency.

For holograms that is the solution by transport of intensity. It is the solver's preconditioner in fewer operations,
and stored weights depend on its arithmetic.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._common import ratio
from .scene import Scene, image_shape
from .settings import Settings
from .turn import dot

# The curvature to which a weak wave is raised. Masks show every phase with 1/2.
_RAISED = 0.3
# The shortest period that is probed, in pixels.
_SHORTEST = 6
# One hologram shows a slow phase just as it shows absorption. A joint move is taken to have at least this share of the
# curvature that the phase has alone.
_LEAST_TOLD_APART = 0.04
# There the damping is this many times as high, since it decides how much of that is taken for phase.
_OPEN_DAMPING = 1000
# Likewise behind a margin. Light from beyond the frame can mimic a slow phase, which would then drift.
_MARGIN_DAMPING = 300
# c at a smoothness of 1: the noise that Wiener's filter holds back, for a phase with a radian or so in every octave.
_WIENER = 300
# A move is at most this many times as long as the contrast at a flat object suggests.
_LONGEST = 4
# Keeps a logarithm or a quotient finite.
_TINY = 1e-20


class SlowPhase:
    """Moves log x along its preconditioned gradient, as far as the curvature along that direction says."""

    def __init__(self, scene: Scene) -> None:
        self._problem, self._shape = scene.problem, image_shape(scene.problem)
        self._oversampling = scene.problem.b.shape[1] / scene.problem.size
        self._tiny, self._one = (scene.flat.new_full((), value) for value in (_TINY, 1))
        self._curvatures, self._absorption, self._squared_frequency = _contrast(scene, self._shape)
        alone, joint = self._curvatures.amin((-2, -1), keepdim=True)
        least = 1 if scene.problem.op._in_view() is None else _MARGIN_DAMPING
        self._damping_factor = least + _OPEN_DAMPING * (joint < 2 * _LEAST_TOLD_APART * alone).to(joint.dtype)

    def gains(self, settings: Settings, deviation: Tensor) -> Tensor:
        """At each frequency, for a move of the phase alone and for a joint one.

        It is 1 / (curvature + damping + c·deviation²·f²), less what the plain steps do.
        """
        damping = settings.damping[..., None, None] * self._damping_factor
        smoothness = (settings.smoothness * deviation.square())[..., None, None]
        curvatures = self._curvatures + torch.addcmul(damping, smoothness, self._squared_frequency, value=_WIENER)
        return (curvatures.reciprocal() - 1 / _RAISED).relu()

    def alone(self, x: Tensor, z: Tensor, gradient: Tensor, gain: Tensor, precisions: Tensor, share: Tensor) -> Tensor:
        """The factor for x, whose field is z. `gradient` is that of the loss in x."""
        descent = (x * gradient.conj()).imag
        angles = torch.fft.irfft2(torch.fft.rfft2(self._images(descent)) * gain, self._shape).flatten(1)
        change = (z * self._problem.forward(x * angles).conj()).imag
        return torch.polar(self._one, angles * self._length(dot(descent, angles), change, precisions, share))

    def joint(self, x: Tensor, z: Tensor, gradient: Tensor, gain: Tensor, precisions: Tensor, share: Tensor) -> Tensor:
        """Likewise for a move that also takes back the absorption by which plain steps have mimicked that phase."""
        polar = x * gradient.conj()
        of_modulus, of_phase = torch.fft.rfft2(torch.view_as_real(self._images(polar)).movedim(-1, 0))
        along = torch.addcmul(of_phase, of_modulus, self._absorption, value=-1) * gain
        moduli, angles = torch.fft.irfft2(torch.stack([along * self._absorption, along]), self._shape).flatten(2)
        change = (z * self._problem.forward(x * torch.complex(moduli, angles)).conj()).real
        length = self._length(dot(polar.imag, angles) - dot(polar.real, moduli), change, precisions, share)
        return torch.polar(torch.addcmul(self._one, length, moduli), length * angles)

    def _images(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (-1, *self._shape))

    def _length(self, slope: Tensor, change: Tensor, precisions: Tensor, share: Tensor) -> Tensor:
        """A `share` of the way to the minimum, where a move of length 1 changes the intensities by twice `change`."""
        least = torch.add(self._tiny, slope.abs(), alpha=self._oversampling / _LONGEST)
        curvature = torch.baddbmm(least[..., None], (precisions * change)[:, None], change[..., None], alpha=2)
        return share * slope / curvature[:, 0]


@torch.no_grad()
def _contrast(scene: Scene, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """At a flat object, for each frequency of a real FFT.

    The curvature of the misfit along a phase wave, alone and with the absorption that hides it best; that absorption
    for each radian; and the squared frequency. Waves of 1, 2, 4, … periods are probed.
    """
    problem = scene.problem
    like: dict[str, Any] = {"dtype": scene.flat.dtype, "device": scene.flat.device}
    (height, width), longest = shape, max(shape)
    periods = 2 ** torch.arange(max(1, math.floor(math.log2(longest / _SHORTEST)) + 1), **like)[:, None, None]
    down, across = (
        torch.cos(2 * math.pi / side * (periods * (side / longest)).round() * torch.arange(side, **like) + 1)
        * (periods * side > longest / 2)
        for side in shape
    )
    waves = (down.mT + across).flatten(1).repeat(1, problem.size // (height * width)).to(problem.dtype)
    flat = scene.flat.expand(-1, problem.size).to(problem.dtype)
    fields = (
        torch.stack([problem.forward(flat * wave) for wave in waves], 1) * problem.forward(flat).sgn().conj()[:, None]
    )
    parts = torch.view_as_real(fields)
    products = parts.mT @ parts
    light = products.diagonal(dim1=-2, dim2=-1).sum(-1)
    absorbing, mixed, _, alone = ratio(products.flatten(-2), light[..., None]).unbind(-1)
    absorption = ratio(mixed, absorbing)
    curvatures = (
        torch.stack([alone, (alone - absorption * mixed).maximum(_LEAST_TOLD_APART * alone)])
        .cummax(-1)
        .values.clamp(min=_TINY)
    )

    rows, columns = torch.fft.fftfreq(height, **like)[:, None], torch.fft.rfftfreq(width, **like)
    cycles = (rows.square() + columns.square()).sqrt() * longest
    # Between the probes, the curvature follows a power law, and the absorption the square of the frequency.
    octave = cycles.clamp(min=1).log2().clamp(max=len(periods) - 1)
    shares = (1 - (octave.flatten() - periods.log2()[:, 0]).abs()).relu()
    logs = (curvatures.log() @ shares).unflatten(-1, (1, *cycles.shape))
    # The global phase is not turned.
    curvatures = torch.where(cycles > 0, logs.exp(), 1)
    absorption = ((absorption / periods.flatten().square()) @ shares).unflatten(-1, (1, *cycles.shape)) * 4**octave
    return curvatures, absorption.clamp(-1, 1), (cycles / longest).square()
