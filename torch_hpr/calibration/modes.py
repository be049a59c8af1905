"""The incoherent modes of a probe: a mixed state. Any unitary mixture of them gives the same patterns."""

import torch
from torch import Tensor

from .._common import squared_modulus
from .waves import centre_of_light

# The power of a new mode, as a share of the probe's. A weak mode grows slowly, and a strong one spoils the fit so far.
_SEED_POWER = 0.05
# A mode with under this share of the power is rounding: a given mode was zero, or a repeat of another.
_EMPTY = 1e-8


def orthogonal(modes: Tensor) -> Tensor:
    """The mixture of (M, h, w) whose modes are orthogonal, with the most powerful first."""
    # The Gram matrix squares the condition number, and Apple's GPUs have no double precision.
    rows = modes.flatten(1).cpu().to(torch.complex128)
    mixture = torch.linalg.eigh(rows @ rows.mH).eigenvectors.flip(1)
    return (mixture.mH @ rows).to(modes.dtype).to(modes.device).view(modes.shape)


def distinct(window: Tensor) -> Tensor:
    """Without the modes that add nothing, and as (h, w) if one is left. Equal modes would stay equal under any step."""
    if window.ndim == 2:
        return window
    modes = orthogonal(window)
    powers = squared_modulus(modes).sum((1, 2))
    kept = powers > _EMPTY * powers.sum()
    return (window if bool(kept.all()) else modes[kept]).squeeze(0)


def dominant(window: Tensor) -> Tensor:
    """The most powerful mode, in phase with the first as it was given."""
    if window.ndim == 2:
        return window
    mode = orthogonal(window)[0]
    return mode * (1j * (mode.conj() * window[0]).sum().angle()).exp()


def with_modes(window: Tensor, count: int) -> Tensor:
    """(count, h, w) of the same power. New modes are the dominant one times polynomials, as Hermite-Gauss modes are."""
    modes, main = window.reshape(-1, *window.shape[-2:]), dominant(window)
    centre = centre_of_light(main)
    rows, columns = ((torch.arange(n, device=main.device) - centre[axis]) / n for axis, n in enumerate(main.shape))
    degrees = [(down, degree - down) for degree in range(1, count) for down in range(degree + 1)]
    for down, across in degrees[len(modes) - 1 : count - 1]:
        seed = main * rows[:, None] ** down * columns**across
        basis = torch.nn.functional.normalize(orthogonal(modes).flatten(1))
        seed = torch.nn.functional.normalize(seed.flatten() - (basis.conj() @ seed.flatten()) @ basis, dim=0)
        modes = torch.cat([modes, _SEED_POWER**0.5 * window.norm() * seed.view(1, *main.shape)])
    return modes * (window.norm() / modes.norm())
