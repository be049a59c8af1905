"""Training with Lightning."""

from .best import KeepBest
from .chance import seeded as seeded
from .corruption import counted as counted
from .corruption import with_zingers as with_zingers
from .data import ImageDataModule
from .instruments import INSTRUMENTS as INSTRUMENTS
from .instruments import SMALLEST_CROP as SMALLEST_CROP
from .instruments import well_lit as well_lit
from .measured import MeasuredDataModule
from .module import TrainingModule
from .run import InstrumentFlags as InstrumentFlags
from .run import train as train
from .sources import specimen as specimen

# The other names are for the commands.
__all__ = ["ImageDataModule", "KeepBest", "MeasuredDataModule", "TrainingModule"]
