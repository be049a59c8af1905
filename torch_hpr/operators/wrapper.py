"""What the operators that are built around another one share."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .base import Operator
from .frames import Frames


class Wrapper(Operator):
    """It shows the attributes of the operator inside as its own, as in ``op.probe``, and refines the same tensors.

    Attributes:
        optics: The operator inside.
    """

    optics: Operator

    def __init__(self, optics: Operator, measurement_shape: Sequence[int]) -> None:
        super().__init__(optics.signal_shape, measurement_shape)
        self.optics = optics

    @property
    def dtype(self) -> torch.dtype:
        return self.optics.dtype

    @property
    def device(self) -> torch.device:
        return self.optics.device

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "optics":
                raise
            return getattr(self.optics, name)

    def _around(self, optics: Operator) -> Self:
        """A shallow copy with another operator of the same shapes inside."""
        if optics is self.optics:
            return self
        # copy.copy cannot be traced.
        wrapper = object.__new__(type(self))
        wrapper.__dict__.update(self.__dict__, _modules={**self._modules, "optics": optics})
        return wrapper

    def _checked(self) -> Operator:
        return Operator._checked(self._around(self.optics._checked()))

    def _as_given(self) -> Operator:
        return self._around(self.optics._as_given())

    @property
    def _modes(self) -> int | None:
        return self.optics._modes

    @property
    def _complex_field(self) -> bool:
        return self.optics._complex_field

    @property
    def _may_lose_frequencies(self) -> bool:  # type: ignore[override]
        return self.optics._may_lose_frequencies

    @property
    def _pattern_axes(self) -> tuple[int, ...]:
        return self.optics._pattern_axes

    @property
    def _batch_size(self) -> int | None:
        return self.optics._batch_size

    def _select(self, samples: Tensor) -> Self:
        return self._around(self.optics._select(samples))

    def _in_view(self) -> Tensor | None:
        return self.optics._in_view()

    def _prepared(self, precision: torch.dtype) -> Self:
        return self._around(self.optics._prepared(precision))

    def _precision_for(self, data: torch.dtype) -> torch.dtype:
        return self.optics._precision_for(data)

    def _refinable(self) -> dict[str, tuple[nn.Module, str]]:
        return self.optics._refinable()

    def _tensors_replaced(self) -> None:
        self.optics._tensors_replaced()

    def _refinable_besides_support(self) -> dict[str, tuple[nn.Module, str]]:
        """For a wrapper that does not give one plain far-field pattern, which the search for a support needs."""
        return {name: place for name, place in self.optics._refinable().items() if name != self.optics._support_name}


class WrappedFrames(Frames):
    """Frames that share what the frames inside share."""

    def __init__(self, inner: Frames) -> None:
        self.inner = inner

    def shared(self, x: Tensor) -> Tensor:
        return self.inner.shared(x)

    def signal(self, shared: Tensor) -> Tensor:
        return self.inner.signal(shared)
