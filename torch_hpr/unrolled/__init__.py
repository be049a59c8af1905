"""The solver's step, unrolled into a network."""

from .network import UnrolledHPR

__all__ = ["UnrolledHPR"]
