"""The rule that fixes the global phase."""

import torch
from torch import Tensor

from .._common import ratio

# A sum under this share of the sum of the moduli has a phase that noise would turn.
_CANCELLED = 1e-3
# An entry of this share of the largest has a steady phase, and the first such seldom changes under noise.
_LARGE = 0.3


def fix_phase(x: Tensor) -> Tensor:
    """Rotate each row so that its sum is real and positive.

    Where the entries all but cancel, the first large entry takes the sum's place.
    """
    modulus = x.detach().abs()
    total = x.sum(-1, keepdim=True)
    large = modulus >= _LARGE * modulus.amax(-1, keepdim=True)
    first_large = x.gather(-1, large.to(torch.uint8).argmax(-1, keepdim=True))
    pivot = torch.where(total.detach().abs() > _CANCELLED * modulus.sum(-1, keepdim=True), total, first_large)
    return x * ratio(pivot.conj(), pivot.abs())
