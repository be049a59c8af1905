"""The optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class OrthogonalAdam(torch.optim.Adam):
    """Adam, except that the inner convolutions take Muon's orthogonalised momentum steps (Jordan et al., 2024).

    ``torch.optim.Muon`` takes matrices only, and works in bfloat16, which most CPUs emulate slowly.
    """

    def __init__(self, network: nn.Module) -> None:
        groups: dict[str, list[Tensor]] = {"settings": [], "kernels": [], "others": []}
        for name, parameter in network.named_parameters():
            inner = parameter.ndim == 4 and "tail" not in name
            groups["settings" if name == "log_settings" else "kernels" if inner else "others"].append(parameter)
        # The settings are logarithms, with further to go than the weights.
        pace = {"settings": 4.0, "kernels": 1.0, "others": 0.5}
        super().__init__(
            [{"params": group, "kind": kind, "pace": pace[kind]} for kind, group in groups.items() if group],
            betas=(0.9, 0.99),
        )

    def set_learning_rate(self, rate: float) -> None:
        for group in self.param_groups:
            group["lr"] = rate * group["pace"]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            if group["kind"] == "kernels":
                for kernel in group["params"]:
                    self._orthogonal_step(kernel, group["lr"])
        super().step()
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


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Newton-Schulz iterations."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
