"""The data module: crops of images, and fresh measurements of them at every step."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._common import check_choice, check_count, check_memory, check_nonnegative
from ..operators import CodedDiffraction, Operator
from ..simulate import smooth_phase
from .corruption import DEFAULT_NOISE, LEVELS, corrupt, weighted_choice
from .sources import Source, random_crop, split_source

Batch = tuple[Tensor, Operator, Tensor]


class ImageDataModule(LightningDataModule):
    """Batches (b, op, x) of simulated measurements. Each is a function of the seed and of its own number alone.

    Args:
        sources: Folders of pictures, "phantoms" (our generators), "photographs" (scikit-image's) or torchvision
            data sets. A folder's train/ and val/ are used if it has both; else a tenth is held out. Default: phantoms.
        weights: How often each source is drawn. Default: equally.
        crop: The side of the crops. A network trained on crops works at any size.
        batch_size: Crops in a step, on each device.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_steps: Batches in a validation. They are the same every time.
        num_masks: The numbers of random masks to draw from. Repeat one to favour it.
        operator: Your own fixed operator, in place of random masks. Crops take its signal shape.
        noise: How often each noise model of simulate.measure is drawn. Default: all, with most weight on shot noise.
        faults: The share of crops that also get spikes, dead pixels or hot pixels.
        phase: The share of crops that are multiplied by a smooth phase. For networks in the complex domain.
        seed: For everything random.
        num_workers: Processes that prepare batches.
    """

    def __init__(
        self,
        sources: list[str | Path | Dataset[Any]] | None = None,
        weights: list[float] | None = None,
        crop: int = 48,
        batch_size: int = 4,
        steps_per_epoch: int = 200,
        validation_steps: int = 24,
        num_masks: tuple[int, ...] = (1, 1, 1, 2, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 7),
        operator: Operator | None = None,
        noise: dict[str, float] | None = None,
        faults: float = 0.2,
        phase: float = 0.0,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.sources = ["phantoms"] if sources is None else sources if isinstance(sources, list) else [sources]
        weights = [1.0] * len(self.sources) if weights is None else weights
        noise = DEFAULT_NOISE if noise is None else noise
        if len(weights) != len(self.sources):
            raise ValueError(f"There are {len(self.sources)} sources, but {len(weights)} weights.")
        for name, shares in (("weights", weights), ("noise", noise.values())):
            if min(shares, default=-1) < 0 or not sum(shares) > 0:
                raise ValueError(f"{name} must hold no negative share, and at least one positive.")
        for model in noise:
            check_choice("noise", model, LEVELS)
        counts = {"crop": crop, "batch_size": batch_size, "num_masks": min(num_masks, default=0)}
        for name, count in (
            counts | {"steps_per_epoch": steps_per_epoch, "validation_steps": validation_steps}
        ).items():
            check_count(name, count)
        check_nonnegative("seed", seed)
        if not (0 <= faults <= 1 and 0 <= phase <= 1):
            raise ValueError(f"faults and phase are shares from 0 to 1, but they are {faults} and {phase}.")
        if operator is None:
            check_memory(100 * batch_size * max(num_masks) * crop**2, f"A batch of {batch_size} crops of {crop} pixels")
        if operator is not None and len(operator.signal_shape) != 2:
            raise ValueError(f"The operator must take images (H, W), but it takes {operator.signal_shape}.")

        self._recipe = _Recipe(weights, crop, batch_size, num_masks, operator, noise, faults, phase, seed)
        self._steps = {"training": steps_per_epoch, "validation": validation_steps}
        self._num_workers = num_workers
        self._splits: dict[str, tuple[Source, ...]] = {}

    def setup(self, stage: str) -> None:
        if not self._splits:
            pairs = [split_source(source) for source in self.sources]
            self._splits = dict(zip(self._steps, zip(*pairs, strict=True), strict=True))

    def train_dataloader(self) -> DataLoader[Batch]:
        ranks, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        batches = self._batches("training", self._steps["training"] * ranks)
        sampler = _NeverRepeating(batches, ranks, rank, shuffle=False)
        if self.trainer:
            sampler.set_epoch(self.trainer.current_epoch)
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=self._num_workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = self._batches("validation", self._steps["validation"])
        return DataLoader(batches, batch_size=None, num_workers=self._num_workers)

    def state_dict(self) -> dict[str, Any]:
        """What makes two runs the same one."""
        names = [
            str(Path(source)) if isinstance(source, str | Path) else type(source).__name__ for source in self.sources
        ]
        recipe = {name: value for name, value in vars(self._recipe).items() if name not in ("operator", "num_masks")}
        return {"sources": names, "num_masks": list(self._recipe.num_masks), **recipe}

    def _batches(self, split: str, length: int) -> "_Batches":
        self.setup("fit")
        return _Batches(self._recipe, self._splits[split], list(self._steps).index(split), length)


@dataclass(frozen=True)
class _Recipe:
    weights: list[float]
    crop: int
    batch_size: int
    num_masks: tuple[int, ...]
    operator: Operator | None
    noise: dict[str, float]
    faults: float
    phase: float
    seed: int


@dataclass(frozen=True)
class _Batches(Dataset[Batch]):
    recipe: _Recipe
    sources: tuple[Source, ...]
    stream: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        recipe = self.recipe
        # torchvision's transforms take no generator, so the global one is borrowed.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.no_grad():
            seed = np.random.SeedSequence([recipe.seed, self.stream, index]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            op = self._operator()
            x = torch.stack([self._image(op.signal_shape) for _ in range(recipe.batch_size)])
            return torch.stack([corrupt(image, op, recipe.noise, recipe.faults) for image in x]), op, x

    def _operator(self) -> Operator:
        recipe = self.recipe
        if recipe.operator is not None:
            # Lightning moves a batch's operator to the device in place.
            return copy.deepcopy(recipe.operator).cpu()
        count = recipe.num_masks[weighted_choice([1.0] * len(recipe.num_masks))]
        return CodedDiffraction.random((recipe.crop, recipe.crop), count)

    def _image(self, shape: tuple[int, ...]) -> Tensor:
        image = random_crop(self.sources[weighted_choice(self.recipe.weights)], shape)
        if not self.recipe.phase:
            return image
        return torch.polar(image, smooth_phase(shape) * (torch.rand(()) < self.recipe.phase))


class _NeverRepeating(DistributedSampler[int]):
    """Numbers the batches on through the epochs and across the ranks, so a resumed run sees what it would have."""

    def __iter__(self) -> Iterator[int]:
        return (self.epoch * self.total_size + index for index in super().__iter__())
