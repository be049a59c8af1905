"""Settling in a basin: heavy-ball steps on the amplitudes, under weights that narrow with the residual.

After each stride, the step, the momentum and the weights are set anew from what that stride showed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from .._common import Rows, add_scaled_, inner, is_below, ratio, scaled, squared_length
from ..core import Monitor, Problem, amplitude_residual, amplitudes, iterate, modulus, squared_norm
from ..ops import mu_for_cutoff, robust_deviation, rough_deviation, shrink
from ..verdict import FAR, OUTLIER_DEVIATIONS, exact_level, freedom, misfit_width

# The deviations at which a reading above the model has half its weight: while the fit is quick, and once it is slow.
_WIDE, _NARROW = 4.0, 1.8
# A reading below the model may be this many times as far. Most outliers add light, and this frees images from them.
_LENIENCY = 2.0
# Under this deviation the outliers stand out, so narrow weights would only drop good readings.
_CLOSE = 5e-3
# A run whose deviation falls by less than this factor a step is slow.
_PACE = 0.9
# A slow run needs the first to roll out of shallow minima. With more than the second, it would ring for long.
_ROLLING_MOMENTUM, _MOST_MOMENTUM = 0.8, 0.95
# The root of the lowest curvature is taken as this share of that along the last stride, if that was under the second.
_SOFTER, _SOFT = 0.6, 0.1
# In units of (AᴴA)⁻¹. The bound for a quadratic is nearer 4, but the amplitudes have a kink at zero.
_LONGEST_STEP = 2.7
# A slow sparse run: its step in units of a column, its momentum, and its width.
_SPARSE_STEP, _SPARSE_MOMENTUM, _SPARSE_WIDTH = 1.1, 0.85, 2.5
# Its threshold, in deviations of the gradient's noise, falls from the first to the second over so many iterations.
_FIRST_CUTOFF, _LAST_CUTOFF, _FALLING = 2.8, 1.8, 60
# Over this ‖A‖², which few random matrices reach, columns are so alike that a sparse step must be shorter.
_ALIKE = 5
# A fall to this share of the lowest deviation is progress. A sparse run waits for it for so many iterations.
_PROGRESS, _PATIENCE = 0.95, 20
# A dense run waits for so many time constants of the mode that it moves along, and no longer than this.
_TIME_CONSTANTS, _MOST_PATIENCE = 6, 150
# A run is at rest once a step moves the field by less than this share of the deviation, or so many tolerances.
_REST, _TOLERANCES = 1e-2, 6
# A fit can pass through as many readings as it has unknowns. An exact one passes through this share more.
_PROOF = 0.1
# A median leaves at least half of the readings within a few deviations.
_LEAST_KEPT = 0.5


@dataclass(frozen=True)
class Run(Rows):
    """A run, with the settings of its next stride.

    Attributes:
        deviation: That of the amplitude residual.
        exact: Whether x is at rest, and fits all but the outliers to rounding level.
    """

    x: Tensor
    previous: Tensor
    step: Tensor
    momentum: Tensor
    width: Tensor
    deviation: Tensor
    lowest: Tensor
    idle: Tensor
    exact: Tensor


def settle(problem: Problem, x: Tensor, sparse: bool, gentle: Tensor, tol: float, monitor: Monitor) -> Run:
    """From x until the fit is exact or stops gaining. A sparse run also thresholds, at the level of the noise.

    A `gentle` dense run keeps its weights wide, and a gentle sparse one takes short steps while it is far off.
    """
    method = _Flow(problem, amplitudes(problem.b), squared_norm(problem) if sparse else None, gentle, tol)
    zero, never = problem.full(0), problem.full(torch.inf)
    run = Run(x, x, zero, zero, zero, never, never, zero, zero > 0)
    return iterate(method, method.paced(run, problem.full(1), problem.full(1), gentle & sparse), monitor)


@dataclass(frozen=True)
class _Flow(Rows):
    """`squared_norm` is that of A for a sparse run, and None for a dense one."""

    problem: Problem
    target: Tensor
    squared_norm: Tensor | None
    gentle: Tensor
    tol: float

    def advance(self, run: Run, elapsed: int, monitor: Monitor) -> tuple[Run, Tensor]:
        problem, x, previous = self.problem, run.x, run.previous
        cutoff = _FIRST_CUTOFF + (_LAST_CUTOFF - _FIRST_CUTOFF) * min(1, elapsed / _FALLING)
        backward, reach = -run.momentum.to(x.dtype), _LENIENCY * run.width
        for number in range(monitor.stride):
            z = problem.forward(x)
            inverse, residual = amplitude_residual(z, self.target)
            if number == 0:
                first = problem.subsample.pick(z)
            if number == monitor.stride - 1:
                last, picked = problem.subsample.pick(z), problem.subsample.pick(residual).clone()
            # The cap bounds every pull, so the flow cannot run away.
            deviation = rough_deviation(problem.subsample, residual).clamp_(problem.eps, 1)
            squared_width = (reach * deviation).square_()
            pull = problem.masked(residual.div_(_damping(residual, squared_width)))
            noise = None if self.squared_norm is None else squared_length(pull).sqrt_()
            z = z * pull.mul_(inverse)
            del inverse, residual, pull
            step = run.step * squared_width
            moved = problem.project(
                add_scaled_(x.lerp(previous, backward), self._direction(problem.adjoint(z), x), -step)
            )
            del z
            x, previous = moved if noise is None else self._thresholded(moved, x, cutoff * step * noise), x
            monitor.record(problem.ids, deviation.square() / 2)

        change = (modulus(last) - modulus(first)) * squared_width / _damping(picked, squared_width)
        curvature = ratio(squared_length(change), squared_length(last - first))
        run = run.but(x=x, previous=previous)
        return self._review(run, picked, curvature, elapsed + monitor.stride, monitor.stride)

    def _review(self, run: Run, residual: Tensor, curvature: Tensor, elapsed: int, stride: int) -> tuple[Run, Tensor]:
        """The settings of the next stride, and whether the run is over. `curvature` is that along the last one."""
        problem, x = self.problem, run.x
        deviation = robust_deviation(residual).clamp(min=problem.eps)
        kept = is_below(residual.abs(), OUTLIER_DEVIATIONS * deviation).mean(-1, keepdim=True)
        slow = (deviation > _PACE**stride * run.deviation) & (deviation > problem.resolution)
        far = deviation > FAR * freedom(problem, x)
        searching = far & (self.squared_norm is not None)
        improved = (deviation < _PROGRESS * run.lowest) | (searching & (elapsed <= _FALLING))
        idle = torch.where(improved, 0, run.idle + stride)
        move = x - run.previous
        speed = ratio(inner(scaled(move, problem.power), move), inner(scaled(x, problem.power), x)).sqrt()
        exact = (speed < _TOLERANCES * self.tol) & (deviation < exact_level(problem, self.tol) / 2)
        exact = exact & (kept > problem.unknowns(x) / problem.count + _PROOF)
        at_rest = ~improved & (speed < _REST * deviation)
        # A close fit through barely enough readings creeps on, and its deviation shows no gain until late.
        softest = curvature.sqrt().minimum(torch.where(far, 1, _softest_root(*_directions(problem, x, kept))))
        patience = (_TIME_CONSTANTS / softest).clamp(2 * stride, _MOST_PATIENCE)
        finished = exact | at_rest | (idle >= (patience if self.squared_norm is None else _PATIENCE))
        run = run.but(deviation=deviation, lowest=torch.where(improved, deviation, run.lowest), idle=idle, exact=exact)
        return self.paced(run, kept, curvature, slow | (searching & self.gentle)), finished

    def paced(self, run: Run, kept: Tensor, curvature: Tensor, slow: Tensor) -> Run:
        """With the settings of the next stride. A quick run has the best for a Hessian that is a random matrix."""
        problem = self.problem
        stiff, free = _directions(problem, run.x, kept)
        if self.squared_norm is not None:
            # The extreme eigenvalues follow the law of Marchenko and Pastur.
            random_norm = (1 + (problem.size / problem.count).sqrt()).square()
            step = (random_norm / self.squared_norm).clamp(max=1) / stiff
            return run.but(
                step=torch.where(slow, _SPARSE_STEP / (self.squared_norm / _ALIKE).clamp(min=1), step),
                momentum=torch.where(slow, _SPARSE_MOMENTUM, (free / stiff).clamp(max=_ROLLING_MOMENTUM)),
                width=torch.where(slow, _SPARSE_WIDTH, problem.full(_WIDE)),
            )
        root = _softest_root(stiff, free)
        momentum = torch.where(slow, _ROLLING_MOMENTUM, ((1 - root) / (1 + root)).square().clamp(max=_ROLLING_MOMENTUM))
        measured = (1 - _SOFTER * (_step_for(run.momentum) * curvature).sqrt()).clamp(min=0).square()
        # What it lacks of 1 at most doubles, because one stride can hide a slow mode.
        momentum = (
            momentum.maximum(measured * (curvature < _SOFT)).maximum(2 * run.momentum - 1).clamp(max=_MOST_MOMENTUM)
        )
        narrow = (slow | (run.width == _NARROW)) & (run.deviation > _CLOSE)
        width = torch.where(self.gentle, misfit_width(run.deviation), torch.where(narrow, _NARROW, _WIDE))
        return run.but(step=_step_for(momentum), momentum=momentum, width=width)

    def _direction(self, gradient: Tensor, x: Tensor) -> Tensor:
        problem = self.problem
        if self.squared_norm is None:
            return problem.inverse_gram(gradient)
        # On a small support, AᴴA is about its diagonal.
        move = scaled(gradient, (problem.power * problem.count).reciprocal_())
        if not problem.complex_field:
            return move
        # Along x itself a complex field is twice as stiff as the law says, so that part of the move is halved.
        return add_scaled_(move, x, inner(x, move) / squared_length(x).clamp_(min=problem.eps**2).mul_(-2))

    def _thresholded(self, moved: Tensor, x: Tensor, level: Tensor) -> Tensor:
        problem = self.problem
        # A large support hides noise from the residual. Without this correction it would grow until it fits anything.
        return shrink(moved, mu_for_cutoff(level / (freedom(problem, x) * problem.count * problem.power.sqrt())))


def _directions(problem: Problem, x: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """Of a field's directions, the share that the kept readings hold, one each, and the share that x moves."""
    count = 2 if problem.complex_field else 1
    return kept.clamp(min=_LEAST_KEPT) / count, (1 - freedom(problem, x)) / count


def _softest_root(stiff: Tensor, free: Tensor) -> Tensor:
    """The root of the lowest curvature, by Wachter's law, since (AᴴA)⁻¹ makes the columns orthogonal."""
    return ((stiff * (1 - free)).sqrt() - (free * (1 - stiff)).sqrt()).clamp(min=0)


def _damping(residual: Tensor, squared_width: Tensor) -> Tensor:
    """The squared width over the Cauchy weight. The residual is negative where a reading is too high."""
    stretched = leaky_relu(residual, _LENIENCY)
    return torch.addcmul(squared_width, stretched, stretched, out=stretched)


def _step_for(momentum: Tensor) -> Tensor:
    """Polyak's, for a Hessian whose largest eigenvalue is 1."""
    return (1 + momentum.sqrt()).square().clamp(max=_LONGEST_STEP)
