"""Linear systems that are known only by their products."""

from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .tensors import inner, ratio

LinearMap = Callable[[Tensor], Tensor]

_ITERATIONS_A_WAIT = 5
# A new direction is made orthogonal to so many earlier ones, which bounds the memory.
_REMEMBERED = 20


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


def conjugate_residuals(multiply: LinearMap, right: Tensor, tol: float, most: int) -> tuple[Tensor, Tensor]:
    """Solve each row's system, which need not be symmetric, by Orthomin. Also says which are within `tol`."""
    solution, residual, enough = torch.zeros_like(right), right, tol**2 * inner(right, right)
    earlier: deque[tuple[Tensor, Tensor]] = deque(maxlen=_REMEMBERED)
    for number in range(most):
        running = inner(residual, residual) > enough
        if number % _ITERATIONS_A_WAIT == 0 and not bool(running.any()):
            break
        direction, product = residual, multiply(residual)
        for old_direction, old_product in earlier:
            overlap = inner(old_product, product)
            direction, product = direction - overlap * old_direction, product - overlap * old_product
        scale = ratio(running.to(enough.dtype), inner(product, product).sqrt())
        earlier.append((direction := direction * scale, product := product * scale))
        length = inner(product, residual)
        solution, residual = solution + length * direction, residual - length * product
    return solution, inner(residual, residual) <= enough
