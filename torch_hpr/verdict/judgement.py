"""Which `Status` an estimate gets: is its residual noise, is the set-up right, and do the data single it out?"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._common import Rows
from ..data import HOPELESS, MOST_UNKNOWNS_PER_MEASUREMENT, Problem, without_closed_shutters
from . import ambiguity, mistakes
from .sensitivity import is_ill_conditioned
from .signs import DOUBTFUL, Estimate, Signs, is_featureless
from .solution import Status
from .trial import is_sparse

# Behind masks, amplitudes pass for intensities on a background of over this share of their mean.
_LIFTED = 0.1
# A complex signal leaves more than this unexplained in the real domain.
_MAYBE_COMPLEX = 0.2
# Up to this many readings, cures are tried on any fit that looks odd. Beyond, only on a fit that has failed.
_CHEAP_TRIAL = 2**18


def judge(given: Problem, estimate: Estimate) -> Tensor:
    """A code for each sample: `SUCCESS`, or the first reason not to trust it. A mistake with a cure comes first."""
    x, background = estimate.prediction.x, estimate.background
    problem = without_closed_shutters(given.less(background), estimate.prediction)
    signs = Signs.of(problem, estimate)
    status = torch.zeros_like(signs.left, dtype=torch.int64)

    def among(due: Tensor, test: Callable[..., Tensor], *arguments: Rows | Tensor) -> Tensor:
        return _where(due & (status == Status.SUCCESS), test, *arguments)

    def find(reason: Status, holds: Tensor) -> None:
        status.masked_fill_(holds & (status == Status.SUCCESS), reason)

    find(Status.NO_DATA, given.is_dark)
    unknowns = problem.but(freedom=estimate.freedom).unknowns(x)
    find(Status.UNDERDETERMINED, unknowns > MOST_UNKNOWNS_PER_MEASUREMENT * problem.count)
    find(Status.UNDERDETERMINED, is_featureless(given))

    find(Status.WRONG_CENTRING, problem.flat.looks_centred)
    has_rivals = among(signs.is_in_doubt, ambiguity.has_close_rivals, problem, x)
    due = signs.is_poor | signs.is_blurred | signs.is_loose | has_rivals
    due = due | ((signs.has_structure | (signs.left > HOPELESS)) & (mistakes.trial_size(problem) <= _CHEAP_TRIAL))
    status += among(due & problem.admits_dense, mistakes.wrong_geometry, problem, signs.left)
    dull = signs.lacks_contrast | ((background > _LIFTED) & ~signs.is_exact)
    dull = dull | (signs.has_structure & (problem.length <= _CHEAP_TRIAL))
    find(Status.AMPLITUDES_GIVEN, among(dull, mistakes.fits_as_amplitudes, given, x, signs.left))
    if problem.domain != "complex" and (problem.op.dtype.is_complex or not problem.complex_field):
        due = problem.is_ample & (signs.has_structure | (signs.left > _MAYBE_COMPLEX))
        find(Status.COMPLEX_SIGNAL, among(due, mistakes.fits_as_complex, given, x, signs.left))

    find(Status.LOW_CONTRAST, signs.is_blurred)
    find(Status.POOR_FIT, signs.is_poor | ((signs.is_loose | has_rivals) & (signs.left > DOUBTFUL)))
    find(Status.UNDERDETERMINED, signs.is_loose)
    due = is_sparse(problem, x) & ~signs.is_exact & (not problem.op._orthogonal_columns)
    find(Status.UNDERDETERMINED, among(due, is_ill_conditioned, problem, x, estimate.outliers, estimate.misfit))
    find(Status.AMBIGUOUS, has_rivals if estimate.agreed is None else has_rivals | ~estimate.agreed)
    every = torch.ones_like(due)
    if problem.domain == "complex":
        reading = estimate.prediction.picked
        find(Status.CONJUGATE_FITS, among(every, ambiguity.conjugate_fits, problem, x, reading, signs.deviation))
    if problem.domain != "nonnegative" and estimate.agreed is None:
        find(Status.UNLINKED_PARTS, among(every, ambiguity.has_unlinked_parts, problem, x))
    return status.masked_fill(given.measured_darkness, Status.SUCCESS)


def _where(due: Tensor, test: Callable[..., Tensor], *arguments: Rows | Tensor) -> Tensor:
    """The test's answer for the samples that are due, and zero or false for the others."""
    rows = due[:, 0].nonzero()[:, 0]
    if not len(rows):
        return due
    if len(rows) == len(due):
        return test(*arguments)
    answer = test(*(part.take(rows) if isinstance(part, Rows) else part[rows] for part in arguments))
    return answer.new_zeros(due.shape).index_copy(0, rows, answer)
