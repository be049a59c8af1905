"""What a prior is told of the noise and the instrument."""

import torch
from torch import Tensor

from .loss import Comparison
from .scene import Scene

# The statistics that tell kinds and levels of noise apart, each with the factor and offset that bring it to order 1.
# The net is told nothing else about the noise or the instrument.
STATISTICS = {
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
# In deviations: where the core of the residual ends.
_CORE = 3


def statistic_scales() -> Tensor:
    return torch.tensor([*STATISTICS.values()]).T.contiguous()


class Statistics:
    """Of each layer's residual. Those of the readings and the optics are taken once."""

    def __init__(self, scene: Scene, scales: Tensor) -> None:
        self._lit, self._scales = scene.lit, scales
        problem, light = scene.problem, scene.flat_light
        b = scene.lit.pick(problem.b.detach())
        size = b.abs()
        negative, dead, mean = torch.stack([b < 0, (size < 0.02) + 2e-3, size.clamp(max=20) + 0.1]).mean(-1, True)
        contrast, evenness = torch.stack([light.square() + 1e-3, light.clamp(max=1)]).mean(-1, True)
        oversampling = problem.count / (problem.size * problem.unknowns_per_entry)
        logs = torch.cat([dead, mean, oversampling.clamp(0.5, 16), contrast.expand_as(mean)], 1).log()
        self._shared = torch.cat([negative, logs, evenness.expand_as(mean)], 1)

    def of(self, fit: Comparison) -> Tensor:
        relative = self._lit.pick(fit.relative.detach())
        core = relative.clamp(-_CORE, _CORE)
        square, dim = core.square(), self._lit.pick(fit.intensity) < 0.5
        tails = relative.abs().log1p()
        moments = torch.stack([core, square, core * dim, square * dim, relative < -_CORE, relative > _CORE, tails], 1)
        factors, offsets = self._scales
        statistics = torch.cat([fit.deviation.detach().log(), moments.mean(-1), self._shared], 1)
        return torch.addcmul(offsets, factors, statistics).clamp(-4, 4)
