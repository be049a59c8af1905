"""What is accepted in place of an operator."""

import sys
from typing import Any

import torch
from torch import Tensor, nn

from .base import Operator
from .function import FunctionOperator, WrongAdjointError

# An Operator, or a deepinv physics: deepinv is optional, so its type cannot be named.
OperatorLike = Operator | nn.Module


def as_operator(op: object) -> Operator:
    """An operator whose statements can be relied on. Keep it for one call only, as its tensors may change."""
    if isinstance(op, Operator):
        return op._checked()
    # Whoever holds a deepinv physics has imported deepinv, so we need not.
    deepinv = sys.modules.get("deepinv")
    if deepinv is not None and isinstance(op, deepinv.physics.PhaseRetrieval):
        return _from_physics(op)
    raise TypeError(
        f"op must be a torch_hpr.Operator or a deepinv phase-retrieval physics, not {type(op).__name__}. The call is "
        "(b, op). Wrap a matrix in DenseOperator, masks in CodedDiffraction, or a function in FunctionOperator."
    )


def _from_physics(physics: Any) -> Operator:
    """The linear part B of a physics y = |Bx|², with deepinv's adjoint if it passes our check."""
    linear = physics.B
    shape = getattr(physics, "img_size", None) or getattr(linear, "img_size", None)
    if shape is None:
        raise ValueError("The physics does not know the size of its images. Set physics.img_size = (C, H, W).")
    tensors = [t for t in (*linear.parameters(), *linear.buffers()) if t.is_floating_point() or t.is_complex()]
    widest = max(tensors, key=Tensor.numel, default=None)
    dtype = getattr(physics, "dtype", torch.complex64)
    if widest is not None:
        dtype = widest.dtype.to_complex() if dtype.is_complex else widest.dtype
    device = None if widest is None else widest.device
    try:
        return FunctionOperator(linear.A, shape, linear.A_adjoint, dtype, device, batched=True)
    except WrongAdjointError:
        return FunctionOperator(linear.A, shape, None, dtype, device, batched=True)
