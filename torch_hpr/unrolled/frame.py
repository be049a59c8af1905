"""A sliding DCT of the modulus and the phase, which needs no unwrapping."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from ..priors import cosine_basis
from .view import from_parts, in_parts

# The side of a patch, for real and for complex images. Either has about 64 bands.
_SIDES = (8, 6)


class SlidingDCT(nn.Module):
    """All bands but the mean, at every other pixel.

    No such band sees a constant, so each can be computed from the differences between neighbours. Those of a complex
    image are taken in the frame of the phase between the two: then they are differences of the modulus and the phase.
    """

    analysis: Tensor
    synthesis: Tensor
    patch: Tensor

    def __init__(self, parts: int) -> None:
        super().__init__()
        self.parts, side = parts, _SIDES[parts - 1]
        self.bands = parts * (side**2 - 1)
        basis, each_part = cosine_basis(side, 2, torch.zeros((), dtype=torch.float64)), torch.eye(parts)
        pixels = torch.eye(side**2, dtype=basis.dtype).view(side, side, -1)
        down, across = pad(pixels.diff(dim=0), (0, 0, 0, 0, 0, 1)), pad(pixels.diff(dim=1), (0, 0, 0, 1))
        of_differences = (basis @ torch.linalg.pinv(torch.stack([down, across]).flatten(0, 2))).view(-1, 2, side, side)
        analysis = torch.einsum("pq,bdij->pbdqij", each_part, of_differences.to(each_part.dtype))
        synthesis = torch.einsum("pq,bk->pbqk", each_part, basis.to(each_part.dtype))
        analysis = folded(analysis.reshape(self.bands, -1, side, side))
        synthesis = folded(synthesis.reshape(self.bands, parts, side, side)).transpose(0, 1).flip(2, 3)
        self.register_buffer("analysis", analysis.contiguous(), persistent=False)
        self.register_buffer("synthesis", synthesis.contiguous(), persistent=False)
        self.register_buffer("patch", torch.ones_like(self.synthesis[:1, :1]), persistent=False)

    def analyse(self, image: Tensor, unit: Tensor) -> Tensor:
        """From (N, H, W) with even sides to (N, bands, H/2, W/2), in this unit."""
        wide = pad(image, (self._rim, self._rim + 1) * 2, mode="replicate")
        here, ahead = wide[:, :-1, :-1, None], torch.stack([wide[:, 1:, :-1], wide[:, :-1, 1:]], -1)
        differences = (ahead - here) / unit[..., None]
        if image.is_complex():
            differences = differences * (ahead + here).detach().sgn().conj()
        differences = in_parts(differences, self.parts).to(self.analysis.dtype)
        return conv2d(folded(differences.permute(0, 3, 1, 2)), self.analysis)

    def synthesise(self, bands: Tensor, image: Tensor, unit: Tensor) -> Tensor:
        """The change of the `image` that has these bands, as the mean over the patches that a pixel lies in."""
        blocks = self.synthesis.shape[-1]
        sums = conv2d(bands, self.synthesis.to(bands.dtype), padding=blocks - 1).to(unit.dtype)
        means = unfolded(
            sums / conv2d(unit.new_ones(1, 1, *bands.shape[2:]), self.patch.to(unit.dtype), padding=blocks - 1)
        )
        inside = slice(self._rim, -self._rim)
        change = from_parts(means[..., inside, inside].permute(0, 2, 3, 1), image) * unit
        return change * image.detach().sgn() if image.is_complex() else change

    @property
    def _rim(self) -> int:
        """How far the outermost patches reach beyond the image."""
        return self.synthesis.shape[-1] - 1


def folded(pictures: Tensor) -> Tensor:
    """Each 2 × 2 block as channels. `pixel_unshuffle` is several times slower with the channels last in memory."""
    blocks = pictures.permute(0, 2, 3, 1).unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
    return blocks.transpose(2, 3).flatten(3).permute(0, 3, 1, 2)


def unfolded(pictures: Tensor) -> Tensor:
    blocks = pictures.permute(0, 2, 3, 1).unflatten(3, (2, 2, -1))
    return blocks.transpose(2, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)
