"""One far-field pattern, from which a network refines what a search has found."""

import torch
from torch import Tensor

from ..core import searched_patterns
from ..data import read_inputs
from ..operators import FarField
from ..simulate import measure
from .batch import Batch
from .chance import log_uniform

# Of shot noise, for an object whose rms is 1. Beyond the upper one, a search finds little to refine.
_LEVELS = (5.0, 25.0)


def searched(x: Tensor, op: FarField) -> Batch:
    """Clipped readings of the objects within the support, and the end of a search as the start.

    The search begins at the truth, and forgets all of it but the basin. That is quicker, and never ends at the twin.
    """
    x = x * op.support
    # A crop may have all its light outside, and an empty object has no relative error.
    x = x + op.support * ~x.any(-1, keepdim=True).any(-2, keepdim=True)
    levels = [log_uniform(*_LEVELS) * float(one.norm() / op.support.sum().sqrt()) for one in x]
    b = torch.stack([measure(one, op, "shot", level, clip=True) for one, level in zip(x, levels, strict=True)])
    inputs = read_inputs(b, op, None, x, "complex" if x.is_complex() else "nonnegative", whole=True)
    return Batch(b, op, x, None, inputs.signals(searched_patterns(inputs.problem, inputs.x0)))
