"""Training with Lightning."""

from .data import ImageDataModule
from .module import TrainingModule
from .run import train as train

__all__ = ["ImageDataModule", "TrainingModule"]
