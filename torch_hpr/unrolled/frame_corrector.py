"""The built-in prior: half thresholding in a frame, and a U-Net that improves on it."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, pad

from ..data import Problem
from ..ops import shrink_with_smooth_jump
from ..priors import removed_share
from . import likelihood, unet
from .frame import SlidingDCT
from .loss import Amendment, Comparison
from .prior import Steered
from .statistics import STATISTICS, statistic_scales
from .view import Stepped, View, channel_counts, feature_scales

# The most that a threshold's logarithm can be, in deviations of the step's noise. Untrained, it is 0.
_LOG_RANGE = 3.5
# In deviations: where a coefficient is half as large a feature as it can be.
_HALF_BAND = 6.0
# In deviations: the threshold of the pixels outside a layer, before the net's factor.
_PIXEL_CUTOFF = 0.3


class FrameCorrector(Steered):
    """The U-Net sets a threshold for each coefficient of a sliding DCT and for each pixel, and corrects what is left.

    Every change is a bounded multiple of the step's noise, so it vanishes on good data.
    """

    feature_scales: Tensor
    statistic_scales: Tensor

    def __init__(self, parts: int, layers: int, settings: int) -> None:
        super().__init__(parts, layers, len(STATISTICS), settings, unet.CONTROLS + likelihood.CONTROLS)
        # Training hooks this, to limit the gradient of each layer's images.
        self.entrance = nn.Identity()
        self.frame = SlidingDCT(parts)
        self.unet = unet.UNet(self.frame.bands, *channel_counts(parts))
        self.likelihood = likelihood.Likelihood()
        self.register_buffer("feature_scales", feature_scales(parts), persistent=False)
        self.register_buffer("statistic_scales", statistic_scales(), persistent=False)

    def amend(self, problem: Problem, fit: Comparison, controls: Tensor) -> Amendment:
        return self.likelihood(problem, fit, controls[:, unet.CONTROLS :])

    def correct(
        self, stepped: Stepped, controls: Tensor, memory: Tensor | None, half: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The corrected images, a factor for each pixel's threshold, and the new memory."""
        self.entrance(stepped.image)
        view, (height, width) = View(stepped, self.feature_scales), stepped.image.shape[1:]
        image, features = _tiled(stepped.image), _tiled(view.features)
        sigma = stepped.sigma[:, :1, :1]
        bands = self.frame.analyse(image, sigma)
        bands = bands.bfloat16() if half else bands
        with torch.autocast(bands.device.type, torch.bfloat16) if half else nullcontext():
            seen = bands / torch.rsub(bands.abs(), 1, alpha=-1 / _HALF_BAND)
            logs, outputs, memory = self.unet(seen, features, controls[:, : unet.CONTROLS], memory)
            cutoffs = hardtanh(logs, -_LOG_RANGE, _LOG_RANGE).exp()
            removed = bands * removed_share(bands * bands, cutoffs)
        removed = self.frame.synthesise(removed, image, sigma)
        corrected, factor = view.corrected(outputs[..., :height, :width].to(features.dtype))
        return corrected - removed[:, :height, :width], factor, memory

    def denoise(self, images: Tensor, sigma: Tensor, rms: Tensor, nonnegative: bool, half: bool) -> Tensor:
        """Outside any layer: with no last move, no memory and no controls."""
        stepped = Stepped(images, torch.zeros_like(images), sigma, sigma, torch.zeros_like(images.real), rms, None)
        corrected, factor, _ = self.correct(stepped, self.depth_code.new_zeros(len(images), unet.CONTROLS), None, half)
        return shrink_with_smooth_jump(corrected.relu() if nonnegative else corrected, _PIXEL_CUTOFF * sigma * factor)


def _tiled(images: Tensor) -> Tensor:
    height, width = images.shape[-2:]
    if height % unet.TILE or width % unet.TILE:
        return pad(images, (0, -width % unet.TILE, 0, -height % unet.TILE), mode="replicate")
    return images
