"""Small tensor helpers that every layer of the package shares."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .devices import moved_to

TensorLike = Tensor | ArrayLike


def as_tensor(value: TensorLike, name: str, device: torch.device | None = None) -> Tensor:
    """Pass a tensor through untouched; copy anything else to `device`, or to the CPU."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and its mask would be lost. Pass its .data, "
            "and mark bad measurements with valid=~array.mask."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}.")
    # torch takes no big-endian, reversed or long double arrays.
    dtype = {"g": np.dtype("d"), "G": np.dtype("D")}.get(array.dtype.char, array.dtype)
    native = np.array(array, dtype=dtype.newbyteorder("="), order="C")
    return moved_to(torch.from_numpy(native), device or torch.device("cpu"))


def at_least_single(tensor: Tensor) -> Tensor:
    """Promote integers and half precision to single precision."""
    if tensor.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return tensor
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def precision_of(dtype: torch.dtype) -> torch.dtype:
    """float32 or float64. ``dtype.to_real()`` cannot be traced."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def with_precision(tensor: Tensor, precision: torch.dtype) -> Tensor:
    """Cast to the real type `precision`, or to its complex twin if the tensor is complex."""
    twin = torch.complex128 if precision == torch.float64 else torch.complex64
    return tensor.to(twin if tensor.is_complex() else precision)


def squared_modulus(z: Tensor) -> Tensor:
    """|z|², smooth at zero and much faster than ``z.abs() ** 2``."""
    if not z.is_complex():
        return z.square()
    # Squaring the interleaved parts is vectorised, and squaring z.real is not.
    parts = torch.view_as_real(z.resolve_conj())
    squares = parts * parts
    return squares[..., 0] + squares[..., 1]


def scaled(z: Tensor, factor: Tensor) -> Tensor:
    """z times a real factor. With one factor a row, the real view spares torch its complex arithmetic."""
    if z.is_complex() and factor.shape[-1] == 1:
        return torch.view_as_complex(torch.view_as_real(z.resolve_conj()) * factor[..., None])
    return z * factor


def add_scaled_(total: Tensor, z: Tensor, factor: Tensor) -> Tensor:
    """Add z times a real factor to `total`, in place and in one pass."""
    if z.is_complex():
        torch.view_as_real(total).addcmul_(torch.view_as_real(z.resolve_conj()), factor[..., None])
        return total
    return total.addcmul_(z, factor)


def inner(u: Tensor, v: Tensor) -> Tensor:
    """Re⟨u, v⟩ along the last axis, which is kept."""
    if u.is_complex():
        u, v = (torch.view_as_real(t.resolve_conj()).flatten(-2) for t in (u, v))
    return (u * v).sum(-1, keepdim=True)


def squared_length(v: Tensor) -> Tensor:
    """``inner(v, v)`` in one pass, but summed less accurately."""
    parts = torch.view_as_real(v.resolve_conj()).flatten(-2) if v.is_complex() else v
    return torch.linalg.vector_norm(parts, dim=-1, keepdim=True).square()


def is_below(values: Tensor, limit: Tensor | float) -> Tensor:
    """1.0 where values < limit, else 0.0. On a CPU, boolean masks and ``where`` cost ten times as much."""
    return (limit - values).detach().sign_().relu_()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """numerator / denominator, and zero where the denominator is zero."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def fixed_noise(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, seed: int = 0, skip: int = 0
) -> Tensor:
    """Normal noise that is the same on every call, device and precision, and leaves the global state alone.

    It begins after the first `skip` values of the seed's sequence.
    """
    # An integer hash of the position, because a generator cannot be traced.
    places = torch.arange(0, 2 * math.prod(shape), 1 if dtype.is_complex else 2, device=device)
    bits = places.add_(2 * skip + (seed + 1) * 0x3C6EF372).bitwise_and_(0xFFFFFFFF)
    for multiplier in (0x7FEB352D, 0x46CA68B5, 0x2C1B3C6D):
        bits = bits.bitwise_xor_(bits >> 15).mul_(multiplier).bitwise_and_(0xFFFFFFFF)
    parts = torch.erfinv(((bits >> 10).float() + 0.5) / 2**21 - 1)
    return (torch.view_as_complex(parts.view(*shape, 2)) if dtype.is_complex else parts.view(shape) * 2**0.5).to(dtype)


def place_of_peak(values: Tensor, ndim: int) -> Tensor:
    """(*batch, ndim): the index of the largest value over the last axes. `torch.unravel_index` would import sympy."""
    shape, flat = values.shape[-ndim:], values.flatten(-ndim).argmax(-1)
    return torch.stack([flat // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)], -1)


@cache
def keep_heap_warm() -> None:
    """Stop glibc from handing every iteration's temporaries back to the system, to fault them in again.

    It keeps twice the largest block freed so far, up to 32 MB. This block is never touched, and costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def holds_values(tensor: Tensor) -> bool:
    """Whether Python may read the tensor: not while tracing, under ``torch.func``, or on fake and meta tensors."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return not (tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor))
