"""The solver layer."""

from ..verdict import RecoveryWarning, Solution, Status
from .cross_validation import cross_validate
from .module import HuberL12PR
from .pattern_prior import regularise_patterns as regularise_patterns
from .shrink_wrap import Phased as Phased
from .single_pattern import consensus as consensus
from .single_pattern import given_supports as given_supports
from .single_pattern import phase_pattern as phase_pattern
from .suitability import may_gain_from_a_frame as may_gain_from_a_frame

__all__ = ["HuberL12PR", "RecoveryWarning", "Solution", "Status", "cross_validate"]
