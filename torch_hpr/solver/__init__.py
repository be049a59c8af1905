"""The solver layer."""

from ..verdict import RecoveryWarning, Solution, Status
from .cross_validation import cross_validate
from .module import HuberL12PR
from .suitability import may_gain_from_a_frame as may_gain_from_a_frame

__all__ = ["HuberL12PR", "RecoveryWarning", "Solution", "Status", "cross_validate"]
