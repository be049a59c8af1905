"""Any tensors of any operator, with the gradients that autograd finds."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from .._common import fixed_noise, ratio, squared_modulus, with_precision
from ..operators import Operator
from .model import Freedom
from .naming import set_tensors, tensors_named, with_tensors

# The curvatures are found again after this many passes, each from so many random probes.
_CURVATURE_LIFE, _PROBES = 25, 8
# Added to each entry's curvature, as a share of the tensor's mean.
_FLOOR = 1e-3
# How far one step may correct the length of the next.
_SHRINK, _GROW = 0.25, 2.0


class TracedModel:
    """The `Model` of an operator about which nothing more is known. All patterns are one batch.

    A direction is the gradient over the diagonal of the curvature. Its length comes from trying it, so the units of a
    tensor do not matter.
    """

    # With all patterns in one batch there is no noise to damp.
    dampings: tuple[float, float, float] = (1.0, 1.0, 1.0)

    def __init__(
        self, op: Operator, names: Collection[str], x: Tensor, domain: str, support: Tensor | None = None
    ) -> None:
        self.tensors = {
            name: tensor.detach().to(
                tensor.dtype if tensor.is_floating_point() or tensor.is_complex() else x.real.dtype, copy=True
            )
            for name, tensor in tensors_named(op, names).items()
        }
        self.op, self.x, self.domain, self.support = with_tensors(op, self.tensors), x.clone(), domain, support
        self.freedom = Freedom.X
        self._rows = torch.arange(math.prod(op._pattern_axes), device=x.device)
        self._lengths = dict.fromkeys(names, 1.0)
        self._curvatures: list[Tensor] = []
        self._age = 0

    def batches(self, damping: float) -> list[Tensor]:
        if self._age % _CURVATURE_LIFE == 0:
            set_tensors(self.op, self.tensors)
            self._inverse_gram = self.op._preconditioner(self.domain != "complex", True)
            self._curvatures = []
        self._age += 1
        return [self._rows]

    def fields(self, rows: Tensor) -> Tensor:
        self._leaves = [tensor.detach().requires_grad_() for tensor in (self.x, *self.tensors.values())]
        with torch.enable_grad():
            self._z = self._forward(self._leaves[0], dict(zip(self.tensors, self._leaves[1:], strict=True)))
        return self._z.detach().clone()

    def step(self, force: Tensor) -> None:
        if self.freedom >= Freedom.SHARED and self.tensors and not self._curvatures:
            self._curvatures = self._probed_curvatures()
        pull, *pulls = self._pulled(force, keep=False)
        z = self._z.detach()
        direction = self._inverse_gram(pull.reshape(1, -1)).view_as(self.x)
        direction = direction if self.support is None else direction * self.support
        change = self._forward(direction, self.tensors)
        length = _length_along(change, force)
        force.sub_(change, alpha=length)
        for (name, tensor), pull, curvature in zip(self.tensors.items(), pulls, self._curvatures, strict=False):
            move = self._lengths[name] * ratio(pull, curvature)
            change = self._forward(self.x, self.tensors | {name: tensor + move}).sub_(z)
            share = _length_along(change, force)
            if share > 0:
                self._lengths[name] *= min(max(share, _SHRINK), _GROW)
            elif not change.norm() <= force.norm():
                self._lengths[name] *= _SHRINK
            share = min(share, _GROW)
            if share > 0:
                tensor.add_(move, alpha=share)
                force.sub_(change, alpha=share)
        self.x.add_(direction, alpha=length)

    def unknowns(self) -> list[Tensor]:
        return [self.x, *self.tensors.values()]

    def pull_back(self, share: float, variance: float) -> None:
        """Nothing is known of how far off the given tensors may be."""

    def constrain(self) -> None:
        if self.domain == "nonnegative":
            self.x.clamp_(min=0)

    def fix_ambiguities(self, gains: Tensor | None) -> None:
        """None is known. Steps never go along a direction that the data do not see, so it stays near the start."""

    def result(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self.x, self.tensors

    def _forward(self, x: Tensor, tensors: dict[str, Tensor]) -> Tensor:
        set_tensors(self.op, tensors)
        return with_precision(self.op(x), x.real.dtype).reshape(len(self._rows), -1)

    def _pulled(self, force: Tensor, keep: bool) -> list[Tensor]:
        pulls = torch.autograd.grad(self._z, self._leaves, force, retain_graph=keep, allow_unused=True)
        for name, pull in zip(self.tensors, pulls[1:], strict=True):
            if pull is None:
                raise ValueError(
                    f"{name!r} cannot be refined: autograd finds no path from it to the field. "
                    "Compute what depends on it in forward, with torch, and not in __init__."
                )
            if not bool(pull.isfinite().all()):
                raise ValueError(f"{name!r} cannot be refined: the gradient of the field is NaN or infinite there.")
        return list(pulls)

    def _probed_curvatures(self) -> list[Tensor]:
        """The mean of |Jᴴ noise|² is the diagonal of JᴴJ."""
        z = self._z
        totals = [torch.zeros_like(tensor.real) for tensor in self.tensors.values()]
        for seed in range(_PROBES):
            noise = fixed_noise(tuple(z.shape), z.dtype, z.device, seed)
            for total, pull in zip(totals, self._pulled(noise, keep=True)[1:], strict=True):
                total += squared_modulus(pull) / _PROBES
        return [total + _FLOOR * total.mean() for total in totals]


def _length_along(change: Tensor, force: Tensor) -> float:
    """The multiple of `change` that is nearest to `force`, and zero where a trial left the operator's range."""
    return float(ratio((change.conj() * force).real.sum(), squared_modulus(change).sum()).nan_to_num(0, 0, 0))
