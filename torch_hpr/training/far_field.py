"""One far-field pattern, from which a network refines what a search has found."""

import warnings

import torch
from torch import Tensor

from ..baselines import hio
from ..metrics import relative_error
from ..operators import FarField
from ..simulate import measure
from ..verdict import RecoveryWarning
from .batch import Batch
from .chance import log_uniform

# Of shot noise. Beyond the upper one, hybrid input-output finds nothing to refine.
_LEVELS = (2.0, 12.0)
# A short search, whose results are as rough as those of a long one on a larger picture.
_STARTS, _STEPS = 4, 150


def searched(x: Tensor, op: FarField) -> Batch:
    """Clipped readings of the objects within the support, and the result of hybrid input-output as the start."""
    x = x * op.support
    b = torch.stack([measure(one, op, "shot", log_uniform(*_LEVELS), clip=True) for one in x])
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        found = hio(b, op, domain="complex" if x.is_complex() else "nonnegative", starts=_STARTS, max_iter=_STEPS)
    # No pattern tells an object from its twin, so the truth chooses. The support is the first quadrant.
    twin = found.flip(1, 2).conj().roll([side // 2 for side in op.signal_shape], (1, 2))
    is_twin = relative_error(twin, x, ndim=2) < relative_error(found, x, ndim=2)
    return Batch(b, op, x, None, torch.where(is_twin[:, None, None], twin, found))
