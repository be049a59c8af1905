"""From the end of a minimisation to a `Solution` in the caller's units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import Rows, is_below, ratio
from ..core import Inputs, Monitor, Objective, amplitudes, modulus
from .judgement import judge
from .quality import OUTLIER_DEVIATIONS, noise_deviation
from .signs import Estimate
from .solution import Solution, Status
from .structure import Neighbours, misfit_width


@dataclass(frozen=True)
class Outcome(Rows):
    """A minimiser and what it minimises, in the problem's units. For `agreed`, see `Estimate`."""

    objective: Objective
    x: Tensor
    converged: Tensor
    lam: Tensor
    background: Tensor
    agreed: Tensor | None = None


def residual_unit(objective: Objective) -> Tensor:
    """What a residual of 1 is in the caller's units."""
    unit = objective.problem.unit
    return torch.where(_amplitude_flags(objective), unit.sqrt(), unit)


def _amplitude_flags(objective: Objective) -> Tensor:
    amplitude = objective.amplitude
    return amplitude if isinstance(amplitude, Tensor) else objective.problem.full(amplitude) > 0


def report(inputs: Inputs, outcome: Outcome, signals: Tensor, monitor: Monitor) -> Solution:
    objective, x = outcome.objective, outcome.x
    problem = objective.problem
    z = problem.forward(x)
    value, force = objective.misfit(z)
    stationarity = objective.stationarity(x, objective.gradient(force))
    del force
    residual = objective.residual(z)[0]
    background = outcome.background
    if objective.centred is not None:
        background = background + (residual - objective.but(centred=None).residual(z)[0]).mean(-1, keepdim=True)

    reading = modulus(z)
    del z
    deviation = noise_deviation(problem, residual, x)
    structured = ~problem.flat.scrambles
    if bool(structured.any()):
        structured = structured & Neighbours.of(problem, residual).are_correlated()
    width = torch.where(structured, misfit_width(deviation), OUTLIER_DEVIATIONS)
    outlying = 1 - is_below(residual.abs(), width * deviation)
    del residual
    inliers = problem.masked(1 - outlying)
    target = amplitudes(problem.b - background)
    misfit = ratio(problem.mean(inliers * (reading - target).square()), problem.mean(inliers * target.square()))

    del target
    status = judge(Estimate(problem, x, background, reading, inliers, outcome.agreed))
    status = status.masked_fill((status == Status.SUCCESS) & ~outcome.converged, Status.NOT_CONVERGED)

    def figure(values: Tensor) -> Tensor:
        return values.reshape(inputs.batch_shape)

    unit = residual_unit(objective)
    history = monitor.history(value)
    return Solution(
        x=signals,
        converged=figure(outcome.converged),
        trusted=figure(status <= Status.NOT_CONVERGED),
        status=figure(status),
        iterations=figure(monitor.iterations),
        objective=figure((value + objective.penalty(x)) * unit * unit),
        stationarity=figure(stationarity),
        misfit=figure(misfit.sqrt()),
        lam=figure(outcome.lam * unit / problem.unit**0.25 * unit),
        alpha=figure(objective.alpha * unit),
        amplitude=figure(_amplitude_flags(objective)),
        background=figure(background * problem.unit),
        outliers=(problem.masked(outlying) > 0).reshape(*inputs.batch_shape, *problem.op.measurement_shape),
        history=None if history is None else (history * unit * unit).reshape(*inputs.batch_shape, history.shape[1]),
    )
