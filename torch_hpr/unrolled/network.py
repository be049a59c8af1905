"""The network as a module."""

import math
from collections.abc import Iterator
from os import PathLike
from typing import Self

import torch
from torch import Tensor, nn

from .._common import TensorLike, check_choice, check_count, full_precision
from ..core import DOMAINS, Inputs, read_inputs
from ..operators import OperatorLike, as_operator
from . import storage
from .layer import SETTINGS, State, advance
from .prior import ConvPrior
from .start import first_guess, in_units_of_the_mean, squared_norm_bound


class UnrolledHPR(nn.Module):
    """A fixed number of the solver's steps, each with learned settings. Untrained, it is already a solver.

    The settings are multiples of each layer's own estimate of the noise, so one set of weights serves
    any size, brightness, number of masks and noise level. No control flow depends on the data.

    Args:
        layers: The number of steps.
        prior: ``"scalar"`` learns ten numbers a layer. ``"conv"`` adds a small convolutional net that
            corrects each step and sets a threshold for each pixel.
        domain: ``"real"``, ``"complex"``, ``"nonnegative"``, or ``"auto"`` for that of the operator.

    Example:
        >>> from torch_hpr import CodedDiffraction, relative_error, simulate
        >>> x = simulate.phantom("cell")
        >>> op = CodedDiffraction.random(x.shape, 4)
        >>> net = UnrolledHPR.from_pretrained("image")
        >>> bool(relative_error(net(simulate.measure(x, op, "type3", 0.2), op), x, ndim=2) < 1e-2)
        True
    """

    def __init__(self, layers: int = 12, prior: str = "scalar", domain: str = "auto") -> None:
        super().__init__()
        check_count("layers", layers)
        check_choice("prior", prior, ("scalar", "conv"))
        check_choice("domain", domain, DOMAINS)
        self.layers, self.prior, self.domain = int(layers), prior, domain
        self.log_settings = nn.Parameter(torch.tensor([[math.log(value) for value in SETTINGS.values()]] * layers))
        parts = 2 if domain in ("auto", "complex") else 1
        self.conv = ConvPrior(parts, layers, len(SETTINGS)) if prior == "conv" else None

    def forward(
        self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, x0: TensorLike | None = None
    ) -> Tensor:
        """The signals. The arguments and the global phase are those of :class:`HuberL12PR`."""
        inputs = self._read(b, op, valid, x0)
        with full_precision(inputs.problem.b.device):
            for x in self._iterates(inputs):  # noqa: B007  Only the last is kept.
                pass
            return inputs.signals(x)

    def layer_outputs(
        self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, x0: TensorLike | None = None
    ) -> Tensor:
        """The signals after each layer, stacked on a new first axis."""
        inputs = self._read(b, op, valid, x0)
        with full_precision(inputs.problem.b.device):
            return torch.stack([inputs.signals(x) for x in self._iterates(inputs)])

    @classmethod
    def from_pretrained(cls, name: str | PathLike[str]) -> Self:
        """The shipped network ``"image"`` or ``"scalar"``, or one saved in a folder, on the CPU and in eval mode."""
        return storage.load(cls, name).eval()

    def save_pretrained(self, folder: str | PathLike[str]) -> None:
        """Write ``config.json`` and ``model.safetensors``."""
        storage.save(self, self._architecture(), folder)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._architecture().items())

    def _architecture(self) -> dict[str, int | str]:
        return {"layers": self.layers, "prior": self.prior, "domain": self.domain}

    def _read(self, b: TensorLike, op: OperatorLike, valid: TensorLike | None, x0: TensorLike | None) -> Inputs:
        op = as_operator(op)
        if op.device != self.log_settings.device:
            raise ValueError(
                f"The network is on {self.log_settings.device}, but the operator is on {op.device}. "
                "Move one with .to(device)."
            )
        with full_precision(op.device):
            return in_units_of_the_mean(read_inputs(b, op, valid, x0, self.domain, may_wait=False))

    def _iterates(self, inputs: Inputs) -> Iterator[Tensor]:
        problem = inputs.problem
        with torch.no_grad():
            squared_norm = squared_norm_bound(problem)
            guess = first_guess(problem, squared_norm) if inputs.x0 is None else None
        x = inputs.x0 if guess is None else guess
        assert x is not None
        state = State(x, x, problem.full(0))
        for depth, logs in enumerate(self.log_settings.to(problem.b.dtype).split(1)):
            state = advance(problem, squared_norm, state, logs, self.conv, depth)
            yield state.x
