"""A step on the slow part of the phase, which lenses, free space and probes hardly show to plain descent."""

import torch
from torch import Tensor

from ..data import Problem
from .scene import image_shape
from .settings import Settings

# In the place of the logarithm of the zero frequency: the global phase is not turned.
_NEVER = 1e4


class Turner:
    """Turns the phase along its smoothed gradient, as far as the curvature along that direction says.

    As that is measured and not assumed, the turn suits any operator and any size.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._shape = problem, image_shape(problem)
        (height, width), like = self._shape, {"dtype": problem.b.dtype, "device": problem.b.device}
        rows, columns = torch.fft.fftfreq(height, **like)[:, None], torch.fft.rfftfreq(width, **like)
        squares = (rows.square() + columns.square()) * max(height, width) ** 2
        self._log_gain = -torch.where(squares > 0, squares.log(), _NEVER)
        self._oversampling = problem.b.shape[1] / problem.size
        self._tiny, self._one = problem.b.new_full((), 1e-20), problem.b.new_ones(())

    def rotation(self, x: Tensor, z: Tensor, gradient: Tensor, precisions: Tensor, settings: Settings) -> Tensor:
        """The factor for x, whose field is z. `gradient` is that of the loss in x."""
        phase_gradient = (x * gradient.conj()).imag
        images = phase_gradient.unflatten(1, (-1, *self._shape))
        gain = (settings.smoothness[..., None, None] * self._log_gain).exp()
        angles = torch.fft.irfft2(torch.fft.rfft2(images) * gain, self._shape).flatten(1)
        # The intensities change by twice this.
        change = (z * self._problem.forward(x * angles).conj()).imag
        damping = settings.damping * dot(angles, angles)
        curvature = torch.add(dot(precisions * change, change), damping, alpha=self._oversampling)
        length = settings.turn * dot(phase_gradient, angles) / torch.add(self._tiny, curvature, alpha=2)
        return torch.polar(self._one, length * angles)


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Of real rows, in one operation."""
    return torch.bmm(u[:, None], v[..., None])[:, 0]
