"""The sparse signals and random matrices of the paper's study."""

import torch
from torch import Tensor

from .._common import check_count
from ..operators import DenseOperator
from ._draw import normal, uniform


def sparse_signal(
    size: int,
    sparsity: int,
    batch: int | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Vectors of `size` entries, of which `sparsity` are standard normal and the others zero.

    Example:
        >>> sparse_signal(128, 12, batch=2).count_nonzero(-1)
        tensor([12, 12])
    """
    check_count("size", size)
    check_count("sparsity", sparsity)
    if sparsity > size:
        raise ValueError(f"sparsity is {sparsity}, but the signal has only {size} entries.")
    shape = (size,) if batch is None else (batch, size)
    support = uniform(shape, generator).argsort(-1) < sparsity
    return torch.where(support, normal(shape, generator, dtype), 0)


def gaussian_operator(
    measurements: int,
    size: int,
    batch: int | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    generator: torch.Generator | None = None,
) -> DenseOperator:
    """A standard normal matrix of `measurements` × `size`, or with `batch` one for each sample."""
    check_count("measurements", measurements)
    check_count("size", size)
    shape = (measurements, size) if batch is None else (batch, measurements, size)
    return DenseOperator(normal(shape, generator, dtype))
