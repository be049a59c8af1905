"""What a prior's net sees of a step, and how its outputs change x."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .._common import with_precision

# The pictures that the net sees, each with the size at which it saturates and the factor that it is given then.
# The first is in units of the flat signal, and the others in deviations of the step's noise.
_FEATURES = {
    "whole": (6, 6),
    "detail": (4, 4),
    "step": (4, 4),
    "faint": (4, 2),
    "down": (24, 6),
    "across": (24, 6),
}
# No output of the net exceeds this: the correction is a bounded multiple of the noise.
_REACH = 4


@dataclass(frozen=True)
class Stepped:
    """Images (N, H, W) after a layer's steps.

    Attributes:
        move: What the steps have added.
        sigma: The noise that they have brought to a typical pixel.
        noise: That of each pixel, which is higher where the light is dim.
        shading: The logarithm of that factor.
        flat: The value of the flat signal.
        holes: 1.0 for the pixels that nothing measures.
    """

    image: Tensor
    move: Tensor
    sigma: Tensor
    noise: Tensor
    shading: Tensor
    flat: Tensor
    holes: Tensor | None


def channel_counts(parts: int) -> tuple[int, int]:
    """Those that a net takes and gives."""
    return parts * len(_FEATURES) + 1, 3 * parts + 1


def feature_scales(parts: int) -> Tensor:
    scales = torch.tensor([*_FEATURES.values()], dtype=torch.get_default_dtype())
    return scales.repeat_interleave(parts, 0).T.contiguous()


class View:
    """A complex image is seen in the frame of its own local phase: as changes of modulus and of phase.

    Attributes:
        features: (N, channels, H, W), each of order 1.
    """

    def __init__(self, stepped: Stepped, scales: Tensor) -> None:
        self._stepped, self._parts = stepped, scales.shape[1] // len(_FEATURES)
        image, noise = stepped.image, stepped.noise
        wide = pad(image, (1, 1, 1, 1), mode="replicate")
        blurred = _blurred(wide)
        down, across = wide[:, 2:, 1:-1] - image, wide[:, 1:-1, 2:] - image
        self._bumps = image - blurred
        pictures = torch.stack([image * (noise / stepped.flat), self._bumps, stepped.move, image, down, across], -1)
        self._unit = torch.polar(noise, blurred.detach().angle()) if image.is_complex() else noise
        pictures = in_parts(pictures / self._unit[..., None], self._parts)
        limits, factors = scales
        self._pictures = torch.tanh(pictures.to(limits.dtype) / limits) * factors
        self.features = torch.cat([self._pictures, stepped.shading[..., None].to(limits.dtype)], -1).permute(0, 3, 1, 2)

    def corrected(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The images, and a factor for each pixel's threshold. Outputs of zero only fill the holes."""
        image, holes, precision = self._stepped.image, self._stepped.holes, self._stepped.noise.dtype
        shift, smooth, undo, log_factor = torch.tanh(outputs / _REACH).permute(0, 2, 3, 1).split(self._parts, -1)
        _, detail, step, *_ = self._pictures.split(self._parts, -1)
        change = with_precision(torch.addcmul(torch.addcmul(shift, smooth, detail), undo, step), precision)
        if holes is not None:
            image = torch.addcmul(image, self._bumps, holes, value=-1)
        corrected = torch.addcmul(image, from_parts(change, image), self._unit, value=_REACH)
        return corrected, (math.exp(_REACH) ** log_factor[..., 0]).to(precision)


def in_parts(pictures: Tensor, parts: int) -> Tensor:
    """Each entry of the last axis as `parts` real ones."""
    if parts == 1:
        return pictures
    return torch.view_as_real(pictures if pictures.is_complex() else pictures + 0j).flatten(-2)


def from_parts(parts: Tensor, like: Tensor) -> Tensor:
    return torch.complex(parts[..., 0], parts[..., 1]) if like.is_complex() else parts[..., 0]


def _blurred(images: Tensor) -> Tensor:
    if not images.is_complex():
        return avg_pool2d(images[:, None], 3, stride=1)[:, 0]
    parts = avg_pool2d(torch.view_as_real(images).permute(0, 3, 1, 2), 3, stride=1)
    return torch.view_as_complex(parts.permute(0, 2, 3, 1).contiguous())
