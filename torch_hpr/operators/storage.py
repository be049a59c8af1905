"""Complex tensors in a module: torch's casts skip them or make them real, and safetensors lacks complex128."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._common import at_least_single, has_float64, with_precision


def convert(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Apply a module's cast or move to the real and imaginary parts alike. They never go below single precision."""
    if tensor.dtype in (torch.float64, torch.complex128):
        # What it does to an empty tensor shows where it moves them.
        destination = fn(tensor.new_empty(0, dtype=torch.float32)).device
        tensor = tensor if has_float64(destination) else with_precision(tensor, torch.float32)
    if not tensor.is_complex():
        return fn(tensor)
    parts = torch.view_as_real(tensor.resolve_conj())
    converted = fn(parts)
    if converted.dtype in (torch.float16, torch.bfloat16):
        return with_precision(tensor, torch.float32).to(converted.device)
    return torch.view_as_complex(converted.real.contiguous())


def save_complex(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Store complex128 as pairs of float64 on a last axis, and everything contiguously."""
    for name, tensor in _named_tensors(module, prefix):
        if name in state and state[name].dtype == tensor.dtype:
            plain = state[name].resolve_conj().resolve_neg().contiguous()
            state[name] = torch.view_as_real(plain) if plain.dtype == torch.complex128 else plain


def load_complex(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, tensor in _named_tensors(module, prefix):
        if name not in state:
            continue
        if state[name].shape == (*tensor.shape, 2) and not state[name].is_complex():
            state[name] = torch.view_as_complex(at_least_single(state[name]).contiguous())
        if state[name].is_complex() and not tensor.is_complex():
            raise ValueError(
                f"The saved {name} is complex, but the operator's is real. Build it from a complex tensor."
            )


def tensors_of(module: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    """Where each parameter, buffer and tensor attribute lives, by its dotted name. Integers and flags are left out."""
    found = {}
    for path, owner in module.named_modules():
        for name, value in {**vars(owner), **owner._parameters, **owner._buffers}.items():
            if isinstance(value, Tensor) and value.numel() and (value.is_floating_point() or value.is_complex()):
                found[f"{path}.{name}" if path else name] = owner, name
    return found


def _named_tensors(module: nn.Module, prefix: str) -> list[tuple[str, Tensor]]:
    return [(prefix + name, tensor) for name, tensor in chain(module.named_parameters(), module.named_buffers())]
