"""From what a user passes to a checked `Problem`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common import (
    TensorLike,
    as_tensor,
    check_finite,
    holds_values,
    split_batch,
    with_precision,
)
from ..operators import Operator, OperatorLike, as_operator
from ..ops import Subsample, speckle_quantile
from .flat import FlatLight
from .phase import fix_phase
from .problem import Preconditioner, Problem

DOMAINS = ("auto", "real", "complex", "nonnegative")

# In units of the mean intensity. Readings are capped here so that their squares stay finite.
_BRIGHTEST = 1e15
# Among lower counts, a median of all readings is zero or one photon, whatever the signal.
_MOSTLY_NONZERO = 0.6
# Columns whose powers differ by less than this share count as alike, and those below this share as unmeasured.
_ALIKE, _UNSEEN = 1e-4, 1e-10


@dataclass(frozen=True)
class Inputs:
    """The flattened arguments of a call, and the batch shape that its results go back to."""

    problem: Problem
    x0: Tensor | None
    batch_shape: tuple[int, ...]

    def signals(self, x: Tensor) -> Tensor:
        """Signals of the problem under the phase rule, in the caller's units and shape. What is unmeasured is zero."""
        x = fix_phase(x.masked_fill(self.problem.is_dark | ~self.problem.seen, 0))
        return (x * self.problem.unit.sqrt()).reshape(*self.batch_shape, *self.problem.op.signal_shape)

    def per_sample(self, name: str, value: float | Tensor) -> Tensor:
        """A setting as (B, 1)."""
        if not isinstance(value, Tensor):
            return self.problem.full(value)
        value = value.to(self.problem.b).squeeze() if value.numel() == 1 else value.to(self.problem.b)
        return _broadcast(name, value, self.batch_shape, "the batch").reshape(-1, 1)


def read_inputs(
    b: TensorLike,
    op: OperatorLike,
    valid: TensorLike | None,
    x0: TensorLike | None,
    domain: str,
    may_wait: bool = True,
    where_lit: bool = False,
) -> Inputs:
    """Check the arguments, flatten them and bring each sample's intensities to a mean of about 1.

    Values are not checked where they cannot be read, or where that would wait on a device and `may_wait` is false.
    Readings that are not finite then count as not valid. With `where_lit`, the mean and all medians are taken on the
    readings that a flat signal lights, since most of a diffraction pattern is dark.
    """
    op = as_operator(op)
    if domain == "complex" and op._complex_field and not op.dtype.is_complex:
        raise ValueError("The domain is complex, but the operator was built for real signals. Give it a complex dtype.")
    b = _read_intensities(b, op)
    batch_shape = split_batch("b", b, op.measurement_shape, f"{type(op).__name__} gives")
    if (background := op._detection()[2]) is not None:
        b = b - background.to(b.dtype)
    op = _match_batch(op, batch_shape)._prepared(b.dtype)
    flat_shape = (math.prod(batch_shape), math.prod(op.measurement_shape))

    mask = None if valid is None else _read_valid(valid, b).reshape(flat_shape)
    b = b.reshape(flat_shape)
    readable = holds_values(b) and (may_wait or b.is_cpu)
    if not readable:
        mask = b.isfinite() if mask is None else mask & b.isfinite()
    if mask is not None:
        b = torch.where(mask, b, 0)
    if readable:
        _check_intensities(b)
        mask = _without_blind_pixels(mask, op, b)

    complex_field = op._complex_field or domain == "complex"
    power, seen = _column_power(op, readable)
    flat, lit = FlatLight.of(op, mask, _count(b, mask)) if where_lit else (None, mask)
    subsample, unit = _scale(b.detach(), lit, complex_field, readable)
    problem = Problem(
        op=op,
        domain=domain if domain != "auto" else "complex" if op.dtype.is_complex else "real",
        complex_field=complex_field,
        b=(b / unit).clamp(-_BRIGHTEST, _BRIGHTEST),
        unit=unit,
        valid=None if mask is None else mask.to(b.dtype),
        count=_count(b, mask),
        power=power.to(b.dtype),
        seen=seen,
        entries=seen.to(b.dtype).mean(-1, keepdim=True) * math.prod(op.signal_shape),
        flat_light=flat,
        subsample=subsample,
        ids=torch.arange(len(b), device=b.device),
        preconditioner=Preconditioner(op, readable),
    )
    if where_lit and op._may_lose_frequencies and len(b):
        problem = problem.but(entries=problem.entries * problem.inverse_gram.band(problem.dtype))
    start = None if x0 is None else _read_start(x0, problem, batch_shape)
    if start is not None and readable:
        check_finite("x0", start)
    return Inputs(problem, start, batch_shape)


def _read_intensities(b: TensorLike, op: Operator) -> Tensor:
    b = as_tensor(b, "b", op.device)
    if b.is_complex():
        raise TypeError("b is complex, but intensities are real. If b is the field Ax, pass b.abs() ** 2.")
    if b.device != op.device:
        raise ValueError(f"b is on {b.device}, but the operator is on {op.device}. Move one with .to(device).")
    return b.to(op._precision_for(torch.float64 if b.dtype == torch.float64 else torch.float32))


def _check_intensities(b: Tensor) -> None:
    if bad := int((~torch.isfinite(b)).sum()):
        raise ValueError(
            f"b holds {bad} NaN or infinite values. To ignore those measurements, pass valid=torch.isfinite(b)."
        )


def _match_batch(op: Operator, batch_shape: tuple[int, ...]) -> Operator:
    """Give each flattened sample its own operator, if there are several."""
    own = op._batch_size
    if own is None or batch_shape == (own,):
        return op
    if own > 1 and batch_shape[-1:] != (own,):
        raise ValueError(
            f"The operator holds {own} matrices, one for each sample, but the batch axes of b are {batch_shape}. "
            f"The last of them must have {own} samples."
        )
    return op._select(torch.arange(math.prod(batch_shape), device=op.device) % own)


def _read_valid(valid: TensorLike, b: Tensor) -> Tensor:
    valid = as_tensor(valid, "valid").to(b.device)
    if valid.dtype != torch.bool:
        raise TypeError(f"valid must be boolean, true where b can be used, but it is {valid.dtype}.")
    return _broadcast("valid", valid, tuple(b.shape), "b")


def _read_start(x0: TensorLike, problem: Problem, batch_shape: tuple[int, ...]) -> Tensor:
    x0 = with_precision(as_tensor(x0, "x0").to(problem.b.device), problem.b.dtype)
    shape = problem.op.signal_shape
    split_batch("x0", x0, shape, f"{type(problem.op).__name__} takes")
    if x0.is_complex() and problem.domain != "complex":
        raise TypeError(f"x0 is complex, but the domain is {problem.domain}. Pass x0.real, or domain='complex'.")
    x0 = _broadcast("x0", x0, (*batch_shape, *shape), "the result").reshape(-1, problem.size)
    return problem.project(x0.to(problem.dtype) / problem.unit.sqrt())


def _broadcast(name: str, value: Tensor, shape: tuple[int, ...], target: str) -> Tensor:
    if value.ndim > len(shape) or any(m not in (1, n) for m, n in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to that of {target}, {shape}."
        )
    return value.expand(shape)


def _without_blind_pixels(mask: Tensor | None, op: Operator, b: Tensor) -> Tensor | None:
    """Readings that no signal can reach, as outside a pupil, would pass for a perfect fit."""
    lit = op._lit_rows()
    if lit is None or bool(lit.all()):
        return mask
    return lit.expand_as(b) if mask is None else mask & lit


def _count(b: Tensor, mask: Tensor | None) -> Tensor:
    count = b.new_full((len(b), 1), b.shape[1]) if mask is None else mask.sum(-1, keepdim=True).to(b.dtype)
    return count.clamp(min=1)


def _scale(b: Tensor, mask: Tensor | None, complex_field: bool, readable: bool) -> tuple[Subsample, Tensor]:
    """Where medians are taken, and the mean intensity: from the median, which outliers cannot move."""
    nonzero, count = (b != 0) if mask is None else (b != 0) & mask, _count(b, mask)
    share = nonzero.sum(-1, keepdim=True) / count
    dim = share < _MOSTLY_NONZERO
    if not readable or bool(dim.any()):
        mask = nonzero | (~dim if mask is None else mask & ~dim)
    subsample = Subsample.of(b, mask)
    unit = subsample.median(b) / speckle_quantile(0.5, complex_field) * torch.where(dim, share, 1)
    mean = (b.clamp(min=0) / count).sum(-1, keepdim=True)
    return subsample, torch.where(unit > 0, unit, torch.where(mean > 0, mean, 1))


def _column_power(op: Operator, readable: bool) -> tuple[Tensor, Tensor]:
    """The power of each column, made safe to divide by, and whether it has any."""
    with torch.no_grad():
        power = op._column_power()
    mean = power.mean(-1, keepdim=True)
    if readable:
        if not bool(((mean > 0) & mean.isfinite()).all()):
            raise ValueError("The operator is all zero, or holds NaN or infinity, so it measures nothing.")
        if bool(((power - mean).abs() < _ALIKE * mean).all()):
            return mean, mean > 0
    seen = power > _UNSEEN * mean
    return torch.where(seen, power, mean), seen
