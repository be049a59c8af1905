"""How far from the truth noise is likely to have moved a result."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import TensorLike, check_count, conjugate_gradients, full_precision, inner, ratio, squared_modulus
from ..data import Inputs, Linearised, Objective, Problem, echo_power, read_inputs
from ..operators import OperatorLike, as_operator
from .regularised import squared_errors
from .report import residual_unit
from .solution import Priors, Solution, priors_of
from .trial import preconditioner

# Draws run side by side up to this many readings in all, beyond which that gains no speed.
_SIDE_BY_SIDE = 2**20
# A draw ends once a few more iterations add less than this share to its square.
_GROWTH = 0.02
# Its iterations, as a share of the solver's: the modes that need more are those that the solver left alone too.
_SHARE_OF_ITERATIONS = 0.6
# A result that took few iterations, as a network's does, still gets this many.
_LEAST_ITERATIONS = 40
# A refit under a prior costs about as much as so many linearised draws.
_DRAWS_A_REFIT = 3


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

    Under a prior they include its bias, and the slow phase that one hologram leaves open.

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
        problem, (objective, x) = inputs.problem, _last_fit(inputs, solution)
        most = max([_LEAST_ITERATIONS, *(_SHARE_OF_ITERATIONS * solution.iterations).flatten().tolist()])
        if (priors := priors_of(solution)) is None:
            squares = _squared_changes(objective, x, draws, int(most))
        else:
            lowered = problem.less(solution.background.reshape(-1, 1) / problem.unit)
            squares = _with_priors(lowered, priors, objective, x, draws, int(most))
        scored = problem.is_well_lit * (x != 0)
        error = ratio((scored * squares).sum(-1), (scored * squared_modulus(x)).sum(-1)).sqrt()
        # A few draws know one entry badly, so none is taken for surer than its light suggests.
        light = _light(problem, draws)
        by_light = ratio((scored * squares * light).sum(-1), scored.sum(-1))[:, None] / light
        deviation = (by_light.maximum((by_light + squares) / 2) * problem.unit).sqrt()
        unknown = problem.is_dark & ~problem.measured_darkness
        return Uncertainty(
            error.masked_fill(unknown[:, 0], torch.inf).reshape(inputs.batch_shape),
            deviation.masked_fill(unknown | ~problem.seen, torch.inf).reshape(solution.x.shape),
        )


def _with_priors(problem: Problem, priors: Priors, objective: Objective, x: Tensor, draws: int, most: int) -> Tensor:
    squares, rows = torch.zeros_like(x.real), (~priors.fit.is_chosen)[:, 0].nonzero()[:, 0]
    if len(rows):
        squares[rows] = _squared_changes(objective.take(rows), x[rows], draws, most)
    for rows, chain, polar in priors.fit.groups(priors.chains):
        refits = math.ceil(draws / _DRAWS_A_REFIT)
        squares[rows] = squared_errors(problem.take(rows), priors.fit.take(rows), chain, polar, refits).to(squares)
    return squares


def _light(problem: Problem, draws: int) -> Tensor:
    """The power of each column, without the floor that an operator may add for the sake of its steps."""
    if bool(problem.is_well_lit.all()):
        return problem.power
    echoes = sum(echo_power(problem, seed) for seed in range(draws))
    rim = problem.power.minimum(echoes / (draws * problem.count)).clamp(min=problem.eps**2 * problem.power.amax())
    return torch.where(problem.is_well_lit, problem.power, rim)


def _last_fit(inputs: Inputs, solution: Solution) -> tuple[Objective, Tensor]:
    """What the solution minimises with its outliers held, and its x, in the problem's units."""
    problem, shape = inputs.problem, (*inputs.batch_shape, *inputs.problem.op.signal_shape)
    if solution.x.shape != shape or solution.outliers.numel() != len(problem) * problem.length:
        raise ValueError(
            f"The solution has signals of shape {tuple(solution.x.shape)} and readings of shape "
            f"{tuple(solution.outliers.shape)}, so it does not come from this b and operator."
        )
    x = solution.x.detach().reshape(len(problem), problem.size).to(problem.dtype) / problem.unit.sqrt()
    outliers = solution.outliers.reshape(len(problem), problem.length)
    inliers = problem.less(solution.background.reshape(-1, 1) / problem.unit).only(
        lambda block, store: 1 - block.cut(store), outliers
    )
    amplitude = solution.amplitude.reshape(-1, 1)
    objective = Objective(inliers, bool(amplitude.all()) or amplitude, None, problem.full(1))
    return objective.but(alpha=solution.alpha.reshape(-1, 1) / residual_unit(objective)), x


def _squared_changes(objective: Objective, x: Tensor, draws: int, most: int) -> Tensor:
    """The mean of |dx|² over linearised fits to the residual with random signs. The zeros of x are held."""
    samples, total = len(x), torch.zeros_like(x.real)
    if not samples:
        return total
    room = _SIDE_BY_SIDE // (samples * math.prod(objective.problem.op.field_shape)) * objective.problem.is_one_block
    together = math.gcd(draws, max(1, min(draws, room)))
    rows = torch.arange(samples, device=x.device).repeat_interleave(together)
    fit = Linearised(objective.take(rows), x[rows]) if min(samples, together) > 1 else Linearised(objective, x)
    for seed in range(draws // together):
        change = _change(fit, fit.resampled_gradient(seed, together), most)
        total += squared_modulus(change).unflatten(0, (samples, -1)).sum(1)
    return total / draws


def _change(fit: Linearised, gradient: Tensor, most: int) -> Tensor:
    problem, support = fit.problem, fit.x != 0
    # The system is linear, and at this scale its squares stay in range.
    peak, size = gradient.abs().amax(-1, keepdim=True), problem.full(0)
    precondition, right = preconditioner(problem, support), ratio(gradient * support, peak)
    for change, _ in conjugate_gradients(
        lambda v: fit.gauss_newton(v) * support, precondition, right, problem.eps**0.5, most
    ):
        change = _without_global_phase(problem, fit.x, change)
        size, before = inner(change * problem.is_well_lit, change), size
        if bool((size <= (1 + _GROWTH) * before).all()):
            break
    return change * peak


def _without_global_phase(problem: Problem, x: Tensor, change: Tensor) -> Tensor:
    if not change.is_complex():
        return change
    lit = 1j * x * problem.is_well_lit
    return change - 1j * x * ratio(inner(lit, change), inner(lit, lit))
