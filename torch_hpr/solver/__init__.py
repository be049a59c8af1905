"""The solver layer."""

from .cross_validation import cross_validate
from .module import HuberL12PR
from .solution import RecoveryWarning, Solution, Status

__all__ = ["HuberL12PR", "RecoveryWarning", "Solution", "Status", "cross_validate"]
