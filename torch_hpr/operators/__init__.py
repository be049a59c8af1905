"""Linear measurement operators."""

from .base import Operator
from .coded import CodedDiffraction
from .convert import OperatorLike, as_operator
from .dense import DenseOperator
from .function import FunctionOperator
from .ptychography import Ptychography

__all__ = [
    "CodedDiffraction",
    "DenseOperator",
    "FunctionOperator",
    "Operator",
    "OperatorLike",
    "Ptychography",
    "as_operator",
]
