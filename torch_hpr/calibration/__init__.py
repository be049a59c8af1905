"""Refining an operator together with x."""

from .autofocus import find_focus
from .calibrate import calibrate

__all__ = ["calibrate", "find_focus"]
