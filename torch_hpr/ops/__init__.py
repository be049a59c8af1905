"""The elementwise operations of the method."""

from .huber import HuberLoss, huber_loss
from .threshold import HalfThreshold, half_threshold

__all__ = ["HalfThreshold", "HuberLoss", "half_threshold", "huber_loss"]
