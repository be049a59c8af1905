"""What the residual of an estimate shows, without any further fit."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..data import (
    FEW_READINGS,
    HOPELESS,
    MOST_UNKNOWNS_PER_MEASUREMENT,
    Neighbours,
    Prediction,
    Problem,
    amplitudes,
    count_above_noise,
    distinct_share,
    spare_share,
    unexplained,
)
from ..ops import median, robust_deviation
from .trial import is_sparse
from .vortices import Vortices

# Under this deviation of the amplitudes, structure is rounding error or unfinished convergence.
_EXACT = 1e-3
# Smaller patches of misfit than these are the last parts to converge, and no wrong ones.
_GROSS = 0.02
# Noise and a wrong basin look alike from this deviation for each spare reading, in units of the amplitudes,
_ROUGH = 0.2
# and with this much left unexplained.
DOUBTFUL = 0.38
# Behind masks and matrices, a wrong basin can leave as little as this.
_FALSE_SPECKLE = 0.3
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
        flawed: The share of the residual's size that is a flaw of the model, and no noise.
        is_free: Whether x has so many unknowns that it could match any readings.
        is_loose: Whether too few readings stand out from the noise to test them.
        is_poor: Whether a wrong signal could fit as well.
        is_in_doubt: Whether only another start can tell noise from a wrong basin.
    """

    deviation: Tensor
    left: Tensor
    flawed: Tensor
    is_free: Tensor
    is_loose: Tensor
    is_exact: Tensor
    has_structure: Tensor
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
        regularised = no if estimate.freedom is None else estimate.freedom > 0
        distinct = distinct_share(problem)
        usable = distinct * count_above_noise(prediction, estimate.outliers, deviation.clamp(min=problem.resolution))
        # A prior was chosen by readings held out, so repeats have not vouched for it.
        free = problem.unknowns(x) > MOST_UNKNOWNS_PER_MEASUREMENT * problem.count * distinct.masked_fill(
            regularised, 1
        )
        dense = problem.but(freedom=None).unknowns(x * problem.is_well_lit)
        loose = (dense > MOST_UNKNOWNS_PER_MEASUREMENT * usable) & ~regularised
        if bool(exact.all()):
            return cls(deviation, left, problem.full(0), free, loose, exact, no, no, no)

        flawed = near.flawed_share() * ~exact
        sparse = is_sparse(problem, x) & ~regularised
        poor = patchy | ((sparse | ~smooth) & ~exact & ~is_credible(problem, x, left))
        # With few unknowns any flaw hardly moves x, but a model that explains nothing is wrong.
        poor = poor | ((flawed > 0) & (left > HOPELESS))
        typical = median(amplitudes(problem.picked_b()))
        rough = (deviation > _ROUGH * spare_share(problem, x) * typical) & (left > DOUBTFUL)
        # A strong prior fits no noise, so it makes readings that nothing explains look like a faint specimen.
        poor = poor | (regularised & rough & (left > HOPELESS))
        # One pattern has no other to contradict it, so a wrong signal fits it closely too. Sparse ones abound, and
        # each returns from a disturbance.
        one_pattern = (problem.op._support_name is not None) | (
            (distinct * math.prod(shape[:-2]) < 2) & (len(shape) > 1)
        )
        alone = smooth & ~exact & one_pattern & one_search
        thin = smooth & ~exact & (dense > _THIN * usable) & one_search
        thin = thin & (~regularised | problem.but(count=distinct * problem.count).admits_dense)
        winds = no
        if bool(thin.any()):
            vortices = Vortices.of(problem, x)
            # A prior keeps a phase that is only steep, and a trial fit may not.
            winds = thin & torch.where(regularised, vortices.dark, vortices.charges).any(-1, keepdim=True)
        # A trial fit has no prior, and would leave any x that needs one.
        unsure = ((rough | alone) & ~regularised) | (
            (~smooth | (len(shape) == 1)) & problem.is_ample & (left > _FALSE_SPECKLE)
        )
        return cls(
            deviation=deviation,
            left=left,
            flawed=flawed,
            is_free=free,
            is_loose=loose | (alone & sparse),
            is_exact=exact,
            has_structure=(flawed > 0) | patchy,
            is_poor=poor,
            is_in_doubt=((unsure & ~sparse) | winds) & ~poor,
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
