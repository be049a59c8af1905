"""A limit on each sample's gradient on its way back through the layers.

While the steps search for a basin they can be chaotic, and the gradient then triples with each. Clipped only at the
weights, one such sample would be the whole batch's gradient, or overflow.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from .._common import ratio
from ..operators import Operator

# In units of the gradient at the output. Steps that converge stay under it.
_MOST = 4


def tamed(
    network: Callable[[Tensor, Operator], Tensor], b: Tensor, op: Operator, gates: Iterable[nn.Module] = ()
) -> Tensor:
    """The network's signals. Their gradient is clipped where they enter the operator, or one of the `gates`."""
    limit = b.new_zeros(())

    def note(x: Tensor, gradient: Tensor) -> None:
        nonlocal limit
        limit = _MOST * _sensitivity(x, gradient)

    def clip(x: Tensor, gradient: Tensor) -> Tensor:
        # A gate may see each channel of a signal as an image of its own.
        rows = gradient.reshape(len(b), -1)
        found = _sensitivity(x.reshape(rows.shape), rows)
        return (rows * torch.where(found > limit, ratio(limit, found), 1)[:, None]).reshape(gradient.shape)

    def watch(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].requires_grad:
            inputs[0].register_hook(partial(clip, inputs[0].detach()))

    with ExitStack() as hooks:
        for module in (op, *gates):
            hooks.enter_context(module.register_forward_pre_hook(watch))
        x = network(b, op)
    if x.requires_grad:
        x.register_hook(partial(note, x.detach()))
    return x


def _sensitivity(x: Tensor, gradient: Tensor) -> Tensor:
    """How far a change of x by its own length can move the loss. It is the same in any unit."""
    return x.flatten(1).norm(dim=1) * gradient.flatten(1).norm(dim=1)
