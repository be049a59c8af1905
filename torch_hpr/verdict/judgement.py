"""Which `Status` an estimate gets: is its residual noise, is the set-up right, and do the data single it out?"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._common import Rows
from ..data import HOPELESS, Problem, without_closed_shutters
from . import ambiguity, mistakes
from .sensitivity import frames_disagree, is_ill_conditioned
from .signs import DOUBTFUL, Estimate, Signs, is_featureless
from .solution import Status
from .trial import is_sparse
from .vortices import is_torn

# Behind masks, amplitudes pass for intensities on a background of over this share of their mean.
_LIFTED = 0.1
# A complex signal leaves more than this unexplained in the real domain.
_MAYBE_COMPLEX = 0.1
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
    find(Status.UNDERDETERMINED, signs.is_free | is_featureless(given))
    find(Status.WRONG_CENTRING, problem.flat.looks_centred)

    every = torch.ones_like(signs.is_poor)
    has_rivals = among(signs.is_in_doubt, ambiguity.has_close_rivals, problem, x)
    is_poor = signs.is_poor | among((signs.flawed > 0) & ~signs.is_poor, frames_disagree, problem, x, signs.flawed)
    is_odd = signs.has_structure | (signs.left > HOPELESS)
    thorough = is_poor | signs.is_loose | has_rivals | (is_odd & (mistakes.trial_size(problem) <= _CHEAP_TRIAL))
    # Amplitudes pass for a fainter specimen in a bright field, and for a background behind masks.
    may_be_roots = (~problem.flat.casts_shadows | (background > _LIFTED) | is_odd) & ~signs.is_exact
    status += among(thorough | may_be_roots, mistakes.best_cure, problem, x, background, thorough)
    if problem.domain != "complex" and (problem.op.dtype.is_complex or not problem.complex_field):
        due = problem.is_ample & (signs.has_structure | (signs.left > _MAYBE_COMPLEX))
        find(Status.COMPLEX_SIGNAL, among(due, mistakes.fits_as_complex, given, x, signs.left))

    find(Status.TILTED_LIGHT, ambiguity.is_tilted(problem, x))
    find(Status.POOR_FIT, is_poor | ((signs.is_loose | has_rivals) & (signs.left > DOUBTFUL)))
    find(Status.UNDERDETERMINED, signs.is_loose)
    due = is_sparse(problem, x) & ~signs.is_exact & (not problem.op._orthogonal_columns)
    find(Status.UNDERDETERMINED, among(due, is_ill_conditioned, problem, x, estimate.outliers, estimate.misfit))
    find(Status.AMBIGUOUS, among(~problem.flat.scrambles & ~signs.is_exact, is_torn, problem, x))
    find(Status.AMBIGUOUS, has_rivals if estimate.agreed is None else has_rivals | ~estimate.agreed)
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
