"""Test signals, phantom images and noisy measurements of them."""

from .noise import measure
from .phantoms import phantom, smooth_phase
from .signals import gaussian_operator, sparse_signal

__all__ = ["gaussian_operator", "measure", "phantom", "smooth_phase", "sparse_signal"]
