"""A sliding discrete cosine transform, on signals of one to three axes."""

import torch
from torch import Tensor

from .bands import cosine_basis, coupled_squares, removed_share

# The side of a patch, by the number of axes. Larger ones cost more, and gain little.
_SIDES = (16, 8, 4)
# The k-th tiling is shifted by k times these along the axes. Every shift along an axis then occurs once, and for
# 8 × 8 these 8 tilings denoise as well as the 16 at a stride of 2.
_LATTICE = (1, 3, 1)
# Tilings are transformed together up to this many coefficients, which stay in a CPU's cache.
_TOGETHER = 2**18


def shrink_dct(x: Tensor, cutoff: Tensor) -> Tensor:
    """Real x (N, parts, *shape), with each patch thresholded at `cutoff` (N,).

    Where patches overlap, each counts by one over the coefficients that it keeps, since those carry its noise.
    """
    shape, axes = x.shape[2:], x.ndim - 2
    side, basis = _SIDES[axes - 1], cosine_basis(_SIDES[axes - 1], axes, x)
    spans = [(size + 2 * side - 2) // side * side for size in shape]
    wide = x
    for axis, (size, span) in enumerate(zip(shape, spans, strict=True), 2):
        wide = wide.index_select(axis, _mirrored(torch.arange(1 - side, span, device=x.device), size))

    def patches(values: Tensor, tiling: int) -> Tensor:
        """A view as (N, parts, *places, *patch)."""
        for axis, (span, pace) in enumerate(zip(spans, _LATTICE, strict=False), 2):
            values = values.narrow(axis, tiling * pace % side, span).unfold(axis, side, side)
        return values

    removed, weights = torch.zeros_like(wide), torch.zeros_like(wide)
    together = max(1, _TOGETHER // max(wide.numel(), 1))
    for first in range(0, side, together):
        tilings = range(first, min(first + together, side))
        coefficients = torch.stack([patches(wide, tiling) for tiling in tilings], 2).flatten(-axes) @ basis.T
        share = removed_share(coupled_squares(coefficients), cutoff.view(-1, *[1] * (axes + 3)))
        weight = (side**axes - share.sum(-1, keepdim=True)).reciprocal()
        part = ((coefficients * share).mul_(weight) @ basis).unflatten(-1, [side] * axes)
        for place, tiling in enumerate(tilings):
            patches(removed, tiling).add_(part[:, :, place])
            patches(weights, tiling).add_(weight[:, :, place].unflatten(-1, [1] * axes))
    inside = (slice(None), slice(None), *(slice(side - 1, side - 1 + size) for size in shape))
    return x - removed[inside] / weights[inside]


def _mirrored(places: Tensor, size: int) -> Tensor:
    """Places beyond the ends of an axis, as their mirror images."""
    places = places % (2 * size)
    return places.minimum(2 * size - 1 - places)
