"""The optimiser, and the course of its learning rate."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler

from ..unrolled import UnrolledHPR

_WARM_UP_STEPS = 100
_DECAY_SHARE = 0.6
# Factors on the rate. The settings are logarithms, with further to go than the weights. "own" is the caller's module.
_PACES = {"settings": 4.0, "kernels": 1.0, "others": 0.5, "own": 2.0, "optics": 4.0}


class OrthogonalAdam(torch.optim.Adam):
    """Adam, except that our U-Net's inner convolutions take Muon's orthogonalised momentum steps (Jordan et al., 2024).

    ``torch.optim.Muon`` takes matrices only, and works in bfloat16, which most CPUs emulate slowly.
    """

    def __init__(self, network: nn.Module, operator: nn.Module | None = None) -> None:
        groups: dict[str, list[Tensor]] = {kind: [] for kind in _PACES}
        optics = (
            [] if operator is None else [parameter for parameter in operator.parameters() if parameter.requires_grad]
        )
        kinds = _kinds(network) | dict.fromkeys(optics, "optics")
        for parameter in network.parameters():
            if kinds.get(parameter) != "optics":
                groups[kinds.get(parameter, "own")].append(parameter)
        paced = [{"params": group, "kind": kind, "pace": _PACES[kind]} for kind, group in groups.items() if group]
        # An operator's tensors are in any unit, so each moves in proportion to its size.
        paced += [{"params": [one], "kind": "optics", "pace": _PACES["optics"] * (_rms(one) or 1.0)} for one in optics]
        if not paced:
            raise ValueError("Neither the network nor the operator has a parameter to train.")
        super().__init__(paced, betas=(0.9, 0.99))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        # Schedulers and Lightning's finder set one rate for all groups, so the paces apply here.
        rates = [group["lr"] for group in self.param_groups]
        try:
            for group in self.param_groups:
                group["lr"] = group["lr"] * group["pace"]
                for kernel in group["params"] if group["kind"] == "kernels" else []:
                    self._orthogonal_step(kernel, group["lr"])
            super().step()
        finally:
            for group, rate in zip(self.param_groups, rates, strict=True):
                group["lr"] = rate
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, kernel: Tensor, rate: float) -> None:
        if kernel.grad is None:
            return
        # Adam's own keys, which it expects of every state that it loads.
        state = self.state[kernel]
        state.setdefault("step", torch.zeros((), device="cpu"))
        momentum = state.setdefault("exp_avg", torch.zeros_like(kernel)).lerp_(kernel.grad, 0.05)
        direction = _orthogonalised(kernel.grad.lerp(momentum, 0.95).flatten(1))
        kernel.mul_(1 - 0.05 * rate).sub_(
            direction.reshape(kernel.shape), alpha=0.2 * rate * max(direction.shape) ** 0.5
        )
        # Without a gradient, Adam passes it by.
        kernel.grad = None


class Schedule(LRScheduler):
    """Warms up, holds, and falls to zero at the run's last step.

    It keeps no count of its own, and asks `progress` for the peak rate, the steps taken and the steps in all.
    So a resumed run may be given more epochs or another rate.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, progress: Callable[[], tuple[float, int, float]]) -> None:
        self._progress = progress
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        peak, taken, total = self._progress()
        total = total if total > 0 else math.inf
        share = min(1, (taken + 1) / min(_WARM_UP_STEPS, total / 10), (1 - taken / total) / _DECAY_SHARE)
        return [peak * max(0, share)] * len(self.optimizer.param_groups)

    def catch_up(self) -> None:
        """Replace the rate that came from a checkpoint."""
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().state_dict().items() if name != "_progress"}


def _kinds(network: nn.Module) -> dict[Tensor, str]:
    """Of the parameters that are ours."""
    kinds: dict[Tensor, str] = {}
    for part in network.modules():
        if isinstance(part, UnrolledHPR):
            kinds[part.log_settings] = "settings"
            for name, parameter in () if part.conv is None else part.conv.named_parameters():
                kinds[parameter] = "kernels" if parameter.ndim == 4 and "tail" not in name else "others"
    return kinds


def _rms(tensor: Tensor) -> float:
    return float(tensor.detach().abs().double().square().mean().sqrt())


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Newton-Schulz iterations."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
