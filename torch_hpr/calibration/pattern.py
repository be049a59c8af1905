"""One oversampled far-field pattern: its outliers, and the projections that phase it."""

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from .._common import squared_modulus
from ..ops import quantile

# Fienup's β.
_FEEDBACK = 0.9
# An oversampled pattern is smooth: no amplitude is this many times the median around it, beyond the noise.
_SPIKE = 2.5
# A reading is an outlier if every estimate misses it by this many times the median miss around it.
_CONTRADICTED = 8.0
# Plain projections take the estimate from the orbit of hybrid input-output down to the nearest minimum.
_SETTLING_STEPS, _MOST_MOMENTUM = 8, 0.9


class Pattern:
    """The readings that are not valid, or look like outliers, are left free.

    Attributes:
        amplitude: (H, W), zero where it is not valid.
        kept: 1.0 where the amplitude is imposed.
    """

    def __init__(self, amplitude: Tensor, valid: Tensor, domain: str) -> None:
        self.amplitude, self.valid, self.domain = amplitude, valid, domain
        self._tiny = torch.finfo(amplitude.dtype).eps ** 2
        around = _median_around(amplitude, valid, 1)
        self._keep(amplitude <= _SPIKE * around + quantile(amplitude[valid], 0.5))
        self.smoothed = torch.where(self.kept > 0, amplitude, around)

    def explore(self, x: Tensor, support: Tensor, steps: int, domain: str) -> tuple[Tensor, Tensor]:
        """Hybrid input-output. Returns its iterate, and the mean of the images that its second half went through."""
        total = torch.zeros_like(x)
        for step in range(steps):
            image = self.fitted(x)
            if step >= steps // 2:
                total += image
            outside = torch.sub(x, image, alpha=_FEEDBACK)
            x = _allowed(image.sub_(outside), support, domain).add_(outside)
        return x, total / (steps - steps // 2)

    def settle(self, x: Tensor, support: Tensor, steps: int = _SETTLING_STEPS) -> Tensor:
        """Error reduction, with momentum."""
        x = previous = _allowed(x.clone(), support, self.domain)
        for step in range(steps):
            ahead = torch.lerp(previous, x, 1 + min(step / (step + 3), _MOST_MOMENTUM))
            x, previous = _allowed(self.fitted(ahead), support, self.domain), x
        return x

    def fitted(self, x: Tensor) -> Tensor:
        """The nearest images that have the kept amplitudes."""
        z = fft2(x, norm="ortho")
        factors = squared_modulus(z).add_(self._tiny).rsqrt_().mul_(self._imposed).add_(self._free)
        return ifft2(z.mul_(factors), norm="ortho")

    def misfits(self, estimates: Tensor) -> Tensor:
        """Judge the outliers anew by these estimates, and return the misfit of each on the other readings."""
        misses = (fft2(estimates, norm="ortho").abs() - self.amplitude).abs_()
        usual = _median_around(misses.mean(0), self.valid, 2)
        self._keep(misses.amin(0) <= _CONTRADICTED * usual.maximum(quantile(usual[self.valid], 0.5)))
        return (misses * self.kept).flatten(1).norm(dim=1) / self._imposed.norm()

    def _keep(self, credible: Tensor) -> None:
        self.kept = (credible & self.valid).to(self.amplitude.dtype)
        self._imposed, self._free = self.amplitude * self.kept, 1 - self.kept


def _allowed(x: Tensor, support: Tensor, domain: str) -> Tensor:
    """The nearest images in the support and the domain, in the memory of x."""
    if domain != "complex":
        x.imag.zero_()
    if domain == "nonnegative":
        x.real.clamp_(min=0)
    return x.mul_(support)


def _median_around(values: Tensor, valid: Tensor, reach: int) -> Tensor:
    """Of the valid values within `reach` pixels, and zero where there is none."""
    steps = range(-reach, reach + 1)
    marked = values.masked_fill(~valid, torch.inf)
    ordered = torch.stack([marked.roll((down, across), (0, 1)) for down in steps for across in steps], -1).sort().values
    middle = (ordered.isfinite().sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return ordered.gather(-1, middle)[..., 0].nan_to_num(posinf=0)
