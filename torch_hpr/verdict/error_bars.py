"""How far from the truth noise is likely to have moved a result."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from .._common import (
    Rows,
    TensorLike,
    check_count,
    conjugate_gradients,
    fixed_noise,
    full_precision,
    inner,
    is_below,
    ratio,
    squared_modulus,
)
from ..core import Inputs, Objective, Problem, read_inputs, target_of
from ..operators import OperatorLike, as_operator
from ..ops import huber_slope
from .quality import freedom
from .report import residual_unit
from .solution import Solution
from .trial import natural_step

# Draws run side by side up to this many readings in all, beyond which that gains no speed.
_SIDE_BY_SIDE = 2**20
# A draw ends once a few more iterations add less than this share to its square.
_GROWTH = 0.02
# Its iterations, as a share of the solver's: the modes that need more are those that the solver left alone too.
_SHARE_OF_ITERATIONS, _LEAST_ITERATIONS = 0.6, 40


@dataclass(frozen=True)
class Uncertainty:
    """What noise does to a result. A wrong basin or a wrong set-up adds to it, unseen.

    Attributes:
        error: The expected relative error of each sample, on the entries with over a tenth of the most light.
        deviation: Shaped like x: the root of the expected |x − truth|², and infinity where no reading depends on x.
    """

    error: Tensor
    deviation: Tensor


@torch.no_grad()
def uncertainty(
    b: TensorLike, op: OperatorLike, solution: Solution, valid: TensorLike | None = None, draws: int = 6
) -> Uncertainty:
    """Error bars for a solution, from how it would move under other noise like its residual.

    Args:
        b, op, valid: Those that the solution came from.
        solution: From ``solve`` or :func:`calibrate`. The figures hold only where it is trusted.
        draws: The fits to other noise. Six know the error within a fifth, even where a few slow modes hold most of it.

    Example:
        >>> from torch_hpr import CodedDiffraction, HuberL12PR, relative_error
        >>> rng = torch.Generator().manual_seed(0)
        >>> op, x = CodedDiffraction.random((24, 24), 6, rng), 25 * torch.rand(24, 24, generator=rng)
        >>> b = torch.poisson(op.intensity(x), rng)
        >>> solution = HuberL12PR().solve(b, op)
        >>> f"{uncertainty(b, op, solution).error:.2f} {relative_error(solution.x, x, 2):.2f}"
        '0.03 0.03'
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be what solve() returns, not a {type(solution).__name__}.")
    check_count("draws", draws)
    op = as_operator(op)
    with full_precision(op.device):
        inputs = read_inputs(b, op, valid, None, "complex" if solution.x.is_complex() else "real", where_lit=True)
        fit = _Linearised.of(inputs, solution)
        problem = fit.problem
        most = max([_LEAST_ITERATIONS, *(_SHARE_OF_ITERATIONS * solution.iterations).flatten().tolist()])
        squares = fit.squared_changes(draws, int(most))
        scored = problem.is_well_lit * (fit.x != 0)
        error = ratio((scored * squares).sum(-1), (scored * squared_modulus(fit.x)).sum(-1)).sqrt()
        # A few draws know one entry badly, so none is taken for surer than its light suggests.
        light = _light(problem, draws)
        by_light = ratio((scored * squares * light).sum(-1), scored.sum(-1))[:, None] / light
        deviation = (by_light.maximum((by_light + squares) / 2) * problem.unit).sqrt()
        unknown = problem.is_dark & ~problem.measured_darkness
        return Uncertainty(
            error.masked_fill(unknown[:, 0], torch.inf).reshape(inputs.batch_shape),
            deviation.masked_fill(unknown | ~problem.seen, torch.inf).reshape(solution.x.shape),
        )


def _light(problem: Problem, draws: int) -> Tensor:
    """The power of each column, without the floor that an operator may add for the sake of its steps."""
    if bool(problem.is_well_lit.all()):
        return problem.power
    probes = (fixed_noise((1, problem.b.shape[1]), problem.dtype, problem.b.device, seed) for seed in range(draws))
    echoes = sum(squared_modulus(problem.adjoint(problem.masked(probe.expand_as(problem.b)))) for probe in probes)
    rim = problem.power.minimum(echoes / (draws * problem.count)).clamp(min=problem.eps**2 * problem.power.amax())
    return torch.where(problem.is_well_lit, problem.power, rim)


@dataclass(frozen=True)
class _Linearised(Rows):
    """The fit near x, with its outliers and its zeros held.

    Attributes:
        slope: A change dz of the field changes the residual by Re(conj(slope)·dz).
        pull: The force of each kept reading on x, as it would be had x not bent to it.
    """

    problem: Problem
    x: Tensor
    slope: Tensor
    kept: Tensor
    pull: Tensor

    @classmethod
    def of(cls, inputs: Inputs, solution: Solution) -> Self:
        problem, shape = inputs.problem, (*inputs.batch_shape, *inputs.problem.op.signal_shape)
        if solution.x.shape != shape or solution.outliers.numel() != problem.b.numel():
            raise ValueError(
                f"The solution has signals of shape {tuple(solution.x.shape)} and readings of shape "
                f"{tuple(solution.outliers.shape)}, so it does not come from this b and operator."
            )
        x = solution.x.detach().reshape(len(problem.b), problem.size).to(problem.dtype) / problem.unit.sqrt()
        amplitude = solution.amplitude.reshape(-1, 1)
        target = target_of(problem, amplitude, solution.background.reshape(-1, 1) / problem.unit)
        objective = Objective(problem, amplitude, target, None, problem.full(1))
        z, alpha = problem.forward(x), solution.alpha.reshape(-1, 1) / residual_unit(objective)
        residual, factor = objective.residual(z)
        kept = problem.masked((~solution.outliers).reshape(problem.b.shape).to(problem.b.dtype))
        # Beyond the Huber width a reading pulls, but does not resist.
        pick = problem.subsample.pick
        elastic = ratio(inner(pick(kept), is_below(pick(residual).abs(), alpha)), inner(pick(kept), pick(kept)))
        free = freedom(problem.but(count=kept.sum(-1, keepdim=True).clamp(min=1)), x)
        return cls(problem, x, z * factor, kept, ratio(kept * huber_slope(residual, alpha), elastic * free.sqrt()))

    def squared_changes(self, draws: int, most: int) -> Tensor:
        """The mean of |dx|² over fits to the residual with random signs."""
        samples, size = self.pull.shape
        together = math.gcd(draws, max(1, min(draws, _SIDE_BY_SIDE // max(1, samples * size))))
        repeated = self.take(torch.arange(samples, device=self.x.device).repeat_interleave(together))
        total = torch.zeros_like(self.x.real)
        for seed in range(draws // together if samples else 0):
            signs = fixed_noise((together, size), self.pull.dtype, self.pull.device, seed).sign().repeat(samples, 1)
            total += squared_modulus(repeated._change(signs * repeated.pull, most)).unflatten(0, (samples, -1)).sum(1)
        return total / draws

    def _change(self, pull: Tensor, most: int) -> Tensor:
        problem, support = self.problem, self.x != 0

        def spread(values: Tensor) -> Tensor:
            return problem.adjoint(self.slope * values) * support

        def multiply(v: Tensor) -> Tensor:
            return spread(self.kept * (self.slope.conj() * problem.forward(v)).real)

        # The system is linear, and at this scale its squares stay in range.
        peak, size = pull.abs().amax(-1, keepdim=True), problem.full(0)
        precondition = partial(natural_step, problem, support=support)
        for change, _ in conjugate_gradients(multiply, precondition, spread(ratio(pull, peak)), problem.eps**0.5, most):
            change = self._without_turn(change)
            size, before = inner(change * problem.is_well_lit, change), size
            if bool((size <= (1 + _GROWTH) * before).all()):
                break
        return change * peak

    def _without_turn(self, change: Tensor) -> Tensor:
        """Less the part that only turns the global phase."""
        if not change.is_complex():
            return change
        lit = 1j * self.x * self.problem.is_well_lit
        return change - 1j * self.x * ratio(inner(lit, change), inner(lit, lit))
