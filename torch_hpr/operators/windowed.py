"""What the operators share whose physics is that of `Windows`."""

import copy
from typing import Self

import torch
from torch import Tensor

from .._common import TensorLike, precision_of
from .fourier import FourierOperator
from .frames import frame_blocks
from .windows import ALL_FRAMES, Windows


class WindowedOperator(FourierOperator):
    """A probe on patches of the object, or a pupil on patches of its spectrum."""

    # The result of `_describe`, in the copy that a solve works with.
    _described: Windows | None = None

    def forward(self, x: TensorLike) -> Tensor:
        x = self._signal(x)
        windows = self._physics(x.dtype)
        return windows.fields(windows.shared(x), ALL_FRAMES)

    def adjoint(self, z: TensorLike) -> Tensor:
        z = self._field(z)
        windows = self._physics(z.dtype)
        return windows.signal(windows.patches.overlay(windows.adjoint_in_patches(z, ALL_FRAMES), ALL_FRAMES))

    def _describe(self, precision: torch.dtype) -> Windows:
        """The physics, from the tensors as they are now. It is never stored, since they may be learned."""
        raise NotImplementedError

    def _physics(self, data: torch.dtype = torch.float32) -> Windows:
        return self._describe(self._precision_for(precision_of(data))) if self._described is None else self._described

    def _prepared(self, precision: torch.dtype) -> Self:
        if torch.compiler.is_compiling():
            return self
        prepared = copy.copy(self)
        prepared._described = windows = self._describe(self._precision_for(precision))
        if len(frame_blocks(self)) == 1:
            windows.keep_placement()
        return prepared

    def _frames(self) -> Windows | None:
        return self._physics()

    def _windows(self) -> Windows | None:
        return self._physics()
