"""How an operator says that its patterns come from one window on many patches of an image."""

from dataclasses import dataclass

from torch import Tensor

# Fractional positions may put a patch over the edge by this share of its size, where a probe has little light.
OVERHANG = 1 / 8


@dataclass(frozen=True)
class Windows:
    """|z_j| = |T(window * patch_j(canvas))|, which lets calibration work on a few patterns at a time.

    Attributes:
        name: The operator's tensor that is the window.
        corners: (J, 2): the top left corner of each patch.
        corners_name: The operator's tensor that holds them, if they can move by fractions of a pixel.
        spectral: Whether the canvas is the centred spectrum of x, and T is ifft2. Otherwise they are x and fft2.
        transfer: If given, T is instead the filter with this transfer function.
        aperture: Where the window may be other than zero.
    """

    name: str
    corners: Tensor
    corners_name: str | None = None
    spectral: bool = False
    transfer: Tensor | None = None
    aperture: Tensor | None = None
