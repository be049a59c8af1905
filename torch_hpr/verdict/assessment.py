"""A report on signals that something other than the solver produced."""

import torch
from torch import Tensor

from ..core import Monitor, Objective, Problem, amplitudes, modulus, read_inputs, target_of
from ..operators import Operator
from .quality import is_credible, unexplained
from .report import Outcome, report
from .solution import Solution


@torch.no_grad()
def assess(x: Tensor, b: Tensor, op: Operator, valid: Tensor | None, agreed: bool | None = None) -> Solution:
    """The trust, misfit and outliers of x. The figures of the minimisation mean nothing here.

    `agreed` says whether independent searches found the same x, if there were several.
    """
    inputs = read_inputs(b, op, valid, x, "complex" if x.is_complex() else "real", where_lit=True)
    problem, signals = inputs.problem, inputs.x0
    assert signals is not None
    background = _background(problem, modulus(problem.forward(signals)))
    objective = Objective(problem, True, target_of(problem, True, background), problem.valid, problem.full(torch.inf))
    agreement = None if agreed is None else problem.full(agreed) > 0
    outcome = Outcome(objective, signals, problem.full(1) > 0, problem.full(0), background, agreement)
    return report(inputs, outcome, x, Monitor(problem, 1))


def looks_recovered(problem: Problem, x: Tensor) -> Tensor:
    """Whether x fits about as a recovery would, at a fraction of the cost of a report."""
    return is_credible(problem, x, unexplained(problem, x))


def _background(problem: Problem, reading: Tensor) -> Tensor:
    """The constant that the lit readings show, if the dark ones agree: a small error of it would swamp them."""
    level = problem.subsample.median(problem.b - reading.square())
    lifted, plain = (problem.mean(amplitudes(b).sub_(reading).abs_()) for b in (problem.b - level, problem.b))
    return torch.where(lifted < plain, level, 0)
