"""The solver's step, unrolled into a network."""

from .network import UnrolledHPR
from .storage import FORMAT_VERSION, SHIPPED, check_version, serialised

__all__ = ["FORMAT_VERSION", "SHIPPED", "UnrolledHPR", "check_version", "serialised"]
