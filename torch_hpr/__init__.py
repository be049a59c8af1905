"""Phase retrieval that survives bad data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines, io, priors, simulate
    from .calibration import calibrate
    from .core import DataTerm
    from .metrics import align_phase, relative_error
    from .operators import (
        Binned,
        CodedDiffraction,
        DenseOperator,
        FarField,
        FourierPtychography,
        FunctionOperator,
        Incoherent,
        Operator,
        Propagation,
        Ptychography,
    )
    from .ops import HalfThreshold, HuberLoss, half_threshold, huber_loss
    from .solver import HuberL12PR, cross_validate
    from .unrolled import UnrolledHPR
    from .verdict import RecoveryWarning, Solution, Status, uncertainty

__version__ = "0.1.0"

__all__ = [
    "Binned",
    "CodedDiffraction",
    "DataTerm",
    "DenseOperator",
    "FarField",
    "FourierPtychography",
    "FunctionOperator",
    "HalfThreshold",
    "HuberL12PR",
    "HuberLoss",
    "Incoherent",
    "Operator",
    "Propagation",
    "Ptychography",
    "RecoveryWarning",
    "Solution",
    "Status",
    "UnrolledHPR",
    "align_phase",
    "baselines",
    "calibrate",
    "cross_validate",
    "half_threshold",
    "huber_loss",
    "io",
    "priors",
    "relative_error",
    "simulate",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without torch."""
    if name in ("baselines", "io", "priors", "simulate"):
        return import_module(f".{name}", __name__)
    if name in __all__:
        for home in (".metrics", ".ops", ".operators", ".core", ".verdict", ".solver", ".calibration", ".unrolled"):
            if (found := getattr(import_module(home, __name__), name, None)) is not None:
                globals()[name] = found
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
