"""What the solver, the network and the baselines share: the checked problem, its objective, starts and the loop."""

from .inputs import DOMAINS, Inputs, read_inputs
from .loop import Monitor, iterate
from .objective import Objective, amplitude_residual, amplitudes, modulus, target_of
from .problem import ROUNDING, Problem
from .start import (
    anchors,
    at_measured_level,
    at_unit_intensity,
    facing_up,
    flat_start,
    noise,
    normalised,
    paper_start,
    resembles_flat,
    sparse_start,
    spectral_start,
    squared_norm,
    top_eigenpair,
)

__all__ = [
    "DOMAINS",
    "ROUNDING",
    "Inputs",
    "Monitor",
    "Objective",
    "Problem",
    "amplitude_residual",
    "amplitudes",
    "anchors",
    "at_measured_level",
    "at_unit_intensity",
    "facing_up",
    "flat_start",
    "iterate",
    "modulus",
    "noise",
    "normalised",
    "paper_start",
    "read_inputs",
    "resembles_flat",
    "sparse_start",
    "spectral_start",
    "squared_norm",
    "target_of",
    "top_eigenpair",
]
