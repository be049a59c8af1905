"""Settings that are a number, a tensor or a learned parameter."""

import torch
from torch import Tensor, nn


def register_setting(module: nn.Module, name: str, value: str | float | Tensor) -> None:
    """Store a setting so that a tensor is saved and moved with the module, and a parameter is learned."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def describe_setting(value: str | float | Tensor) -> str:
    return f"tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)


def setting_like(value: float | Tensor, reference: Tensor) -> Tensor:
    """The setting as a real tensor with the precision and device of `reference`."""
    precision = reference.real.dtype
    if isinstance(value, Tensor):
        return value.to(device=reference.device, dtype=precision)
    return torch.full((), value, dtype=precision, device=reference.device)
