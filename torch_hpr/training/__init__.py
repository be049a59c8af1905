"""Training with Lightning."""

from .data import ImageDataModule
from .module import TrainingModule

__all__ = ["ImageDataModule", "TrainingModule"]
