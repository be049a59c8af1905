"""Calling a user's function on a batch, whether or not it was written for one."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]
Batching = Literal["native", "vmap", "loop"]


def map_batch(function: Function, batching: Batching, inputs: Tensor, ndim: int) -> Tensor:
    """Apply `function` over all the axes in front of the last `ndim`."""
    flat = inputs.reshape(-1, *inputs.shape[-ndim:])
    if batching == "loop":
        outputs = torch.stack([function(sample) for sample in flat])
    else:
        outputs = (function if batching == "native" else torch.vmap(function))(flat)
    return outputs.reshape(*inputs.shape[:-ndim], *outputs.shape[1:])


def probe(name: str, function: Function, pair: Tensor, batched: bool) -> tuple[Tensor, Batching]:
    """The function's values on two inputs, and the fastest way to call it that gives those values."""
    ndim = pair.ndim - 1
    if batched:
        return function(pair), "native"
    # A user's function can fail in any way when it is handed axes that it was not written for.
    try:
        expected = map_batch(function, "loop", pair, ndim)
    except Exception as error:
        try:
            expected = torch.cat([function(sample[None]) for sample in pair])
        except Exception:
            raise ValueError(
                f"{name} fails on a {pair.dtype} tensor of shape {tuple(pair.shape[1:])} on {pair.device}. "
                f"It must return a tensor, for this signal_shape, dtype and device. The error was: {error}"
            ) from error
        return expected, "native"
    if not bool(torch.isfinite(expected).all()):
        raise ValueError(f"{name} returns NaN or infinity for finite input.")
    for batching in ("native", "vmap"):
        try:
            found = map_batch(function, batching, pair, ndim)
        except Exception:
            continue
        if found.shape == expected.shape and close(found, expected):
            return expected, batching
    return expected, "loop"


def close(found: Tensor, expected: Tensor) -> bool:
    return bool((found - expected).abs().max() <= 1e-3 * expected.abs().max())
