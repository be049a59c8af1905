"""A prior of the caller's, in the place of the built-in U-Net."""

import inspect
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .._common import precision_of, with_precision
from ..data import Problem
from ..priors import Chain, Request


def as_module(prior: nn.Module | Sequence[nn.Module]) -> nn.Module:
    """A list becomes a `ModuleList` with its constraints last."""
    items: list[Any] = list(prior) if isinstance(prior, list | tuple | nn.ModuleList) else [prior]
    if not items or not all(isinstance(item, nn.Module) for item in items):
        raise TypeError(
            f"prior must be 'scalar', 'frame', 'conv', an nn.Module with forward(x, sigma) or a list of them, "
            f"not {prior!r}."
        )
    for item in items:
        try:
            inspect.signature(item.forward).bind("x", "sigma")
        except TypeError:
            raise TypeError(
                f"A prior is called as prior(x, sigma), which {type(item).__name__}.forward does not allow. "
                "Wrap it in a module that takes both."
            ) from None
        except ValueError:
            # A compiled function does not tell its signature.
            pass
    if isinstance(prior, nn.Module) and not isinstance(prior, nn.ModuleList):
        return prior
    request = Request.of(items)
    return nn.ModuleList([*(request.given or ()), *request.constraints])


def chain_of(prior: nn.Module) -> Chain:
    return Chain(tuple(prior) if isinstance(prior, nn.ModuleList) else (prior,))


def regularised(prior: nn.Module, problem: Problem, x: Tensor, sigma: Tensor) -> Tensor:
    """The prior sees x (B, p) and sigma (B, 1) in the caller's shape and units, and in its own precision."""
    shape, chain = problem.op.signal_shape, chain_of(prior)
    chain.check(shape, x.is_complex())
    precision = precision_of(next(prior.parameters(), x).dtype)
    sigma, unit = (value.to(precision).unflatten(1, [1] * len(shape)) for value in (sigma, problem.unit.sqrt()))
    result = chain(with_precision(x, precision).unflatten(1, shape), sigma, unit)
    return problem.project(result.flatten(1).to(x.dtype))
