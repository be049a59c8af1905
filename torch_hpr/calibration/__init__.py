"""Refining an operator together with x."""

from .autofocus import find_foci
from .calibrate import calibrate

__all__ = ["calibrate", "find_foci"]
