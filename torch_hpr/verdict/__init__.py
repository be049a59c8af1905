"""Judges an estimate, whoever made it."""

from .assessment import assess, looks_recovered
from .error_bars import uncertainty
from .mistakes import mistake_despite
from .report import Outcome, report, residual_unit
from .solution import Priors, RecoveryWarning, Solution, Status

__all__ = [
    "Outcome",
    "Priors",
    "RecoveryWarning",
    "Solution",
    "Status",
    "assess",
    "looks_recovered",
    "mistake_despite",
    "report",
    "residual_unit",
    "uncertainty",
]
