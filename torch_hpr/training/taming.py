"""A limit on each sample's gradient on its way back through the layers.

While the steps search for a basin they can be chaotic, and the gradient then triples with each. Clipped only at the
weights, one such sample would be the whole batch's gradient, or overflow.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._common import ratio
from ..operators import Operator

# In units of the gradient at the output. Steps that converge stay under it.
_MOST = 4


def tamed(network: Callable[[Tensor, Operator], Tensor], b: Tensor, op: Operator) -> Tensor:
    """The network's signals. Every step goes through the operator, so that is where their gradient is clipped."""
    limit = b.new_zeros(())

    def note(x: Tensor, gradient: Tensor) -> None:
        nonlocal limit
        limit = _MOST * _sensitivity(x, gradient)

    def clip(x: Tensor, gradient: Tensor) -> Tensor:
        found = _sensitivity(x, gradient)
        return gradient * torch.where(found > limit, ratio(limit, found), 1).reshape(-1, *[1] * (x.ndim - 1))

    def watch(_: Operator, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].requires_grad:
            inputs[0].register_hook(partial(clip, inputs[0].detach()))

    with op.register_forward_pre_hook(watch):
        x = network(b, op)
    if x.requires_grad:
        x.register_hook(partial(note, x.detach()))
    return x


def _sensitivity(x: Tensor, gradient: Tensor) -> Tensor:
    """How far a change of x by its own length can move the loss. It is the same in any unit."""
    return x.flatten(1).norm(dim=1) * gradient.flatten(1).norm(dim=1)
