"""Linear systems that are known only by their products."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .tensors import inner

LinearMap = Callable[[Tensor], Tensor]

_ITERATIONS_A_WAIT = 5


def conjugate_gradients(
    multiply: LinearMap, precondition: LinearMap, right: Tensor, tol: float, most: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Solve each row's system. Every few iterations it gives the solutions so far, and says which are within `tol`.

    A row stops where its curvature is not positive.
    """
    solution, residual, direction = torch.zeros_like(right), right, precondition(right)
    size = inner(residual, direction)
    enough = tol**2 * size
    running = size > enough
    for _ in range(0, most, _ITERATIONS_A_WAIT):
        for _ in range(_ITERATIONS_A_WAIT):
            product = multiply(direction)
            curvature = inner(direction, product)
            running = running & (curvature > torch.finfo(size.dtype).eps * size)
            length = torch.where(running, size / curvature, 0)
            solution, residual = solution + length * direction, residual - length * product
            scaled = precondition(residual)
            size, last_size = inner(residual, scaled), size
            running = running & (size > enough)
            direction = scaled + torch.where(running, size / last_size, 0) * direction
        yield solution, ~(size > enough)
        if not bool(running.any()):
            return
