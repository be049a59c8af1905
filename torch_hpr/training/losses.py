"""What training lowers: the error against the truth, or the misfit of readings that the network was not shown."""

import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._common import ratio
from ..metrics import align_phase, relative_error
from .batch import Batch
from .chance import seeded
from .instruments import well_lit

# Errors well below this count as equal, so that clean data do not take all the attention.
ERROR_FLOOR = 5e-5
# The share of the readings that the network is not shown.
_HELD_OUT = 0.2
# As a share of a typical reading: what is added to each reading's variance, for the noise that darkness has too.
_DARK_VARIANCE = 0.05
# In robust deviations: where a reading's weight has fallen to 1/e.
_WIDTH = 5.0
# Of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
# In units of a typical reading. Brighter ones are outliers anyway, and their deviance could overflow.
_BRIGHTEST = 1e12


def errors(estimate: Tensor, batch: Batch) -> Tensor:
    """The relative error of each sample, where it is well lit."""
    assert batch.x is not None
    lit, ndim = well_lit(batch.op), len(batch.op.signal_shape)
    # An object that is black wherever there is light would have no relative error.
    lit = lit | ~(batch.x * lit).flatten(1).any(1).reshape(-1, *[1] * ndim)
    return relative_error(estimate * lit, batch.x * lit, ndim)


def held_out(shape: Sequence[int], *keys: int) -> Tensor:
    """A random choice of readings, which is a function of the keys. Without any, it is that of every validation."""
    with seeded(len(keys), *keys):
        return torch.rand(tuple(shape)) < _HELD_OUT


def misfits(predicted: Tensor, b: Tensor, counted: Tensor) -> Tensor:
    """For each sample, the robust rms of the deviance residual of the `counted` readings, relative to a typical one."""
    deviance, weights = _deviances(predicted, b, counted)
    return (ratio((weights * deviance).sum(1), weights.sum(1)) + ERROR_FLOOR**2).sqrt()


def inlier_weights(predicted: Tensor, b: Tensor, counted: Tensor) -> Tensor:
    """The weights that :func:`misfits` gives the readings, in their shape."""
    return _deviances(predicted, b, counted)[1].reshape(b.shape)


def _deviances(predicted: Tensor, b: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Poisson's deviance of each reading as (B, n), and its weight under Welsch's loss, which has no gradient.

    Its slope in the prediction μ is 2(μ − b)/(μ + floor), whose mean is zero at the truth under any noise of zero mean.
    """
    counted = counted.flatten(1)
    b = torch.where(counted, b.detach().flatten(1), 0).to(predicted.dtype)
    # Zeros tell nothing of the scale: in dim light most readings are zero, and darkness fits those perfectly.
    evidence = predicted.detach().flatten(1).clamp(min=0).sqrt().add(torch.finfo(b.dtype).tiny) * (b > 0)
    unit = _weighted_median(b, (b > 0).to(b.dtype))
    unit = torch.where(unit > 0, unit, 1)
    b = (b / unit).clamp(-_BRIGHTEST, _BRIGHTEST)
    # Negative readings show how much noise darkness has.
    floor = _DARK_VARIANCE + _weighted_median(-b, (b < 0).to(b.dtype)).clamp(min=0)
    model, reading = predicted.flatten(1).clamp(min=0) / unit + floor, b.clamp(min=0) + floor
    excess = (model - reading) / reading
    # Near a perfect fit the plain logarithm would lose all its digits, and far below it log1p would.
    logarithm = torch.where(excess > -0.5, excess.clamp(min=-0.5).log1p(), (model / reading).log())
    deviance = 2 * (reading * (excess - logarithm) - b.clamp(max=0) * (model / floor).log()) * counted
    variance = _weighted_median(deviance.detach(), evidence) / _MEDIAN_SQUARE
    return deviance, torch.exp(-deviance.detach() / (_WIDTH**2 * variance.clamp(min=ERROR_FLOOR**2))) * counted


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """(B, 1), and zero for a row without weight."""
    values, order = values.sort(1)
    total = weights.gather(1, order).cumsum(1)
    share = ratio(total, total[:, -1:])
    return values.gather(1, (share < 0.5).sum(1, keepdim=True).clamp(max=values.shape[1] - 1)) * (total[:, -1:] > 0)


def own_loss(function: Callable[..., Tensor], estimate: Tensor, batch: Batch) -> Tensor:
    """``function(estimate, x)``, with those of `b`, `op` and `valid` that it names. Without x it must name `b`."""
    try:
        names = list(inspect.signature(getattr(function, "forward", function)).parameters)[2:]
    except ValueError:
        # A compiled function does not tell its signature.
        names = []
    named = {name: getattr(batch, name) for name in ("b", "op", "valid") if name in names}
    if batch.x is None and "b" not in named:
        raise ValueError("The data have no x. Use loss='split', or a function loss(estimate, x, b, op, valid).")
    if batch.x is not None and estimate.is_complex():
        estimate = align_phase(estimate, batch.x, len(batch.op.signal_shape))
    loss = function(estimate, batch.x, **named)
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        raise TypeError(f"The loss must return a real tensor, not {getattr(loss, 'dtype', type(loss).__name__)}.")
    return loss.mean()
