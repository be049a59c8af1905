"""Refining an operator together with x."""

from .calibrate import calibrate
from .naming import with_tensors as with_tensors

__all__ = ["calibrate"]
