"""Readings that add up several intensities: of mutually incoherent fields, or of the parts of a large pixel."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from .._common import TensorLike, check_count
from .base import Operator
from .convert import OperatorLike, as_operator
from .frames import FrameIndex, Frames
from .gram import InverseGram
from .wrapper import WrappedFrames, Wrapper


class _SumOfIntensities(Wrapper):
    """The field of the operator inside, with the values that one reading sums moved to the axis of modes.

    That only reorders the rows of A, so AᴴA stays as it is.
    """

    def __init__(self, op: Operator, measurement_shape: Sequence[int]) -> None:
        if (background := op._detection()[2]) is not None and bool(background.any()):
            name = type(self).__name__
            raise ValueError(
                f"op comes from calibrate and has a background, which belongs to the detector and not inside {name}. "
                f"Wrap op.optics, and calibrate the {name} operator."
            )
        super().__init__(op._as_given(), measurement_shape)
        self._inner_shape = op.measurement_shape

    def forward(self, x: TensorLike) -> Tensor:
        return self._to_modes(self.optics(x))

    def adjoint(self, z: TensorLike) -> Tensor:
        return self.optics.adjoint(self._from_modes(self._field(z)))

    def _split(self, values: Tensor) -> Tensor:
        """From (..., *inner measurement) to (..., terms of a reading, *measurement), for any number of frames."""
        raise NotImplementedError

    def _joined(self, terms: Tensor) -> Tensor:
        """The inverse of :meth:`_split`."""
        raise NotImplementedError

    def _to_modes(self, z: Tensor) -> Tensor:
        """Modes that the operator inside has already vary slowest."""
        terms, axis = self._split(z), -len(self.measurement_shape) - 1
        return (terms if self.optics._modes is None else terms.flatten(axis - 1, axis)).contiguous()

    def _from_modes(self, z: Tensor) -> Tensor:
        modes, axis = self.optics._modes, -len(self.measurement_shape) - 1
        return self._joined(z if modes is None else z.unflatten(axis, (modes, self._terms)))

    @property
    def _terms(self) -> int:
        """How many readings of the operator inside add up to one."""
        return math.prod(self._inner_shape) // math.prod(self.measurement_shape)

    @property
    def _modes(self) -> int:
        return (self.optics._modes or 1) * self._terms

    @property
    def _orthogonal_columns(self) -> bool:  # type: ignore[override]
        return self.optics._orthogonal_columns

    def _inverse_gram(self, real: bool, readable: bool) -> InverseGram:
        return self.optics._preconditioner(real, readable)

    def _column_power(self) -> Tensor:
        return self.optics._column_power() * self._terms

    def _lit_rows(self) -> Tensor | None:
        lit = self.optics._lit_rows()
        return None if lit is None else self._split(lit.unflatten(1, self._inner_shape)).any(1).flatten(1)

    def _weighted_diagonal(self, weights: Tensor) -> Tensor | None:
        terms = weights.reshape(-1, 1, *self.measurement_shape).expand(-1, self._terms, *self.measurement_shape)
        return self.optics._weighted_diagonal(self._joined(terms).flatten(1))

    def _refinable(self) -> dict[str, tuple[nn.Module, str]]:
        return self._refinable_besides_support()


class Incoherent(_SumOfIntensities):
    """b = Σ_m |(Ax)_m|², over the first axis m of the measurement of `op`: modes, source points or wavelengths.

    The field keeps that axis, so ``op(x)`` has the shape ``op.field_shape``. To weigh the terms, scale their fields.

    Args:
        op: A, with a measurement of two axes or more.

    Raises:
        ValueError: If the measurement of `op` has only one axis.

    Example:
        >>> from torch_hpr import CodedDiffraction
        >>> op = Incoherent(CodedDiffraction.random((8, 6), 3))
        >>> op.field_shape, op.measurement_shape
        ((3, 8, 6), (8, 6))
    """

    def __init__(self, op: OperatorLike) -> None:
        op = as_operator(op)
        if len(op.measurement_shape) < 2:
            raise ValueError(
                f"Incoherent sums over the first axis of a measurement, but op gives {op.measurement_shape}, which "
                "has no other. Have it give (modes, ...)."
            )
        super().__init__(op, op.measurement_shape[1:])

    def _split(self, values: Tensor) -> Tensor:
        return values

    def _joined(self, terms: Tensor) -> Tensor:
        return terms

    @property
    def _pattern_axes(self) -> tuple[int, ...]:
        return self.optics._pattern_axes[1:]


class Binned(_SumOfIntensities):
    """A detector whose pixel sums `factor` × `factor` intensities of `op`, over the last two axes.

    The field has those factor² sub-pixels as modes, row by row. Pixel (i, j) sums the block that starts at
    (i·factor, j·factor) of the pattern as `op` gives it. So in the far field the zero frequency is the first sub-pixel
    of pixel (0, 0). That is ``ifftshift`` of a binned centred pattern, if the binned sizes are even.

    Args:
        op: The operator on the fine grid. `factor` must divide the last two sizes of its measurement.
        factor: Sub-pixels along each side of a pixel.

    Raises:
        ValueError: If `factor` does not divide the sides of a frame.

    Example:
        >>> from torch_hpr import CodedDiffraction
        >>> op = Binned(CodedDiffraction.random((8, 6), 24), 2)
        >>> op.field_shape, op.measurement_shape
        ((4, 24, 4, 3), (24, 4, 3))
    """

    def __init__(self, op: OperatorLike, factor: int) -> None:
        op = as_operator(op)
        check_count("factor", factor)
        shape, factor = op.measurement_shape, int(factor)
        if len(shape) < 2 or shape[-2] % factor or shape[-1] % factor:
            raise ValueError(
                f"op gives {shape}, but Binned needs two last axes whose sizes are multiples of the factor, {factor}. "
                "Build op on a grid that is `factor` times as fine as the detector's."
            )
        super().__init__(op, (*shape[:-2], shape[-2] // factor, shape[-1] // factor))
        self.factor = factor

    def _split(self, values: Tensor) -> Tensor:
        rows, columns = self.measurement_shape[-2:]
        blocks = values.unflatten(-1, (columns, self.factor)).unflatten(-3, (rows, self.factor))
        axis = -len(self.measurement_shape) - 1
        return blocks.movedim((-3, -1), (axis - 1, axis)).flatten(axis - 1, axis)

    def _joined(self, terms: Tensor) -> Tensor:
        axis = -len(self.measurement_shape) - 1
        blocks = terms.unflatten(axis, (self.factor, self.factor)).movedim((axis - 1, axis), (-3, -1))
        return blocks.flatten(-2).flatten(-3, -2)

    @property
    def _pattern_axes(self) -> tuple[int, ...]:
        return self.measurement_shape[:-2]

    def _frames(self) -> Frames | None:
        # With two axes, the frames inside are rows, which binning mixes.
        frames = self.optics._frames() if self._pattern_axes else None
        return None if frames is None else _BinnedFrames(frames, self)

    def _neighbouring_frames(self, most: int) -> Tensor | None:
        return self.optics._neighbouring_frames(most) if self._pattern_axes else None

    def _rearranged(self, matrix: Tensor, frames: Tensor | None = None) -> "Binned | None":
        optics = self.optics._rearranged(matrix, frames)
        return None if optics is None else Binned(optics, self.factor)


class _BinnedFrames(WrappedFrames):
    def __init__(self, inner: Frames, op: Binned) -> None:
        super().__init__(inner)
        self._op = op

    def fields(self, shared: Tensor, frames: FrameIndex) -> Tensor:
        return self._op._to_modes(self.inner.fields(shared, frames))

    def add_adjoint_(self, total: Tensor, z: Tensor, frames: FrameIndex) -> None:
        self.inner.add_adjoint_(total, self._op._from_modes(z), frames)
