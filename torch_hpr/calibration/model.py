"""What the loop needs from the optical side of the fit."""

from enum import IntEnum
from typing import Protocol

from torch import Tensor


class Freedom(IntEnum):
    """What the steps may change. Each level includes those before it."""

    X = 0
    SHARED = 1
    ALL = 2


class Model(Protocol):
    """x and the tensors that are refined with it. Each steps by its gradient over its own curvature.

    Attributes:
        freedom: x alone, the tensors that all patterns share too, or also those of single patterns.
        dampings: How far the steps are held back in each stage of the fit.
    """

    freedom: Freedom
    dampings: tuple[float, float, float]

    def batches(self, damping: float) -> list[Tensor]:
        """Begin a pass over all patterns, and return the groups to visit them in."""

    def fields(self, rows: Tensor) -> Tensor:
        """The fields of these patterns, one a row."""

    def step(self, force: Tensor) -> None:
        """Move so that the last fields change by about `force`."""

    def unknowns(self) -> list[Tensor]:
        """What the steps change in place."""

    def pull_back(self, share: float, variance: float) -> None:
        """Move what the data hold loosely towards its given value: by `share`, or as noise of this variance asks."""

    def constrain(self) -> None:
        """Return to the domain."""

    def fix_ambiguities(self, gains: Tensor | None) -> None:
        """Of the states that fit alike, go to the one that the conventions name. `gains` may be changed."""

    def result(self) -> tuple[Tensor, dict[str, Tensor]]:
        """x, and the refined tensors by name."""
