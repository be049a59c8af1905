"""The caller's arguments, and the way into the units of the fit and back."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._common import TensorLike, as_tensor
from ..data import Inputs, read_inputs
from ..operators import Detected, Operator
from .naming import with_tensors
from .readings import Readings


@dataclass(frozen=True)
class Data:
    """
    Attributes:
        op: As it was given, with the gains and the background of an earlier calibration if it has any.
        optics: The operator without those.
    """

    b: Tensor
    op: Operator
    optics: Operator
    valid: Tensor | None
    inputs: Inputs

    @classmethod
    def of(cls, b: TensorLike, op: Operator, valid: TensorLike | None, domain: str) -> Self:
        b, optics = as_tensor(b, "b", op.device), op._detection()[0]
        valid = None if valid is None else as_tensor(valid, "valid").to(b.device)
        inputs = read_inputs(b, optics, valid, None, domain)
        if math.prod(inputs.batch_shape) != 1:
            raise ValueError(
                f"b has shape {tuple(b.shape)}, which is a batch, but calibrate takes the patterns of one object: "
                f"{op.measurement_shape}. Calibrate on one, and solve the others with the operator that it returns."
            )
        if not inputs.problem.b.max() > 0:
            hint = " Is the mask inverted?" * (valid is not None)
            raise ValueError(
                "No reading of b is both valid and positive, so there is nothing to calibrate with." + hint
            )
        return cls(b.to(inputs.problem.b.dtype), op, optics, valid, inputs)

    @property
    def unit(self) -> Tensor:
        """Of the intensities in the fit."""
        return self.inputs.problem.unit.reshape(())

    @property
    def domain(self) -> str:
        return self.inputs.problem.domain

    def readings(self) -> Readings:
        problem, (_, gains, background) = self.inputs.problem, self.op._detection()
        b = problem.b.reshape(math.prod(self.optics._pattern_axes), -1)
        return Readings(
            amplitude=b.clamp(min=0).sqrt_(),
            valid=None if problem.valid is None else problem.valid.to(b.dtype).reshape(b.shape),
            gains=torch.ones_like(b[:, :1]) if gains is None else gains.to(b).reshape(-1, 1),
            background=torch.zeros_like(b[:1]) if background is None else background.to(b).reshape(1, -1) / self.unit,
        )

    def fitted(self, x: Tensor, tensors: Mapping[str, Tensor], readings: Readings) -> tuple[Operator, Tensor]:
        """The operator and x in the caller's units. Gains that were refined have a mean of 1."""
        if not all(bool(values.isfinite().all()) for values in (x, readings.gains, *tensors.values())):
            raise FloatingPointError(
                "The fit left the range where the operator is finite. Refine fewer tensors, or start nearer to them."
            )
        op, axes = with_tensors(self.optics, tensors), self.optics._pattern_axes
        mean = readings.gains.mean() if readings.fits_gains else torch.ones_like(self.unit)
        if readings.fits_gains or self.op is not self.optics or readings.background.any():
            background = (readings.background * self.unit).reshape(op.measurement_shape[len(axes) :])
            op = Detected(op, (readings.gains / mean).reshape(axes), background)
        return op, self.inputs.signals((x * mean.sqrt()).reshape(1, -1))

    def are_too_few_for(self, x: Tensor, tensors: Iterable[Tensor]) -> bool:
        """Whether x and the refined tensors have values enough to fit any readings."""
        problem = self.inputs.problem
        in_x = problem.unknowns(x.reshape(1, -1)) * problem.inverse_gram.band(problem.dtype)
        in_set_up = sum(tensor.count_nonzero() * (1 + tensor.is_complex()) for tensor in tensors)
        return bool(in_x + in_set_up >= problem.count)

    def history(self, losses: list[float]) -> Tensor:
        """From the mean square of the residual in each pass. That of the first stands for the start too."""
        return (self.unit.new_tensor([losses[0], *losses]) * self.unit / 2).expand(*self.inputs.batch_shape, -1)
