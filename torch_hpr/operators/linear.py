"""What can be found out about a function that should be linear: whether it is, and what its adjoint is."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .._common import fixed_noise
from .batching import Function, close

# Any number that is neither real nor positive, so that a modulus or a conjugate shows.
_FACTOR = -1.7 + 0.6j
# A signal this much stronger than noise shows a saturation.
_STRONG = 2.0**10
# The two sides of ⟨Ax, z⟩ = ⟨x, Aᴴz⟩ may differ by this share, which covers rounding in long sums.
_AGREEMENT = 1e-3


def is_linear(forward: Function, first: Tensor, second: Tensor) -> bool:
    """Tried on two random inputs."""
    factor, field = _FACTOR if first.is_complex() else _FACTOR.real, forward(first)
    return close(forward(_STRONG * first), _STRONG * field) and close(
        forward(factor * first + second), factor * field + forward(second)
    )


def adjoint_fault(forward: Function, adjoint: Function, x: Tensor) -> str | None:
    """How ⟨Ax, z⟩ = ⟨x, Aᴴz⟩ fails, if it does: with z along Ax to catch a wrong scale, and with z at random."""
    field = forward(x)
    noise = fixed_noise(tuple(field.shape), field.dtype, field.device, seed=1) * field.abs().mean()
    products = []
    for z in (field, noise):
        back = adjoint(z.clone())
        if back.shape != x.shape:
            return f"adjoint returns shape {tuple(back.shape[1:])}, not {tuple(x.shape[1:])}"
        sides = (field.conj() * z).sum(), (x.conj() * back).sum()
        products.append(sides if x.is_complex() else [side.real for side in sides])
    (left, right), (random_left, random_right) = products
    # The random product is smaller than the aligned one by the root of the number of measurements.
    errors = torch.stack([(left - right).abs(), (random_left - random_right).abs() * field.numel() ** 0.5])
    if bool((errors <= _AGREEMENT * left.abs()).all()):
        return None
    return f"adjoint is not the adjoint of forward: <x, adjoint(Ax)> is {(right / left).item():.4g} times <Ax, Ax>"


def derived_adjoint(forward: Function, z: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The vector-Jacobian product of a linear map is its adjoint. `shape` and `dtype` are those of its input."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        field, pull_back = torch.func.vjp(forward, z.new_zeros(shape, dtype=dtype))[:2]
        return pull_back(z.to(field.dtype))[0]
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        origin = torch.zeros(shape, dtype=dtype, device=z.device, requires_grad=True)
        with _OrdinaryTensors():
            field = forward(origin)
        z = z.clone() if z.is_inference() else z
        return torch.autograd.grad(field, origin, z.to(field.dtype), create_graph=differentiable)[0]


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the tensors made under ``inference_mode``, which autograd refuses to record."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda t: t.clone() if t.is_inference() else t, (args, kwargs or {}))
        return func(*args, **kwargs)
