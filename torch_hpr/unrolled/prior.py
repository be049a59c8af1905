"""The learned parts of the prior, which all layers share."""

from typing import TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle, relu

_CONTEXT = 48
# The net halves the image three times.
_TILE = 8

Module = TypeVar("Module", bound=nn.Module)


class Steered(nn.Module):
    """A prior that reads statistics of the residual, and adapts itself and each layer's settings to them.

    Args:
        parts: 1 for real images, 2 for complex ones.
        layers: The number of layers that share it.
        statistics: The number of statistics that it reads.
        settings: The number of settings a layer has.
        controls: The number of values by which it adapts itself.
    """

    def __init__(self, parts: int, layers: int, statistics: int, settings: int, controls: int) -> None:
        super().__init__()
        self.parts = parts
        self.depth_code = nn.Parameter(torch.linspace(-1, 1, layers)[:, None] * 0.5 * torch.randn(_CONTEXT))
        self.read_in = nn.Linear(statistics, _CONTEXT)
        self.read_on = nn.Linear(_CONTEXT, _CONTEXT)
        self.adapt = zeroed(nn.Linear(_CONTEXT, settings))
        self.modulate = zeroed(nn.Linear(_CONTEXT, controls))

    def read(self, statistics: Tensor, depth: int) -> tuple[Tensor, Tensor]:
        """From the residual's statistics: its own controls, and changes to the logs of the settings."""
        context = relu(self.read_in(statistics.to(self.depth_code.dtype)) + self.depth_code[depth])
        context = context + relu(self.read_on(context))
        return self.modulate(context), self.adapt(context)


class ConvPrior(Steered):
    """The U-Net of versions 1 and 2, with a memory from layer to layer. Untrained, it gives 0.

    Args:
        features: The channels that go in.
        outputs: The channels that come out.
        widths: The channels at a half, a quarter and an eighth of the image's size.
    """

    def __init__(
        self,
        parts: int,
        layers: int,
        statistics: int,
        settings: int,
        features: int,
        outputs: int,
        widths: tuple[int, int, int],
    ) -> None:
        super().__init__(parts, layers, statistics, settings, 2 * sum(widths))
        fine, middle, coarse = widths
        self.head = nn.Conv2d(4 * features, fine, 3, padding=1)
        self.recall = nn.Conv2d(fine, fine, 1, bias=False)
        self.encode = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for width in widths)
        self.decode = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for width in widths)
        self.down = nn.ModuleList([nn.Conv2d(fine, middle, 2, stride=2), nn.Conv2d(middle, coarse, 2, stride=2)])
        self.up = nn.ModuleList([nn.Conv2d(middle, 4 * fine, 1), nn.Conv2d(coarse, 4 * middle, 1)])
        self.tail = zeroed(nn.Conv2d(fine, 4 * outputs, 3, padding=1))

    def forward(self, features: Tensor, context: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs for images (N, features, H, W), and the new memory. Each row of `context` has as many images."""
        height, width = features.shape[-2:]
        if height % _TILE or width % _TILE:
            features = pad(features, (0, -width % _TILE, 0, -height % _TILE), mode="replicate")
        widths = [cast(nn.Conv2d, encode).out_channels for encode in self.encode]
        gains, offsets = for_each_image(context, features)[..., None, None].chunk(2, dim=1)
        steering = zip((1 + gains).split(widths, dim=1), offsets.split(widths, dim=1), strict=True)

        hidden = self.head(pixel_unshuffle(features, 2).contiguous(memory_format=torch.channels_last))
        if memory is not None:
            hidden = hidden + self.recall(torch.tanh(memory))
        skips = []
        for level, (gain, offset) in enumerate(steering):
            hidden = self.down[level - 1](hidden) if level else hidden
            hidden = hidden + self.encode[level](relu(torch.addcmul(offset, hidden, gain)))
            skips.append(hidden)
        for level in reversed(range(len(widths))):
            if level < len(self.up):
                hidden = skips[level] + pixel_shuffle(self.up[level](hidden), 2)
            hidden = hidden + self.decode[level](relu(hidden))
        return pixel_shuffle(self.tail(hidden), 2)[..., :height, :width], hidden


def for_each_image(rows: Tensor, images: Tensor) -> Tensor:
    """A sample's row for each of its images."""
    if images.shape[0] == rows.shape[0]:
        return rows
    return rows[:, None].expand(-1, images.shape[0] // rows.shape[0], -1).flatten(0, 1)


def zeroed(module: Module) -> Module:
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    return module
