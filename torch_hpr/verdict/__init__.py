"""Judges an estimate, whoever made it."""

from .assessment import assess, looks_recovered
from .counts import shot_deviation
from .error_bars import uncertainty
from .mistakes import mistake_despite
from .quality import (
    FAR,
    HOPELESS,
    LOOSEST_EXACT_TOL,
    OUTLIER_DEVIATIONS,
    exact_level,
    freedom,
    noise_deviation,
    unexplained,
)
from .report import Outcome, report, residual_unit
from .solution import RecoveryWarning, Solution, Status
from .structure import Neighbours, misfit_width

__all__ = [
    "FAR",
    "HOPELESS",
    "LOOSEST_EXACT_TOL",
    "OUTLIER_DEVIATIONS",
    "Neighbours",
    "Outcome",
    "RecoveryWarning",
    "Solution",
    "Status",
    "assess",
    "exact_level",
    "freedom",
    "looks_recovered",
    "misfit_width",
    "mistake_despite",
    "noise_deviation",
    "report",
    "residual_unit",
    "shot_deviation",
    "uncertainty",
    "unexplained",
]
