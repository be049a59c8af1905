"""`calibrate`: from the arguments to a model, and from the fitted model to an operator and a verdict."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import TensorLike, check_choice, full_precision, keep_heap_warm, progress_bar, with_precision
from ..data import DOMAINS, read_inputs, unexplained
from ..operators import Operator, OperatorLike, Windows, as_operator
from ..solver import HuberL12PR, Phased, phase_pattern
from ..verdict import Solution, Status, assess, mistake_despite
from .data import Data
from .focus import windowed_model
from .loop import Loop
from .model import Model
from .naming import checked_names
from .readings import Readings
from .traced import TracedModel
from .waves import shift_to_the_middle

# The solver only has to find the basin, and with a wrong set-up it would not come to rest.
_STARTING_ITERATIONS = 500
# With fewer readings than this for each real unknown, a dense x could explain any error of the set-up.
_AMPLE = 2


class _Fit(NamedTuple):
    """In the caller's units. Taking the background off this `b` does not magnify the noise of dim readings."""

    op: Operator
    x: Tensor
    b: Tensor
    losses: list[float]
    at_rest: bool
    tensors: list[Tensor]


def calibrate(
    b: TensorLike,
    op: OperatorLike,
    refine: str | Iterable[str] = ("probe", "positions", "gains"),
    valid: TensorLike | None = None,
    domain: str = "auto",
    progress: bool = False,
) -> tuple[Operator, Solution]:
    """Refine a set-up that is only roughly known, together with x and under a robust loss.

    A background is found without being asked for. docs/calibration.md has the method and the conventions.

    Args:
        b: The intensities of one object, in the shape ``op.measurement_shape``.
        op: The set-up as far as it is known. It is left alone. A probe of ones is found from the patterns alone.
        refine: ``"probe"``, ``"positions"``, ``"pupil"``, ``"support"``, ``"gains"`` (a factor on the intensity of
            each pattern), or the name of any tensor of the operator or of its module.
        valid: Boolean and broadcastable to b. Where it is false, b is ignored and may hold NaN.
        domain: That of x, as in :class:`HuberL12PR`.
        progress: Whether to show a progress bar.

    Returns:
        The refined operator and the solution, such that ``op.intensity(solution.x)`` predicts b. With gains or a
        background, the operator wraps one of the given class, shows its tensors, and adds ``gains`` and ``background``.

    Example:
        >>> from torch_hpr import CodedDiffraction
        >>> rng = torch.Generator().manual_seed(0)
        >>> op, x = CodedDiffraction.random((12, 12), 6, rng), torch.rand(12, 12, generator=rng)
        >>> b = op.intensity(x) * torch.tensor([0.8, 1.2, 1, 1, 0.9, 1.1]).reshape(6, 1, 1)
        >>> op, solution = calibrate(b, op, ["gains"])
        >>> op.gains.round(decimals=2)
        tensor([0.8000, 1.2000, 1.0000, 1.0000, 0.9000, 1.1000])
    """
    check_choice("domain", domain, DOMAINS)
    op = as_operator(op)
    optics = op._detection()[0]
    names = checked_names(refine, optics)
    own = [name for name in names if name in optics._refinable()]
    keep_heap_warm()
    shown = progress_bar(progress, "Calibrating", "passes")
    with torch.inference_mode(False), torch.no_grad(), full_precision(op.device), shown as bar:
        on_pass = (lambda: None) if bar is None else bar.update
        data = Data.of(b, op, valid, domain)
        if optics._support_name in own:
            return _with_support(data, on_pass)
        return _with_refined_tensors(data, own, len(own) < len(names), on_pass)


def _with_refined_tensors(
    data: Data, names: list[str], gains: bool, on_pass: Callable[[], object]
) -> tuple[Operator, Solution]:
    op, x, b, losses, at_rest, tensors = _fit(data, names, gains, on_pass)
    windows = _windows_for(data, names)
    if windows is None:
        # The solver ends as it would have with this operator, say on a sparse x.
        solution = HuberL12PR(domain=data.domain).solve(b, op, data.valid, x)
    else:
        solution = assess(x, b, op, data.valid)
    status = Status(int(solution.status))
    if windows is not None and windows.name in names:
        status = _hidden_mistake(data, solution, windows.name, on_pass) or status
    # The verdict takes the operator for known, and so has not counted what was fitted in it.
    if status <= Status.NOT_CONVERGED and data.are_too_few_for(solution.x, tensors):
        status = Status.UNDERDETERMINED
    if status == Status.SUCCESS and not at_rest:
        status = Status.NOT_CONVERGED
    return op, replace(
        solution,
        iterations=solution.iterations + len(losses),
        history=data.history(losses),
        converged=solution.converged & at_rest,
        trusted=torch.full_like(solution.trusted, status <= Status.NOT_CONVERGED),
        status=torch.full_like(solution.status, status),
    )


def _fit(data: Data, names: list[str], gains: bool, on_pass: Callable[[], object]) -> _Fit:
    windows = _windows_for(data, names)
    starts = _traced_starts(data, names) if windows is None else [_windowed_start(data, windows, names)]
    loop = min((Loop(model, readings, on_pass) for model, readings in starts), key=Loop.lead)
    at_rest = loop.finish(gains)
    x, tensors = loop.model.result()
    op, x = data.fitted(x, tensors, loop.readings)
    b = data.b
    if loop.readings.background.any():
        b = loop.without_background().add_(loop.readings.background).mul_(data.unit).view_as(b)
    return _Fit(op, x, b, loop.losses, at_rest, list(tensors.values()))


def _windows_for(data: Data, names: list[str]) -> Windows | None:
    windows = data.optics._windows()
    return windows if windows is not None and set(names) <= {windows.name, windows.corners_name} else None


def _hidden_mistake(data: Data, solution: Solution, window: str, on_pass: Callable[[], object]) -> Status:
    """One that the refined window or the background has absorbed, or `SUCCESS`."""

    def left_by(b: Tensor, optics: Operator, valid: Tensor) -> float:
        fit = _fit(Data.of(b, optics, valid, data.domain), [window], False, on_pass)
        inputs = read_inputs(fit.b, fit.op, valid, fit.x, data.domain, where_lit=True)
        assert inputs.x0 is not None
        return float(unexplained(inputs.problem, inputs.x0))

    # Amplitudes can fit as closely as measured intensities do, so no verdict rules them out.
    failed = int(solution.status) in (Status.POOR_FIT, Status.LOW_CONTRAST, Status.AMBIGUOUS)
    return mistake_despite(left_by, data.inputs.problem, geometry=failed)


def _windowed_start(data: Data, windows: Windows, names: list[str]) -> tuple[Model, Readings]:
    given = getattr(data.optics, windows.name).detach().to(torch.promote_types(data.b.dtype, torch.complex64))
    readings = data.readings()
    if windows.name in names and not windows.spectral and bool((given == given[0, 0]).all()):
        # A constant probe is no guess, and has no scale to keep. With the light of a pattern, x is about 1.
        light = readings.typical().mean() * data.unit
        given = torch.full_like(given, float(light.sqrt()) or 1)
    return windowed_model(windows, given, data.optics.signal_shape, readings, names, data.domain), readings


def _traced_starts(data: Data, names: list[str]) -> list[tuple[Model, Readings]]:
    """What the solver makes of the given set-up, and a flat x, which a wrong set-up cannot mislead."""
    solver = HuberL12PR(domain=data.domain, max_iter=_STARTING_ITERATIONS)
    x = solver.solve(data.b, data.op, data.valid).x.reshape(data.op.signal_shape)
    x = with_precision(x, data.b.dtype) / data.unit.sqrt()
    if data.b.numel() < _AMPLE * x.numel() * (1 + x.is_complex()):
        return [(TracedModel(data.optics, names, x, data.domain, support=x != 0), data.readings())]
    flat = torch.full_like(x, float(x.norm()) / math.sqrt(x.numel()))
    return [(TracedModel(data.optics, names, start, data.domain), data.readings()) for start in (x, flat)]


def _with_support(data: Data, on_pass: Callable[[], object]) -> tuple[Operator, Solution]:
    problem, losses = data.inputs.problem, []

    def on_round(found: Phased) -> bool:
        losses.append(found.misfit**2 * float(problem.mean(problem.b)))
        on_pass()
        return False

    found = phase_pattern(problem, on_round)
    x, support = found.x, found.support
    if problem.seen.all():
        # The pattern does not say where the object lies.
        shift = shift_to_the_middle(support.to(problem.b.dtype)).tolist()
        x, support = x.roll(shift, (0, 1)), support.roll(shift, (0, 1))
    op, x = data.fitted(x, {str(data.optics._support_name): support}, data.readings())
    solution = assess(x, data.b, op, data.valid, agreed=not found.is_ambiguous)
    return op, replace(solution, iterations=solution.iterations + len(losses), history=data.history(losses))
