"""Judges an estimate, whoever made it."""

from .assessment import assess, looks_recovered
from .quality import HOPELESS, LOOSEST_EXACT_TOL, OUTLIER_DEVIATIONS, exact_level, freedom, noise_deviation, unexplained
from .report import Outcome, report, residual_unit
from .solution import RecoveryWarning, Solution, Status
from .spread import HALF_WEIGHT, Spread, is_peaked

__all__ = [
    "HALF_WEIGHT",
    "HOPELESS",
    "LOOSEST_EXACT_TOL",
    "OUTLIER_DEVIATIONS",
    "Outcome",
    "RecoveryWarning",
    "Solution",
    "Spread",
    "Status",
    "assess",
    "exact_level",
    "freedom",
    "is_peaked",
    "looks_recovered",
    "noise_deviation",
    "report",
    "residual_unit",
    "unexplained",
]
