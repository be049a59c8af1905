"""The solver as a module."""

import warnings

import torch
from torch import Tensor, nn

from .._common import (
    TensorLike,
    check_choice,
    check_count,
    check_finite,
    check_nonnegative,
    full_precision,
    holds_values,
    progress_bar,
)
from ..core import Monitor, paper_start
from ..data import DOMAINS, Inputs, Objective, read_inputs
from ..operators import OperatorLike, as_operator
from ..ops import describe_setting, register_setting
from ..verdict import Outcome, RecoveryWarning, Solution, Status, report, residual_unit
from .descent import descend
from .implicit import with_gradient
from .mm import majorise_minimise
from .tuning import Tuner, matching_lam

# Enough for all the sparse starts.
_MAX_ITER = 5000
# The paper's own tolerance.
_PAPER_TOL = 1e-6
# A start for a descent only needs to be in the right basin.
_BASIN_TOL = 3e-3
# Just above what rounding leaves.
_TOL = {torch.float32: 2e-7, torch.float64: 1e-13}
# The paper's width for data with outliers, in units of the mean intensity.
_LEAST_ALPHA = 0.1345
# A warning names this many samples, which keeps it to a few lines.
_LISTED = 8


class HuberL12PR(nn.Module):
    """Recover x from b = |Ax|² + noise + outliers, by minimising

        F(x) = (1/n) Σ huber_α(|Ax|² − b) + λ Σ |x_j|^½.

    By default the solver tunes itself: it finds the sparsity, the noise, the background and the outliers
    of each sample. Given both `lam` and `alpha`, it minimises exactly F, in the units of b and A.

    Args:
        lam: λ ≥ 0, or ``"auto"``. A tensor broadcasts over the batch, and an ``nn.Parameter`` is learned.
        alpha: α > 0, or ``"auto"``, likewise.
        domain: ``"real"``, ``"complex"``, ``"nonnegative"``, or ``"auto"`` for that of the operator.
        residual: ``"intensity"``, ``"amplitude"`` (|Ax| − √b, for photon counts), or ``"auto"``: chosen
            from the data when self-tuning, and the intensity otherwise.
        method: ``"accelerated"``, or ``"mm"`` for the paper's algorithm.
        tol: The stationarity to stop at. Default: 2e-7 in float32 and 1e-13 in float64. For ``"mm"`` it is
            the relative length of a step, by default 1e-6.
        max_iter: The most iterations for one sample. Default: 5,000.
        sparsity: A guess of the number of non-zeros. Only the start uses it.

    Example:
        >>> from torch_hpr import relative_error, simulate
        >>> rng = torch.Generator().manual_seed(0)
        >>> x = simulate.sparse_signal(128, 12, generator=rng)
        >>> op = simulate.gaussian_operator(256, 128, generator=rng)
        >>> b = simulate.measure(x, op, "type3", 0.1, generator=rng)
        >>> bool(relative_error(HuberL12PR()(b, op), x) < 1e-5)
        True
    """

    lam: str | float | Tensor
    alpha: str | float | Tensor

    def __init__(
        self,
        lam: str | float | Tensor = "auto",
        alpha: str | float | Tensor = "auto",
        domain: str = "auto",
        residual: str = "auto",
        method: str = "accelerated",
        tol: float | None = None,
        max_iter: int | None = None,
        sparsity: int | None = None,
    ) -> None:
        super().__init__()
        register_setting(self, "lam", lam)
        register_setting(self, "alpha", alpha)
        self.domain, self.residual, self.method = domain, residual, method
        self.tol, self.max_iter, self.sparsity = tol, max_iter, sparsity
        self._check_settings()

    def forward(
        self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, x0: TensorLike | None = None
    ) -> Tensor:
        """The signals of :meth:`solve`, with a :class:`RecoveryWarning` if any is not to be trusted."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.forward)(b, op, valid, x0)
        solution = self.solve(b, op, valid, x0)
        _warn_if_untrusted(solution)
        return solution.x

    def solve(
        self,
        b: TensorLike,
        op: OperatorLike,
        valid: TensorLike | None = None,
        x0: TensorLike | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        """Solve each sample on its own, and report on it.

        Args:
            b: Intensities of shape (*batch, *op.measurement_shape): a tensor, an array, a memory map or an HDF5 data
                set. Many frames are read a block at a time, and may stay on the host while a device works.
            op: The measurement operator.
            valid: Boolean and broadcastable to b. Where it is false, b is ignored and may hold NaN.
            x0: A start, broadcastable to the result.
            history: Whether to keep the objective of every iteration.
            progress: Whether to show a progress bar.
        """
        if torch.compiler.is_compiling():
            # The loops depend on the data, so they run eagerly between a compiled model's graphs.
            return torch.compiler.disable(self.solve)(b, op, valid, x0, history, progress)
        # Training can drive a learned setting out of range, so they are checked at every call.
        self._check_settings()
        op = as_operator(op)
        with full_precision(op.device):
            inputs = read_inputs(b, op, valid, x0, self.domain, where_lit=True)
            with torch.no_grad(), progress_bar(progress, "Solving", "iterations") as bar:
                monitor = Monitor(inputs.problem, self.max_iter or _MAX_ITER, history, bar)
                outcome = self._minimise(inputs, monitor)
            dark = inputs.problem.is_dark
            outcome = outcome.but(x=outcome.x.masked_fill(dark, 0), converged=outcome.converged | dark)
            signals = inputs.signals(self._differentiable(inputs, outcome))
            with torch.no_grad():
                return report(inputs, outcome, signals, monitor)

    def extra_repr(self) -> str:
        return (
            f"lam={describe_setting(self.lam)}, alpha={describe_setting(self.alpha)}, "
            f"domain={self.domain!r}, residual={self.residual!r}, method={self.method!r}"
        )

    def _minimise(self, inputs: Inputs, monitor: Monitor) -> Outcome:
        problem = inputs.problem
        tol = _TOL[problem.precision] if self.tol is None else self.tol
        amplitude = self.residual == "amplitude"
        tuned = [isinstance(setting, str) for setting in (self.lam, self.alpha)]
        if not any(tuned):
            objective = self._with_settings(inputs, Objective(problem, amplitude, None, problem.full(1)))
            return self._descend(objective, self._start(inputs), problem.full(0), tol, monitor)

        if all(tuned) and self.method == "accelerated":
            fit, agreed = Tuner(self.residual, self.sparsity, tol, self.tol is None, monitor)(problem, inputs.x0)
            objective = fit.objective(problem)
            return Outcome(objective, fit.x, fit.converged, matching_lam(objective, fit), fit.background, agreed)

        # What is given holds for a known residual. The rest, and the start, come from self-tuning.
        tuner = Tuner("amplitude" if amplitude else "intensity", self.sparsity, tol, True, Monitor(problem, _MAX_ITER))
        fit, agreed = tuner(problem, inputs.x0)
        objective = self._with_settings(inputs, fit.objective(problem).but(support=None))
        if objective.lam is None:
            objective = objective.but(lam=matching_lam(objective, fit))
        else:
            # A width at the level of clean data would leave them no weight against the given penalty.
            objective = objective.but(alpha=objective.alpha.clamp(min=_LEAST_ALPHA))
        return self._descend(objective, fit.x, fit.background, tol, monitor).but(agreed=agreed)

    def _differentiable(self, inputs: Inputs, outcome: Outcome) -> Tensor:
        """The minimiser, tied to b, the operator and the given settings. What was tuned is held fixed."""
        if not torch.is_grad_enabled():
            return outcome.x
        objective = self._with_settings(inputs, outcome.objective.but(problem=inputs.problem.less(outcome.background)))
        return with_gradient(objective, outcome.x, outcome.converged)

    def _start(self, inputs: Inputs) -> Tensor:
        problem = inputs.problem
        if inputs.x0 is not None:
            return inputs.x0.detach()
        if self.method == "mm":
            return paper_start(problem, self.sparsity)
        return (
            Tuner("auto", self.sparsity, _BASIN_TOL, True, Monitor(problem, _MAX_ITER))
            .search(problem, None, _BASIN_TOL)
            .x
        )

    def _descend(self, objective: Objective, x: Tensor, background: Tensor, tol: float, monitor: Monitor) -> Outcome:
        problem = objective.problem
        if self.method == "mm":
            minimum = majorise_minimise(objective, x, problem.full(_PAPER_TOL if self.tol is None else tol), monitor)
        else:
            minimum = descend(objective, x, problem.full(tol), monitor)
        assert objective.lam is not None
        return Outcome(objective, minimum.x, minimum.converged, objective.lam, background)

    def _with_settings(self, inputs: Inputs, objective: Objective) -> Objective:
        """Bring `lam` and `alpha`, where given, to the problem's units."""
        unit = residual_unit(objective)
        if not isinstance(self.alpha, str):
            objective = objective.but(alpha=inputs.per_sample("alpha", self.alpha) / unit)
        if not isinstance(self.lam, str):
            lam = inputs.per_sample("lam", self.lam)
            objective = objective.but(lam=lam / unit * objective.problem.unit**0.25 / unit)
        return objective

    def _check_settings(self) -> None:
        for name, value in (("lam", self.lam), ("alpha", self.alpha)):
            if isinstance(value, str):
                if value != "auto":
                    raise ValueError(f"{name} must be 'auto', a number or a tensor, not {value!r}.")
            else:
                check_nonnegative(name, value)
        if not isinstance(self.lam, str):
            check_finite("lam", torch.as_tensor(self.lam, device=getattr(self.lam, "device", "cpu")))
        if not isinstance(self.alpha, str):
            alpha = torch.as_tensor(self.alpha, device=getattr(self.alpha, "device", "cpu"))
            if holds_values(alpha) and bool((alpha == 0).any()):
                raise ValueError("alpha must be positive: at 0 the loss ignores the data.")
        check_choice("domain", self.domain, DOMAINS)
        check_choice("residual", self.residual, ("auto", "intensity", "amplitude"))
        check_choice("method", self.method, ("accelerated", "mm"))
        if self.tol is not None:
            check_nonnegative("tol", self.tol)
        for name, count in (("max_iter", self.max_iter), ("sparsity", self.sparsity)):
            if count is not None:
                check_count(name, count)


def _warn_if_untrusted(solution: Solution) -> None:
    codes = solution.status.flatten().tolist()
    failed = [sample for sample, code in enumerate(codes) if code > Status.NOT_CONVERGED]
    if failed:
        listed = ", ".join(map(str, failed[:_LISTED])) + (", …" if len(failed) > _LISTED else "")
        which = f"{len(failed)} of {len(codes)} samples ({listed}) are" if len(codes) > 1 else "The result is"
        causes = "; ".join(Status(code).advice for code in sorted({codes[sample] for sample in failed}))
        warnings.warn(f"{which} not trusted: {causes}. solve() reports on each sample.", RecoveryWarning, stacklevel=5)
