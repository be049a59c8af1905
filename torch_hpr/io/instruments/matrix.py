"""Any linear measurement, as a matrix."""

from dataclasses import dataclass

import numpy as np

from ...operators import DenseOperator, Operator
from ..region import Shape
from ..stored import Array
from .base import Flags, Instrument


@dataclass(frozen=True)
class Matrix(Instrument):
    matrix: Array

    @property
    def summary(self) -> str:
        return "a matrix"

    @property
    def pattern_shape(self) -> Shape:
        return self.matrix.shape[:1]

    def operator(self, pattern_shape: Shape) -> Operator:
        return DenseOperator(self.matrix)

    def operator_for(self, signal_shape: Shape) -> Operator:
        return DenseOperator(self.matrix, signal_shape if np.prod(signal_shape) == self.matrix.shape[1] else None)

    def flags(self) -> Flags:
        return {"matrix": self.matrix}
