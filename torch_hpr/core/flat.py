"""What kind of optics an operator is, as the field of a flat signal shows it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._common import Rows, inner, ratio, squared_length, squared_modulus, with_precision
from ..operators import Operator

# A reading is lit if its amplitude is over this share of the one at which most of the light arrives.
_LIT = 0.15
# Where this share is lit, as in speckle, a median of all is as good. Fewer lit readings than these give no median.
_MOSTLY_LIT, _FEWEST_LIT = 0.75, 64
# A quarter of the share that speckle leaves dark.
_SOME_DARK = 0.007
# Speckle has over this contrast, and neighbours correlated by less than the second, with peaks cut at so many means.
_CONTRAST, _WHITE, _PEAK = 0.25, 0.25, 3


@dataclass(frozen=True)
class FlatLight(Rows):
    """With one row for all samples that share an operator.

    Attributes:
        amplitude: At each reading, for a signal of ones.
        casts_shadows: Whether some readings are dark. A hologram's are all bright.
        scrambles: Whether it is speckle as fine as the pixels, as behind random masks and matrices.
        is_real: Whether the field is real, as behind real patterns.
    """

    amplitude: Tensor
    casts_shadows: Tensor
    scrambles: Tensor
    is_real: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, op: Operator, mask: Tensor | None, count: Tensor) -> tuple[Self, Tensor | None]:
        """Also which of the `count` readings in `mask` to take medians on, since most of a pattern is dark."""
        ones = count.new_ones(op._batch_size or 1, *op.signal_shape).to(op.dtype)
        z = with_precision(op(ones).flatten(1), count.dtype)
        amplitude = squared_modulus(z).sqrt_()
        mean = amplitude.mean(-1, keepdim=True)
        grain = amplitude.minimum(_PEAK * mean).sub_(mean)
        variance = squared_length(grain)
        scrambles = inner(grain[:, 1:], grain[:, :-1]) < _WHITE * variance
        scrambles = scrambles & (variance > _CONTRAST**2 * z.shape[1] * mean.square())

        light = amplitude if mask is None else amplitude * mask
        lit = light > _LIT * ratio(inner(light, light), light.sum(-1, keepdim=True))
        bright = lit.sum(-1, keepdim=True)
        helps = (bright >= _FEWEST_LIT) & (bright < _MOSTLY_LIT * count)
        chosen = lit | (~helps if mask is None else mask & ~helps) if bool(helps.any()) else mask
        is_real = ~z.imag.any(-1, keepdim=True) if z.is_complex() else torch.ones_like(scrambles)
        return cls(amplitude, bright < (1 - _SOME_DARK) * count, scrambles, is_real), chosen
