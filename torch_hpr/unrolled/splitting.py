"""deepinv's splitting losses hide readings by a change of the physics."""

import sys
from typing import Any

from .._common import TensorLike, as_tensor


def unmasked(op: Any, valid: TensorLike | None) -> tuple[Any, TensorLike | None]:
    """A physics that ends in an `Inpainting` of the readings, as the physics before that and the readings it leaves."""
    deepinv = sys.modules.get("deepinv")
    if deepinv is None or len(parts := getattr(op, "physics_list", [])) != 2:
        return op, valid
    if not isinstance(parts[1], deepinv.physics.Inpainting):
        return op, valid
    kept = parts[1].mask != 0
    return parts[0], kept if valid is None else kept & as_tensor(valid, "valid", kept.device)
