"""The U-Net that sets the frame's thresholds."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from .frame import folded, unfolded
from .prior import for_each_image, zeroed

# The channels at a half, a quarter and an eighth of the image's size.
_WIDTHS = (48, 80, 112)
# An image's sides must be multiples of this.
TILE = 2 ** len(_WIDTHS)
# A gain and an offset for each channel on the way down.
CONTROLS = 2 * sum(_WIDTHS)


class UNet(nn.Module):
    """From pictures and their bands, to a value for each band and to pictures. Untrained, it gives 0.

    It has a memory from layer to layer, so the layers together are one deep net.
    """

    def __init__(self, bands: int, features: int, outputs: int) -> None:
        super().__init__()
        fine = _WIDTHS[0]
        self.head = nn.Conv2d(bands + 4 * features, fine, 1)
        self.recall = nn.Conv2d(fine, fine, 1, bias=False)
        self.encode = nn.ModuleList(_branch(width) for width in _WIDTHS)
        self.decode = nn.ModuleList(_branch(width) for width in _WIDTHS)
        self.down = nn.ModuleList(nn.Conv2d(above, below, 2, stride=2) for above, below in pairwise(_WIDTHS))
        self.up = nn.ModuleList(nn.ConvTranspose2d(below, above, 2, stride=2) for above, below in pairwise(_WIDTHS))
        self.band_tail = zeroed(nn.Conv2d(fine, bands, 1))
        self.pixel_tail = zeroed(nn.Conv2d(fine, 4 * outputs, 3, padding=1))

    def forward(
        self, bands: Tensor, features: Tensor, controls: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The values for the bands, the pictures, and the new memory. Each row of `controls` has as many images."""
        hidden = self.head(torch.cat([bands, folded(features.to(bands.dtype))], 1))
        if memory is not None:
            hidden = hidden + self.recall(torch.tanh(memory))
        gains, offsets = for_each_image(controls.to(hidden.dtype), hidden)[..., None, None].chunk(2, dim=1)
        skips = []
        for level, (gain, offset) in enumerate(
            zip((1 + gains).split(_WIDTHS, 1), offsets.split(_WIDTHS, 1), strict=True)
        ):
            hidden = self.down[level - 1](hidden) if level else hidden
            hidden = hidden + self.encode[level](torch.addcmul(offset, hidden, gain))
            skips.append(hidden)
        for level in reversed(range(len(_WIDTHS))):
            if level < len(self.up):
                hidden = skips[level] + self.up[level](hidden)
            hidden = hidden + self.decode[level](hidden)
        return self.band_tail(hidden), unfolded(self.pixel_tail(hidden)), hidden


def _branch(width: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(True), nn.Conv2d(width, width, 3, padding=1))
