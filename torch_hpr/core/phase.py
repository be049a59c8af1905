"""The rule that fixes the global phase."""

import torch
from torch import Tensor

from .._common import ratio


def fix_phase(x: Tensor) -> Tensor:
    """Rotate each row so that its sum is real and positive.

    Where the entries all but cancel, the first entry of at least 0.3 times the largest modulus takes the sum's place.
    """
    modulus = x.detach().abs()
    total = x.sum(-1, keepdim=True)
    large = modulus >= 0.3 * modulus.amax(-1, keepdim=True)
    first_large = x.gather(-1, large.to(torch.uint8).argmax(-1, keepdim=True))
    pivot = torch.where(total.detach().abs() > 1e-3 * modulus.sum(-1, keepdim=True), total, first_large)
    return x * ratio(pivot.conj(), pivot.abs())
