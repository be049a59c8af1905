"""Refining an operator together with x."""

from .calibrate import calibrate

__all__ = ["calibrate"]
