"""What the residual of an estimate shows, at no cost in products with A."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._common import inner, is_below, ratio
from ..data import (
    FEW_READINGS,
    HOPELESS,
    MOST_UNKNOWNS_PER_MEASUREMENT,
    OUTLIER_DEVIATIONS,
    Neighbours,
    Prediction,
    Problem,
    amplitudes,
    count_above_noise,
    spare_share,
    unexplained,
)
from ..ops import median, robust_deviation
from .trial import is_sparse

# Under this deviation of the amplitudes, structure is rounding error or unfinished convergence.
_EXACT = 1e-3
# Smaller patches of misfit than these are the last parts to converge, and no wrong ones.
_GROSS = 0.02
# The most that fine structure in the residual may amount to for each unknown, as a share of the amplitudes.
# Good fits to measured data have 0.008 to 0.018, and fits under a wrong geometry seldom less than this.
_TOLERABLE_FLAW = 0.02
# Light that the model lacks is the same in all frames and does not average out, so less of it is tolerable.
_TOLERABLE_BLUR = 0.006
# Readings that lack contrast leave a residual with a slope near 1 on m·log m, for amplitudes m. Noise has none.
_BENT = 0.6
# Noise and a wrong basin look alike from this deviation for each spare reading, in units of the amplitudes,
_ROUGH = 0.2
# and with this much left unexplained.
DOUBTFUL = 0.38
# With over so many unknowns for each reading that stands out from the noise, false vortices fit as noise does.
_THIN = 0.3
# A wrong signal seldom leaves less than this unexplained, unless there are few readings.
_CREDIBLE = 0.62
# Each of its values lets it fit as much closer as leaving out this many readings would.
_BY_A_VALUE = 2
# Likewise for each nat in the choice of its support.
_BY_A_CHOICE = 6
# Readings within this share of one another are alike.
_ALIKE = 1e-4


@dataclass(frozen=True)
class Estimate:
    """An x with what it leaves of the data.

    Attributes:
        outliers: A store of the valid readings that x contradicts.
        misfit: That of the others.
        agreed: Whether independent searches found the same x, or None if there was only one.
        freedom: As in `Problem`.
    """

    prediction: Prediction
    background: Tensor
    outliers: Tensor
    misfit: Tensor
    agreed: Tensor | None
    freedom: Tensor | None = None


@dataclass(frozen=True)
class Signs:
    """For each sample.

    Attributes:
        deviation: That of the residual of the amplitudes.
        left: The share of the data that x leaves unexplained.
        lacks_contrast: Whether the readings have less than x gives them.
        is_blurred: Whether that is a flaw of some size, and no noise.
        is_loose: Whether too few readings stand out from the noise to test so many unknowns.
        is_poor: Whether a wrong signal could fit as well.
        is_in_doubt: Whether only another start can tell noise from a wrong basin.
    """

    deviation: Tensor
    left: Tensor
    is_loose: Tensor
    is_exact: Tensor
    has_structure: Tensor
    lacks_contrast: Tensor
    is_blurred: Tensor
    is_poor: Tensor
    is_in_doubt: Tensor

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> Self:
        """The problem's readings are without the background."""
        problem = problem.but(freedom=estimate.freedom)
        prediction, shape, one_search = estimate.prediction, problem.op.measurement_shape, estimate.agreed is None
        x, near, left = prediction.x, Neighbours.of(problem, prediction), unexplained(problem, prediction)
        deviation, smooth = robust_deviation(near.here), ~problem.flat.scrambles
        exact, no = deviation < _EXACT, torch.zeros_like(left, dtype=torch.bool)
        patchy = smooth & near.are_patchy() & (near.patch_size() > _GROSS) if one_search and bool(smooth.any()) else no
        exact = exact & ~patchy
        usable = count_above_noise(prediction, estimate.outliers, deviation.clamp(min=problem.resolution))
        unknowns = problem.unknowns(x * problem.is_well_lit)
        regularised = no if estimate.freedom is None else estimate.freedom > 0
        loose = (unknowns > MOST_UNKNOWNS_PER_MEASUREMENT * usable) & ~regularised
        if bool(exact.all()):
            return cls(deviation, left, loose, exact, no, no, no, no, no)

        correlated = near.are_correlated() & ~exact
        flaw = correlated * _flaw(problem, estimate, near) if bool(correlated.any()) else problem.full(0)
        dull = _lacks_contrast(problem, prediction.picked, near.here) & ~exact

        sparse = is_sparse(problem, x) & ~regularised
        poor = patchy | (flaw > _TOLERABLE_FLAW) | ((sparse | ~smooth) & ~exact & ~is_credible(problem, x, left))
        # With few unknowns any flaw is small for each, but a model that explains nothing is wrong.
        poor = poor | (correlated & (left > HOPELESS))
        rough = (deviation > _ROUGH * spare_share(problem, x) * median(amplitudes(problem.picked_b()))) & (
            left > DOUBTFUL
        )
        # A strong prior fits no noise, so it makes readings that nothing explains look like a faint specimen.
        poor = poor | (regularised & rough & (left > HOPELESS))
        # One pattern has no other to contradict it, so a wrong signal fits it closely too. Sparse ones abound, and
        # each returns from a disturbance.
        one_pattern = problem.op._support_name is not None or (len(shape) > 1 and math.prod(shape[:-2]) == 1)
        alone = smooth & ~exact & (one_search and one_pattern)
        dense = problem.but(freedom=None).unknowns(x * problem.is_well_lit)
        thin = smooth & ~exact & (dense > _THIN * usable) & one_search & (problem.admits_dense | ~regularised)
        torn = thin & _has_vortices(problem, x) if bool(thin.any()) else no
        return cls(
            deviation=deviation,
            left=left,
            is_loose=loose | (alone & sparse),
            is_exact=exact,
            has_structure=correlated | patchy,
            lacks_contrast=dull,
            is_blurred=dull & (flaw > _TOLERABLE_BLUR),
            is_poor=poor,
            # A trial fit has no prior, and would leave any x that needs one.
            is_in_doubt=(((rough | alone) & ~sparse & ~regularised) | torn) & ~poor,
        )


def is_credible(problem: Problem, x: Tensor, left: Tensor) -> Tensor:
    """Whether x, which leaves `left` unexplained, fits better than a wrong signal with as free a support could."""
    entries = problem.unknowns(x) / problem.unknowns_per_entry
    choice = -torch.xlogy(entries, entries / problem.size)
    flexibility = 1 + (_BY_A_VALUE * problem.unknowns(x) + _BY_A_CHOICE * choice) / problem.count
    # Under a prior, `left` is what readings held out show, however free the fit.
    flexibility = flexibility if problem.freedom is None else flexibility.masked_fill(problem.freedom > 0, 1)
    return (left < _CREDIBLE * (problem.count / FEW_READINGS).clamp(max=1)) & (left * flexibility < HOPELESS)


def is_featureless(problem: Problem) -> Tensor:
    """Whether the readings are all alike, as from one bright point under phase masks, wherever it lies."""
    picked = problem.picked_b()
    return (picked.amax(-1, keepdim=True) < (1 + _ALIKE) * picked.amin(-1, keepdim=True)) & (problem.size > 1)


def _flaw(problem: Problem, estimate: Estimate, near: Neighbours) -> Tensor:
    """The part of the misfit that is neither white nor coarse, as each unknown feels it.

    Coarse structure is uneven light, which averages out between frames.
    """
    spare, coarse = (
        spare_share(problem, estimate.prediction.x),
        Neighbours.of(problem, estimate.prediction, coarse=True),
    )
    close, far = (neighbours.correlation().clamp(min=0) for neighbours in (near, coarse))
    return estimate.misfit * (close * (1 - spare) / spare).sqrt() * (1 - ratio(far, close)).clamp(min=0)


def _has_vortices(problem: Problem, x: Tensor) -> Tensor:
    """Whether the phase of an image winds around some lit point. Behind a lens, most wrong basins do."""
    shape = problem.op.signal_shape
    if len(shape) < 2 or not x.is_complex():
        return problem.full(0) > 0
    image = (x * problem.is_well_lit).unflatten(1, shape)
    loop = torch.stack([image[..., :-1, :-1], image[..., :-1, 1:], image[..., 1:, 1:], image[..., 1:, :-1]])
    winding = (loop.roll(1, 0) * loop.conj()).angle().sum(0)
    return ((winding.abs() > math.pi) & (loop != 0).all(0)).flatten(1).any(-1, keepdim=True)


def _lacks_contrast(problem: Problem, reading: Tensor, residual: Tensor) -> Tensor:
    kept = is_below(residual.abs(), OUTLIER_DEVIATIONS * robust_deviation(residual))
    bend = reading * ratio(reading, median(reading)).clamp(min=problem.eps).log()
    bend = bend - reading * ratio(inner(kept * bend, reading), inner(kept * reading, reading))
    return inner(kept * residual, bend) > _BENT * inner(kept * residual, residual)
