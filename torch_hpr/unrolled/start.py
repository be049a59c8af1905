"""Where the layers start. It has no gradient, and only the search for one far-field pattern waits on the device."""

import torch
from torch import Tensor

from .._common import ratio, squared_modulus
from ..core import is_single_pattern, searched_patterns
from .scene import Scene

_SPECTRAL_STEPS = 8
# The spectral start is the eigenvector of the lowest eigenvalue. The iteration damps all those from 0.1 to 1.15.
_CENTRE, _RADIUS = 0.625, 0.525


@torch.no_grad()
def first_guess(scene: Scene, may_search: bool) -> Tensor:
    """The flat signal, which suits lenses, free space and probes, or the spectral start where that fits better.

    Neither is near an object of which there is one far-field pattern. That takes the solver's search.
    """
    problem = scene.problem
    if may_search and is_single_pattern(problem):
        return searched_patterns(problem)
    flat = scene.flat.expand(problem.b.shape[0], problem.size).to(problem.dtype)
    if problem.domain == "nonnegative":
        return flat
    spectral = _darkest_where_the_detector_is(scene, flat)
    light = squared_modulus(problem.forward(spectral))
    gain = ratio(problem.full(1), light.mean(-1, keepdim=True))
    amplitudes = torch.stack([problem.b.relu(), scene.flat_light.expand_as(light), light * gain]).sqrt()
    flat_misfit, misfit = problem.masked((amplitudes[1:] - amplitudes[0]).abs()).sum(-1, keepdim=True)
    return torch.where(misfit < flat_misfit, spectral * gain.sqrt(), flat)


def _darkest_where_the_detector_is(scene: Scene, x: Tensor) -> Tensor:
    """By Chebyshev's iteration, which unlike Lanczos's needs no sums and no eigensolver."""
    problem = scene.problem
    weights = problem.masked(torch.exp(-2 * problem.b.relu()) * (2 / _RADIUS))
    previous = torch.zeros_like(x)
    for _ in range(_SPECTRAL_STEPS):
        product = scene.inverse_gram(problem.adjoint(weights * problem.forward(x)))
        x, previous = torch.sub(product - previous, x, alpha=2 * _CENTRE / _RADIUS), x
    return x
