"""The solver's step, unrolled into a network."""

from .network import UnrolledHPR
from .storage import check_version

__all__ = ["UnrolledHPR", "check_version"]
