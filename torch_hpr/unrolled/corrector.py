"""What the prior sees of a layer, and what it may change."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .._common import with_precision
from .prior import ConvPrior
from .scene import Scene, image_shape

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
# The statistics that tell kinds and levels of noise apart, each with the factor and offset that bring it to order 1.
# The net is told nothing else about the noise or the instrument.
_STATISTICS = {
    "log deviation": (1 / 3, 1),
    "mean": (3, 0),
    "variance": (3, -4),
    "mean where dim": (8, 0),
    "variance where dim": (4, -2),
    "far above": (8, 0),
    "far below": (8, 0),
    "tails": (3, -2),
    "negative readings": (5, 0),
    "log dead readings": (1, 4),
    "log size of readings": (1, 0),
    "log oversampling": (1, -1),
    "log contrast of the flat light": (0.5, -0.35),
    "evenness of the flat light": (3, -1.9),
}
# No output of the net exceeds this: the correction is a bounded multiple of the noise.
_REACH = 4
# In deviations: where the core of the residual ends.
_CORE = 3


class Corrector(ConvPrior):
    """Corrects each step, sets each pixel's threshold and adapts the layer's settings.

    Untrained, it only fills holes with the mean around them. Its correction is a bounded multiple of the step's noise,
    so it vanishes on good data. A complex image is seen in the frame of its own local phase: as changes of modulus and
    of phase, whatever the global phase is.
    """

    feature_scales: Tensor
    statistic_scales: Tensor

    def __init__(self, parts: int, layers: int, settings: int) -> None:
        features = parts * len(_FEATURES) + 1
        super().__init__(parts, layers, len(_STATISTICS), settings, features, 3 * parts + 1, widths=(40, 56, 64))
        scales = torch.tensor([*_FEATURES.values()], dtype=self.depth_code.dtype).repeat_interleave(parts, 0)
        self.register_buffer("feature_scales", scales.T.contiguous(), persistent=False)
        self.register_buffer("statistic_scales", torch.tensor([*_STATISTICS.values()]).T.contiguous(), persistent=False)

    @staticmethod
    @torch.no_grad()
    def describe(scene: Scene) -> tuple[Tensor, Tensor]:
        """The statistics that all layers share, and the picture of where the light is dim."""
        problem, light = scene.problem, scene.flat_light
        b = scene.lit.pick(problem.b)
        size = b.abs()
        negative, dead, mean = torch.stack([b < 0, (size < 0.02) + 2e-3, size.clamp(max=20) + 0.1]).mean(-1, True)
        contrast, evenness = torch.stack([light.square() + 1e-3, light.clamp(max=1)]).mean(-1, True)
        oversampling = problem.count / (problem.size * problem.unknowns_per_entry)
        logs = torch.cat([dead, mean, oversampling.clamp(0.5, 16), contrast.expand_as(mean)], 1).log()
        shading = scene.dimness.log().expand(b.shape[0], problem.size)
        return torch.cat([negative, logs, evenness.expand_as(mean)], 1), shading

    def steer(
        self, relative: Tensor, intensity: Tensor, deviation: Tensor, shared: Tensor, depth: int
    ) -> tuple[Tensor, Tensor]:
        """:meth:`read` the picked residuals, which are in units of their `deviation`."""
        with torch.no_grad():
            core = relative.clamp(-_CORE, _CORE)
            square, dim = core.square(), intensity < 0.5
            tails = relative.abs().log1p()
            moments = torch.stack(
                [core, square, core * dim, square * dim, relative < -_CORE, relative > _CORE, tails], 1
            )
            factors, offsets = self.statistic_scales
            statistics = torch.addcmul(offsets, factors, torch.cat([deviation.log(), moments.mean(-1), shared], 1))
        return self.read(statistics.clamp(-4, 4), depth)

    def correct(
        self,
        scene: Scene,
        x: Tensor,
        move: Tensor,
        noise: Tensor,
        shading: Tensor,
        context: Tensor,
        memory: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """x corrected after the step `move`, a factor for each pixel's threshold, and the new memory."""
        if x.shape[0] == 0:
            # pixel_unshuffle leaves an empty batch in its old shape.
            return x, noise, context
        shape = (-1, *image_shape(scene.problem))
        image, noise = x.reshape(shape), noise.expand(x.shape).reshape(shape)
        wide = pad(image, (1, 1, 1, 1), mode="replicate")
        blurred = _blurred(wide)
        down, across = wide[:, 2:, 1:-1] - image, wide[:, 1:-1, 2:] - image
        whole = image * (noise.reshape(x.shape) / scene.flat).reshape(shape)
        bumps = image - blurred
        pictures = torch.stack([whole, bumps, move.reshape(shape), image, down, across], -1)
        unit = torch.polar(noise, blurred.detach().angle()) if x.is_complex() else noise
        pictures = pictures / unit[..., None]
        if self.parts == 2:
            pictures = torch.view_as_real(pictures if x.is_complex() else pictures + 0j).flatten(-2)

        limits, factors = self.feature_scales
        pictures = torch.tanh(pictures.to(limits.dtype) / limits) * factors
        features = torch.cat([pictures, shading.reshape(shape)[..., None].to(limits.dtype)], -1)
        outputs, memory = self(features.permute(0, 3, 1, 2), context, memory)
        shift, smooth, undo, log_factor = torch.tanh(outputs / _REACH).permute(0, 2, 3, 1).split(self.parts, -1)
        _, detail, step, *_ = pictures.split(self.parts, -1)

        change = with_precision(torch.addcmul(torch.addcmul(shift, smooth, detail), undo, step), noise.dtype)
        change = torch.complex(change[..., 0], change[..., 1]) if x.is_complex() else change[..., 0]
        if scene.holes is not None:
            image = torch.addcmul(image, bumps, scene.holes.expand(x.shape).reshape(shape), value=-1)
        corrected = torch.addcmul(image, change, unit, value=_REACH)
        return corrected.reshape(x.shape), (math.exp(_REACH) ** log_factor).reshape(x.shape).to(noise.dtype), memory


def _blurred(images: Tensor) -> Tensor:
    if not images.is_complex():
        return avg_pool2d(images[:, None], 3, stride=1)[:, 0]
    parts = avg_pool2d(torch.view_as_real(images).permute(0, 3, 1, 2), 3, stride=1)
    return torch.view_as_complex(parts.permute(0, 2, 3, 1).contiguous())
