"""What speaks against a fit under a prior, beyond its residual."""

from torch import Tensor

from ..data import Problem
from .solution import Priors, Status


def with_priors_judged(problem: Problem, priors: Priors, status: Tensor) -> Tensor:
    """A prior that contradicts the data explains whatever else was found, so it comes first."""
    fit = priors.fit
    return status.masked_fill(fit.is_chosen & fit.contradicted, Status.PRIOR_CONTRADICTED)
