"""What the methods share above the data term: the one step, starts, and the loop that retires finished samples."""

from .hio import hybrid_input_output
from .loop import Monitor, iterate
from .passes import BOLD, CALM, STILL, Passes, Stage, fit_in_batches, has_batches
from .regularised import Regularised, RegularisedStep, Setting, tie_of
from .slow_phase import Contrast
from .start import (
    anchors,
    at_measured_level,
    at_unit_intensity,
    facing_up,
    flat_start,
    is_like_flat,
    noise,
    normalised,
    paper_start,
    resembles_flat,
    sparse_start,
    spectral_start,
    squared_norm,
    top_eigenpair,
)
from .step import Schedule, step
from .term import DataTerm

__all__ = [
    "BOLD",
    "CALM",
    "STILL",
    "Contrast",
    "DataTerm",
    "Monitor",
    "Passes",
    "Regularised",
    "RegularisedStep",
    "Schedule",
    "Setting",
    "Stage",
    "anchors",
    "at_measured_level",
    "at_unit_intensity",
    "facing_up",
    "fit_in_batches",
    "flat_start",
    "has_batches",
    "hybrid_input_output",
    "is_like_flat",
    "iterate",
    "noise",
    "normalised",
    "paper_start",
    "resembles_flat",
    "sparse_start",
    "spectral_start",
    "squared_norm",
    "step",
    "tie_of",
    "top_eigenpair",
]
