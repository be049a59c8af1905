"""What every measurement operator offers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Self

import torch
from torch import Tensor, nn

from .._common import (
    TensorLike,
    as_shape,
    as_tensor,
    at_least_single,
    fixed_noise,
    precision_of,
    ratio,
    split_batch,
    squared_modulus,
)
from .storage import convert, load_complex, save_complex


class Operator(nn.Module):
    """A linear map A from signals to the fields whose intensities |Ax|² a detector records.

    A subclass passes its shapes to this constructor and defines ``forward`` and ``adjoint``,
    both for any number of leading batch axes. It is taken to be complex64 unless it registers
    tensors of another type, or overrides ``dtype``.

    Attributes:
        signal_shape: The shape of one signal x.
        measurement_shape: The shape of one field Ax.
    """

    def __init__(self, signal_shape: int | Sequence[int], measurement_shape: int | Sequence[int]) -> None:
        super().__init__()
        self.signal_shape = as_shape("signal_shape", signal_shape)
        self.measurement_shape = as_shape("measurement_shape", measurement_shape)
        self.register_state_dict_post_hook(save_complex)
        self.register_load_state_dict_pre_hook(load_complex)

    def forward(self, x: TensorLike) -> Tensor:
        """Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, z: TensorLike) -> Tensor:
        """Aᴴz, with Aᴴ the conjugate transpose."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(z).")

    def intensity(self, x: TensorLike) -> Tensor:
        """|Ax|²."""
        return squared_modulus(self(x))

    @property
    def dtype(self) -> torch.dtype:
        """The type of the signals that the operator is made for: a real type means a real operator."""
        return self._widest_dtype()

    @property
    def device(self) -> torch.device:
        return next((t.device for t in self._tensors()), torch.device("cpu"))

    def extra_repr(self) -> str:
        return f"{self.signal_shape} -> {self.measurement_shape}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(partial(convert, fn), recurse)

    # What follows is for the solver. Subclasses that know better override it.

    # Whether AᴴA is diagonal, which spares estimating its norm.
    _orthogonal_columns = False

    @property
    def _complex_field(self) -> bool:
        """Whether a real signal gives a complex field."""
        return self.dtype.is_complex

    @property
    def _batch_size(self) -> int | None:
        """The number of samples, if each has an operator of its own."""
        return None

    def _select(self, samples: Tensor) -> Self:
        """The operator of these samples."""
        return self

    def _precision_for(self, data: torch.dtype) -> torch.dtype:
        """The real type to compute in, given the type of the data."""
        return precision_of(self.dtype)

    def _column_power(self) -> Tensor:
        """The mean of |A_ij|² over the rows i, as (samples or 1, p).

        Here it is exact where AᴴA is diagonal. Otherwise it is estimated: for each column if they differ widely.
        """
        rows = math.prod(self.measurement_shape)
        probes = fixed_noise((2, *self.signal_shape), self.dtype, self.device).sgn()
        fields = self(probes)
        gains = (self.adjoint(fields) * probes.conj()).real.flatten(1) / rows
        diagonal = (gains[0] - gains[1]).abs().max() <= 1e-3 * gains.max()

        noises = (fixed_noise(self.measurement_shape, fields.dtype, self.device, seed) for seed in range(8))
        echo = torch.stack([squared_modulus(self.adjoint(noise)).flatten() for noise in noises]).mean(0)
        echo = ratio(echo, echo.mean())
        uneven = echo.clamp(min=1e-12).log().std(correction=0) > 1
        estimate = torch.where(uneven | (echo == 0), echo, 1) * gains.mean()
        # Rounding leaves a trace where a column is zero.
        return torch.where(diagonal, gains[:1] * (gains[:1] > 1e-6 * gains.max()), estimate)

    def _lit_rows(self) -> Tensor | None:
        """Whether each row is non-zero, as (samples or 1, n), or None if all are known to be."""
        probes = fixed_noise((2, *self.signal_shape), self.dtype, self.device)
        return (self(probes) != 0).flatten(1).any(0, keepdim=True)

    def _weighted_diagonal(self, weights: Tensor) -> Tensor | None:
        """The diagonal of Aᴴ diag(w) A for each row w of `weights`, or None where it costs too much."""
        size = math.prod(self.signal_shape)
        if size * weights.shape[-1] > 2**22 or size > 2**11:
            return None
        basis = torch.eye(size, dtype=self.dtype, device=self.device).reshape(size, *self.signal_shape)
        return weights @ self.intensity(basis).flatten(1).to(weights.dtype).T

    def _tensors(self) -> "chain[Tensor]":
        return chain(self.parameters(), self.buffers())

    def _widest_dtype(self) -> torch.dtype:
        dtypes = [t.dtype for t in self._tensors() if t.is_floating_point() or t.is_complex()]
        if not dtypes:
            return torch.complex64
        widest = torch.float32
        for dtype in dtypes:
            widest = torch.promote_types(widest, dtype)
        return widest

    def _signal(self, x: TensorLike) -> Tensor:
        x = at_least_single(x if isinstance(x, Tensor) else as_tensor(x, "x", self.device))
        split_batch("x", x, self.signal_shape, f"{type(self).__name__} takes")
        return x

    def _field(self, z: TensorLike) -> Tensor:
        z = at_least_single(z if isinstance(z, Tensor) else as_tensor(z, "z", self.device))
        split_batch("z", z, self.measurement_shape, f"{type(self).__name__} gives")
        return z
