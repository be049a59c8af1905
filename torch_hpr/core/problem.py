"""A batch of problems in the form that the algorithms work on."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._common import Rows, with_precision
from ..operators import InverseGram, Operator
from ..ops import Subsample
from .flat import FlatLight

# Measurements for each real unknown. A bound on x does the work of some, and a real field has a free sign for each.
_ADMITS_NONNEGATIVE, _ADMITS_DENSE, _AMPLE, _AMPLE_FOR_A_REAL_FIELD = 0.9, 1.3, 1.9, 2.9
# The error of a product with A, in units of the precision, and the least that is ever assumed.
_ROUNDINGS, _FINEST = 8, 1e-11
# In units of the precision, the most that rounding leaves of a long sum that should be zero.
ROUNDING = 100
# As a share of the most light that any entry gets.
_WELL_LIT = 0.1


class Preconditioner:
    """(AᴴA)⁻¹ for a whole batch. It is found at its first use, because sparse problems have none."""

    def __init__(self, op: Operator, readable: bool) -> None:
        self._op, self._readable = op, readable
        self._inverse: InverseGram | None = None

    def of(self, ids: Tensor, real: bool) -> InverseGram:
        if self._inverse is None:
            with torch.no_grad():
                self._inverse = self._op._preconditioner(real, self._readable)
        return self._inverse.take(ids) if self._op._batch_size else self._inverse


@dataclass(frozen=True)
class Problem(Rows):
    """Signals are (B, p), measurements (B, n), and every figure of a sample is (B, 1).

    Attributes:
        b: The intensities in units of `unit`, and zero where they are not valid.
        unit: A robust estimate of the mean intensity. Signals are in units of its root.
        valid: 1.0 or 0.0 for each measurement, or None if all are valid.
        count: The number of valid measurements.
        power: The mean of |A_ij|² in each column, kept away from zero. One column if all are alike.
        seen: Whether any measurement depends on each entry.
        entries: How many entries the measurements reach: all but the unseen pixels or frequencies.
        flat_light: What `flat` gives, if the inputs were read `where_lit`.
        ids: Each sample's place in the caller's batch.
    """

    op: Operator
    domain: str
    complex_field: bool
    b: Tensor
    unit: Tensor
    valid: Tensor | None
    count: Tensor
    power: Tensor
    seen: Tensor
    entries: Tensor
    flat_light: FlatLight | None
    subsample: Subsample
    ids: Tensor
    preconditioner: Preconditioner

    @property
    def inverse_gram(self) -> InverseGram:
        """Multiplies signals by about (AᴴA)⁻¹ on this domain."""
        return self.preconditioner.of(self.ids, self.domain != "complex")

    @property
    def flat(self) -> FlatLight:
        assert self.flat_light is not None
        return self.flat_light

    @property
    def size(self) -> int:
        return math.prod(self.op.signal_shape)

    @property
    def dtype(self) -> torch.dtype:
        """The type of the signals."""
        twin = torch.complex128 if self.b.dtype == torch.float64 else torch.complex64
        return twin if self.domain == "complex" else self.b.dtype

    @property
    def unknowns_per_entry(self) -> int:
        return 2 if self.domain == "complex" else 1

    @property
    def oversampling(self) -> Tensor:
        """Measurements for each real unknown of a signal that is not sparse."""
        return self.count / (self.entries * self.unknowns_per_entry)

    @property
    def admits_dense(self) -> Tensor:
        """Whether a signal that is not sparse could fail to fit the data."""
        return self.oversampling >= (_ADMITS_NONNEGATIVE if self.domain == "nonnegative" else _ADMITS_DENSE)

    @property
    def is_ample(self) -> Tensor:
        """Whether the data pin down a noisy dense signal."""
        return self.oversampling >= (_AMPLE if self.complex_field else _AMPLE_FOR_A_REAL_FIELD)

    @property
    def is_well_lit(self) -> Tensor:
        """For each entry. The dim rim of a scan is not."""
        power = self.power * self.seen
        return power > _WELL_LIT * power.amax(-1, keepdim=True)

    @property
    def is_dark(self) -> Tensor:
        return self.b.amax(-1, keepdim=True) <= 0

    @property
    def measured_darkness(self) -> Tensor:
        """Whether there are valid readings and all are zero, so that zero is a true recovery."""
        return (self.b == 0).all(-1, keepdim=True) & (self.mean(torch.ones_like(self.b)) > 0)

    @property
    def eps(self) -> float:
        return torch.finfo(self.b.dtype).eps

    @property
    def resolution(self) -> float:
        """The smallest residual that can be told from the error of the computation."""
        return max(_ROUNDINGS * self.eps, _FINEST)

    def forward(self, x: Tensor) -> Tensor:
        return with_precision(self.op(x.unflatten(1, self.op.signal_shape)).flatten(1), self.b.dtype)

    def adjoint(self, z: Tensor) -> Tensor:
        """The adjoint of `forward` on this domain, which is real if the domain is."""
        x = self.op.adjoint(z.unflatten(1, self.op.measurement_shape)).flatten(1)
        return (x if self.domain == "complex" else x.real).to(self.dtype).contiguous()

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(min=0) if self.domain == "nonnegative" else x

    def masked(self, values: Tensor) -> Tensor:
        return values if self.valid is None else values * self.valid

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the valid measurements."""
        return self.masked(values).sum(-1, keepdim=True) / self.count

    def unknowns(self, x: Tensor) -> Tensor:
        """The number of real values that were fitted to get x."""
        return self.unknowns_per_entry * self.entries.minimum((x != 0).sum(-1, keepdim=True))

    def full(self, value: float) -> Tensor:
        return self.b.new_full((len(self.b), 1), value)

    def take(self, rows: Tensor) -> Self:
        return super().take(rows).but(op=self.op._select(rows))
