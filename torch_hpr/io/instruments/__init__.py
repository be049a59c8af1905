"""Instruments as files and flags describe them, before the size of their patterns need be known."""

from .base import Instrument
from .holograms import Holograms
from .led_array import led_array
from .masks import Masks
from .matrix import Matrix
from .microscope import Microscope
from .scan import Scan
from .single_pattern import SinglePattern

__all__ = ["Holograms", "Instrument", "Masks", "Matrix", "Microscope", "Scan", "SinglePattern", "led_array"]
