"""Errors that ignore the global phase, which intensities cannot reveal."""

import torch
from torch import Tensor

from ._common import TensorLike, as_tensor, at_least_single, check_count, ratio


def align_phase(estimate: TensorLike, truth: TensorLike, ndim: int = 1) -> Tensor:
    """Rotate each estimate by the global phase, or sign, that brings it closest to the truth.

    Args:
        estimate: Real or complex signals.
        truth: Signals of the same shape. Batch axes broadcast.
        ndim: The number of trailing axes that form one signal: 2 for images.

    Example:
        >>> align_phase(torch.tensor([-1.0, 2.0]), torch.tensor([1.0, -2.0]))
        tensor([ 1., -2.])
    """
    estimate, truth, axes = _pair(estimate, truth, ndim)
    overlap = ((estimate / _peak(estimate, axes)).conj() * (truth / _peak(truth, axes))).sum(axes, keepdim=True)
    return estimate * torch.where(overlap == 0, 1, ratio(overlap, overlap.abs()))


def relative_error(estimate: TensorLike, truth: TensorLike, ndim: int = 1) -> Tensor:
    """min over θ of ‖e^{iθ} estimate − truth‖ / ‖truth‖, one value a sample.

    The arguments are those of :func:`align_phase`. Against an all-zero truth the error is
    0 for an all-zero estimate and infinite for any other.

    Example:
        >>> relative_error(torch.tensor([3j, 0j]), torch.tensor([3.0, 4.0]))
        tensor(0.8000)
    """
    estimate, truth, axes = _pair(estimate, truth, ndim)
    unit = _peak(truth, axes)
    distance = torch.linalg.vector_norm((align_phase(estimate, truth, ndim) - truth) / unit, dim=axes)
    size = torch.linalg.vector_norm(truth / unit, dim=axes)
    return distance / torch.where(distance == 0, 1, size)


def _peak(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """A unit in which squares neither overflow nor vanish."""
    peak = x.detach().abs().amax(axes, keepdim=True)
    return torch.where(peak == 0, 1, peak)


def _pair(estimate: TensorLike, truth: TensorLike, ndim: int) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    check_count("ndim", ndim)
    estimate = at_least_single(as_tensor(estimate, "estimate"))
    truth = at_least_single(as_tensor(truth, "truth", estimate.device))
    if min(estimate.ndim, truth.ndim) < ndim or estimate.shape[-ndim:] != truth.shape[-ndim:]:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and truth {tuple(truth.shape)}, "
            f"but their last ndim={ndim} axes must agree."
        )
    return estimate, truth, tuple(range(-ndim, 0))
