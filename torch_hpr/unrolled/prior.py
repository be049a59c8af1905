"""The convolutional prior, which all layers share."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, pixel_shuffle, pixel_unshuffle, relu

_STATISTICS = 13
_CONTEXT = 48
_WIDTHS = (32, 48, 64)
# The net halves the image three times.
_TILE = 8


class ConvPrior(nn.Module):
    """A small U-Net with a memory from layer to layer. Untrained, it changes nothing.

    Its correction is a bounded multiple of the step's noise. On good data that vanishes, so it cannot invent detail.

    Args:
        parts: 1 for real images, 2 for complex ones.
        layers: The number of layers that share it.
        settings: The number of settings a layer has, which it adapts to the data.
    """

    def __init__(self, parts: int, layers: int, settings: int) -> None:
        super().__init__()
        self.parts = parts
        fine, middle, coarse = _WIDTHS
        self.depth_code = nn.Parameter(torch.linspace(-1, 1, layers)[:, None] * 0.5 * torch.randn(_CONTEXT))
        self.read_in = nn.Linear(_STATISTICS, _CONTEXT)
        self.read_on = nn.Linear(_CONTEXT, _CONTEXT)
        self.adapt = _zeroed(nn.Linear(_CONTEXT, settings))
        self.modulate = _zeroed(nn.Linear(_CONTEXT, 2 * sum(_WIDTHS)))

        self.head = nn.Conv2d(4 * 4 * parts, fine, 3, padding=1)
        self.recall = nn.Conv2d(fine, fine, 1, bias=False)
        self.encode = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for width in _WIDTHS)
        self.decode = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for width in _WIDTHS)
        self.down = nn.ModuleList([nn.Conv2d(fine, middle, 2, stride=2), nn.Conv2d(middle, coarse, 2, stride=2)])
        self.up = nn.ModuleList([nn.Conv2d(middle, 4 * fine, 1), nn.Conv2d(coarse, 4 * middle, 1)])
        self.tail = _zeroed(nn.Conv2d(fine, 4 * (parts + 3), 3, padding=1))

    def read(self, statistics: Tensor, depth: int) -> tuple[Tensor, Tensor]:
        """From the residual's statistics: the net's gains and offsets, and changes to the logs of the settings."""
        precision = statistics.dtype
        context = relu(self.read_in(statistics.to(self.depth_code.dtype)) + self.depth_code[depth])
        context = context + relu(self.read_on(context))
        return self.modulate(context), 5 * torch.tanh(self.adapt(context) / 5).to(precision)

    def forward(
        self,
        x: Tensor,
        move: Tensor,
        noise: Tensor,
        natural: Tensor,
        context: Tensor,
        memory: Tensor | None,
        shape: tuple[int, ...],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The correction to x after the step `move`, a factor for each pixel's threshold, and the new memory.

        `noise` is the deviation of the step's noise, and `natural` that of a typical entry of x.
        """
        if not len(x):
            # pixel_unshuffle leaves an empty batch in its old shape.
            return x, noise, context
        height, width = (1, *shape)[-2:]
        whole, standard, step = (self._as_images(v, height, width) for v in (x / natural, x / noise, move / noise))
        blurred = avg_pool2d(pad(standard, (1, 1, 1, 1), mode="replicate"), 3, stride=1)
        detail, step = _bounded(standard - blurred, 4), _bounded(step, 4)
        features = torch.cat([_bounded(whole, 6), detail, step, _bounded(standard / 2, 2)], 1)

        features = pad(features, (0, -width % _TILE, 0, -height % _TILE), mode="replicate")
        context = context.repeat_interleave(len(features) // len(context), dim=0)
        memory = self._unet(features, context, memory)
        outputs = _bounded(pixel_shuffle(self.tail(memory), 2)[..., :height, :width], 4)
        shift, (smooth, undo, log_factor) = outputs[:, : self.parts], outputs[:, self.parts :].split(1, dim=1)

        correction = (shift + smooth * detail + undo * step).to(noise.dtype)
        correction = torch.complex(correction[:, 0], correction[:, 1]) if x.is_complex() else correction[:, 0]
        return correction.reshape(x.shape) * noise, log_factor.exp().reshape(x.shape).to(noise.dtype), memory

    def _as_images(self, x: Tensor, height: int, width: int) -> Tensor:
        """(images, parts, H, W). The channels of a signal are images of their own."""
        x = x.reshape(-1, 1, height, width)
        if self.parts == 2:
            x = torch.cat([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], 1)
        return x.to(self.depth_code.dtype)

    def _unet(self, features: Tensor, context: Tensor, memory: Tensor | None) -> Tensor:
        gains, offsets = (half.split(_WIDTHS, dim=1) for half in context[..., None, None].chunk(2, dim=1))
        hidden = self.head(pixel_unshuffle(features, 2).contiguous(memory_format=torch.channels_last))
        if memory is not None:
            hidden = hidden + self.recall(torch.tanh(memory))
        skips = []
        for level, encode in enumerate(self.encode):
            hidden = self.down[level - 1](hidden) if level else hidden
            hidden = hidden + encode(relu(torch.addcmul(offsets[level], hidden, 1 + gains[level])))
            skips.append(hidden)
        for level in reversed(range(len(_WIDTHS))):
            if level < len(self.up):
                hidden = skips[level] + pixel_shuffle(self.up[level](hidden), 2)
            hidden = hidden + self.decode[level](relu(hidden))
        return hidden


def _bounded(values: Tensor, limit: float) -> Tensor:
    return limit * torch.tanh(values / limit)


def _zeroed(module: nn.Module) -> nn.Module:
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    return module
