"""The prior "frame" as a plain denoiser.

A whole network gives its U-Net a noisy gradient, from few pixels. White noise gives a clean one in a tenth of the time.
"""

import torch
from torch import Tensor

from .._common import squared_modulus
from ..unrolled import UnrolledHPR

# In units of a picture's rms.
_LEAST_NOISE, _MOST_NOISE = 0.006, 0.4
# The layers know the noise only roughly. This is the deviation of the logarithm of what the prior is told.
_DOUBT = 0.1
# In units of the noise's variance: errors well below this count as equal, or blank pictures would dominate.
_FLOOR = 1e-2


def denoising_loss(network: UnrolledHPR, x: Tensor) -> Tensor:
    """The mean log error on images (N, H, W) under fresh noise, which is drawn from torch's global state on the CPU."""
    rms = squared_modulus(x).mean((1, 2), keepdim=True).sqrt()
    rms = torch.where(rms > 0, rms, 1)
    share, doubt = torch.rand(rms.shape, device="cpu").to(rms), torch.randn(rms.shape, device="cpu").to(rms)
    sigma = rms * _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** share
    noisy = x + sigma * torch.randn(x.shape, dtype=x.dtype, device="cpu").to(x.device)
    estimate = network._denoised(noisy, sigma * torch.exp(_DOUBT * doubt), rms)
    return (squared_modulus((estimate - x) / sigma).mean((1, 2)) + _FLOOR).log().mean() / 2
