"""The data module: crops of images, and fresh measurements of them at every step."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._common import check_choice, check_count, check_memory, check_nonnegative, ratio
from ..operators import FarField, Operator
from ..simulate import smooth_phase
from .batch import endless_loader, fingerprint, for_a_batch, is_learned
from .chance import by_share, choice, happens, log_uniform, seeded, uniform
from .corruption import DEFAULT_NOISE, LEVELS, corrupt, with_a_defect
from .far_field import searched
from .instruments import INSTRUMENTS, SMALLEST_CROP, as_modelled
from .sources import Source, random_crop, source_for_tests, specimen, split_source

# (b, op, x). One far-field pattern also has `valid` and a start.
Batch = tuple[Any, ...]


class ImageDataModule(LightningDataModule):
    """Batches (b, op, x) of simulated measurements. Each is a function of the seed and of its own number alone.

    Args:
        sources: Folders of pictures, "phantoms", "points" and "thick_cells" (our generators), "photographs"
            (scikit-image's), torchvision data sets, or data sets of complex objects (H, W), which keep their phase.
            A folder's train/ and val/ are used if it has both; else a tenth is held out.
            Trainer.test reads its test/, or else what is held out. Default: phantoms.
        weights: How often each source is drawn. Default: equally.
        crop: The side of the crops. A network trained on crops works at any size.
        batch_size: Crops in a step, on each device.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_steps: Batches in a validation. They are the same every time.
        num_masks: The numbers of random masks to draw from. Repeat one to favour it.
        operator: Your own, in place of random masks. Crops take its signal shape. Its parameters are trained too.
        noise: How often each noise model of simulate.measure is drawn, "clipped": shot noise clipped at zero, and
            "photons": 4 to 4,000 counts a pixel. Default: all but those two, with most weight on shot noise.
        faults: The share of crops that also get spikes, dead pixels or hot pixels.
        phase: The share of crops that are multiplied by a smooth phase. For networks in the complex domain.
        seed: For everything random.
        num_workers: Processes that prepare batches.
        instruments: How often each kind is drawn, with a random geometry: masks, uneven_masks, holograms,
            cropped_holograms, scans, fourier_ptychography and far_field. Default: masks.
        specimens: The share of objects that take their modulus from one picture and their phase from another.
            For networks in the complex domain.
        zingers: The share of crops in which up to 5% of the readings are replaced by any value up to the highest.
        shrink_to: Larger pictures are shrunk at random, down to a shorter side of this many pixels.
        defects: The share of crops whose detector has adjacent rows, columns or a block that are dead or hot.
        one_material: The share of the specimens whose modulus and phase follow the same picture.

    Raises:
        ValueError: If a share or a size is out of range. In ``setup``, if a picture cannot be read.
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
        instruments: dict[str, float] | None = None,
        specimens: float | None = None,
        zingers: float | None = None,
        shrink_to: int | None = None,
        defects: float | None = None,
        one_material: float | None = None,
    ) -> None:
        super().__init__()
        self.sources = ["phantoms"] if sources is None else sources if isinstance(sources, list) else [sources]
        weights = [1.0] * len(self.sources) if weights is None else weights
        noise = DEFAULT_NOISE if noise is None else noise
        kinds = {"masks": 1.0} if instruments is None else instruments
        if len(weights) != len(self.sources):
            raise ValueError(f"There are {len(self.sources)} sources, but {len(weights)} weights.")
        for name, shares in (("weights", weights), ("noise", noise.values()), ("instruments", kinds.values())):
            if min(shares, default=-1) < 0 or not sum(shares) > 0:
                raise ValueError(f"{name} must hold no negative share, and at least one positive.")
        for model in noise:
            check_choice("noise", model, LEVELS)
        for kind in kinds:
            check_choice("instruments", kind, INSTRUMENTS)
        if instruments is not None and operator is not None:
            raise ValueError("Give either an operator or instruments of random geometry, not both.")
        if crop < SMALLEST_CROP and not kinds.keys() <= {"masks", "uneven_masks"}:
            raise ValueError(f"These instruments need a crop of at least {SMALLEST_CROP} pixels, not {crop}.")
        counts = {
            "shrink_to": 1 if shrink_to is None else shrink_to,
            "crop": crop,
            "batch_size": batch_size,
            "num_masks": min(num_masks, default=0),
        }
        for name, count in (
            counts | {"steps_per_epoch": steps_per_epoch, "validation_steps": validation_steps}
        ).items():
            check_count(name, count)
        check_nonnegative("seed", seed)
        chances = {"faults": faults, "phase": phase, "specimens": specimens, "zingers": zingers}
        for name, share in (chances | {"defects": defects, "one_material": one_material}).items():
            if not 0 <= (share or 0) <= 1:
                raise ValueError(f"{name} is a share from 0 to 1, but it is {share}.")
        if operator is None:
            check_memory(100 * batch_size * max(num_masks) * crop**2, f"A batch of {batch_size} crops of {crop} pixels")
        if operator is not None and len(operator.signal_shape) != 2:
            raise ValueError(f"The operator must take images (H, W), but it takes {operator.signal_shape}.")
        if operator is not None and operator._batch_size:
            raise ValueError("The operator has a set-up for each sample. Pass one for all, or use MeasuredDataModule.")

        self._recipe = _Recipe(
            weights,
            crop,
            batch_size,
            num_masks,
            operator,
            noise,
            faults,
            phase,
            seed,
            instruments,
            specimens,
            zingers,
            shrink_to,
            defects,
            one_material,
        )
        self._steps = {"training": steps_per_epoch, "validation": validation_steps}
        self._num_workers = num_workers
        self._splits: dict[str, tuple[Source, ...]] = {}

    def setup(self, stage: str) -> None:
        if not self._splits:
            pairs = [split_source(source) for source in self.sources]
            self._splits = dict(zip(self._steps, zip(*pairs, strict=True), strict=True))

    @property
    def operator(self) -> Operator | None:
        return self._recipe.operator

    def train_dataloader(self) -> DataLoader[Batch]:
        return endless_loader(partial(self._batches, "training"), self._steps["training"], self.trainer, self._workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = self._batches("validation", self._steps["validation"])
        return DataLoader(batches, batch_size=None, num_workers=self._workers)

    def test_dataloader(self) -> DataLoader[Batch]:
        self.setup("test")
        held_out = zip(self.sources, self._splits["validation"], strict=True)
        sources = tuple(source_for_tests(source) or validation for source, validation in held_out)
        batches = _Batches(self._recipe, sources, len(self._steps), self._steps["validation"])
        return DataLoader(batches, batch_size=None, num_workers=self._workers)

    def state_dict(self) -> dict[str, Any]:
        """What makes two runs the same one."""
        names = [
            str(Path(source)) if isinstance(source, str | Path) else type(source).__name__ for source in self.sources
        ]
        recipe = {name: getattr(self._recipe, name) for name in _Recipe.__dataclass_fields__}
        operator = None if self._recipe.operator is None else fingerprint(self._recipe.operator)
        return recipe | {"sources": names, "num_masks": list(self._recipe.num_masks), "operator": operator}

    @property
    def _workers(self) -> int:
        """A worker's copy of the operator would not learn."""
        return 0 if is_learned(self.operator) else self._num_workers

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
    # Data modules that were saved without these find them here.
    instruments: dict[str, float] | None = None
    specimens: float | None = None
    zingers: float | None = None
    shrink_to: int | None = None
    defects: float | None = None
    one_material: float | None = None


@dataclass(frozen=True)
class _Batches(Dataset[Batch]):
    recipe: _Recipe
    sources: tuple[Source, ...]
    stream: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        recipe, records = self.recipe, torch.is_grad_enabled()
        with seeded(recipe.seed, self.stream, index):
            op = self._operator()
            x = torch.stack([self._image(op.signal_shape) for _ in range(recipe.batch_size)]).to(op.device)
            if recipe.operator is None and isinstance(op, FarField):
                return tuple(searched(x, op))
            # The readings of learned optics have a gradient.
            with torch.set_grad_enabled(records and is_learned(op)):
                b = torch.stack([self._readings(image, op) for image in x])
            return (b, op, x) if recipe.operator is not None else (b, *as_modelled(op, x))

    def _readings(self, x: Tensor, op: Operator) -> Tensor:
        b = corrupt(x, op, self.recipe.noise, self.recipe.faults, self.recipe.zingers or 0)
        return with_a_defect(b) if happens(self.recipe.defects or 0) else b

    def _operator(self) -> Operator:
        recipe = self.recipe
        if recipe.operator is not None:
            return for_a_batch(recipe.operator)
        return INSTRUMENTS[by_share(recipe.instruments) if recipe.instruments else "masks"](
            recipe.crop, recipe.num_masks
        )

    def _image(self, shape: tuple[int, ...]) -> Tensor:
        image = self._crop(shape)
        if image.is_complex():
            return image
        if happens(self.recipe.specimens or 0):
            if happens(self.recipe.one_material or 0):
                return _of_one_material(image)
            return _specimen(image, self._crop(shape).abs())
        if not self.recipe.phase:
            return image
        return torch.polar(image, smooth_phase(shape) * (torch.rand(()) < self.recipe.phase))

    def _crop(self, shape: tuple[int, ...]) -> Tensor:
        return random_crop(choice(self.sources, self.recipe.weights), shape, self.recipe.shrink_to)


def _of_one_material(thickness: Tensor) -> Tensor:
    """Clear where the picture is darkest. Elsewhere it delays the light, and may absorb some."""
    thickness = ratio(thickness - thickness.min(), thickness.max() - thickness.min())
    return torch.polar(1 - choice([0, uniform(0, 0.3), uniform(0.1, 0.6)]) * thickness, _radians() * thickness)


def _radians() -> float:
    return choice([-1, 1, 1]) * log_uniform(0.4, 5)


def _specimen(absorbing: Tensor, delaying: Tensor) -> Tensor:
    """From clear to opaque in places, and from a weak phase of either sign to one of more than a turn."""
    contrast = choice([uniform(0, 0.3), uniform(0.3, 0.8), uniform(0.3, 0.8), 1.0])
    return specimen(absorbing, delaying, contrast, _radians())
