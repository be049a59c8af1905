"""Pictures of the validation images, as training goes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torchvision.utils import make_grid

from .._common import Panel, ratio, save_panels
from ..metrics import align_phase, relative_error
from .batch import Batch

_DRAWN = 6


class ValidationPictures(Callback):
    """Draws the first validation batch and its reconstruction into `folder`, after each epoch."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        if is_drawn(trainer, index):
            self._folder.mkdir(parents=True, exist_ok=True)
            rows = _panels(module.predict_step(batch), Batch.of(batch))
            save_panels(rows, self._folder / f"epoch-{trainer.current_epoch:03}.png")


def is_drawn(trainer: Trainer, index: int) -> bool:
    return not index and not trainer.sanity_checking and trainer.state.fn == "fit" and trainer.is_global_zero


def _tensorboards(loggers: Sequence[Any]) -> list[Any]:
    """The writers of those loggers that take pictures as TensorBoard's does."""
    writers = (getattr(logger, "experiment", None) for logger in loggers)
    return [writer for writer in writers if hasattr(writer, "add_image")]


def log_pictures(module: LightningModule, batch: Batch) -> None:
    """To each logger that takes pictures: as TensorBoard's does, or as that of Weights & Biases."""
    writers, others = _tensorboards(module.loggers), [one for one in module.loggers if hasattr(one, "log_image")]
    if not writers and not others:
        return
    rows = _panels(module.predict_step(batch), batch)
    tiles = [ratio(panel.image, panel.image.new_tensor(panel.white)).clamp(0, 1) for row in rows for panel in row]
    grid = make_grid(torch.stack(tiles)[:, None].float().cpu(), len(rows[0]), pad_value=1)
    for writer in writers:
        writer.add_image("validation", grid, module.global_step)
    for logger in others:
        logger.log_image("validation", [grid], module.global_step)


def _panels(estimate: Tensor, batch: Batch) -> list[list[Panel]]:
    """Rows of the truth, if there is one, and of the estimate. Then rows of their phases, if they have any."""
    estimate, ndim = estimate[:_DRAWN], len(batch.op.signal_shape)
    rows = [(["estimate"] * len(estimate), estimate)]
    if batch.x is not None:
        truth = batch.x[:_DRAWN]
        titles = [f"error {error:.1e}" for error in relative_error(estimate, truth, ndim)]
        rows = [(["truth"] * len(truth), truth), (titles, align_phase(estimate, truth, ndim))]
    reference = rows[0][1]
    moduli = [
        [Panel(title, _plane(x).abs(), float(like.abs().max())) for title, x, like in zip(*row, reference, strict=True)]
        for row in rows
    ]
    phases = [
        [
            Panel("phase", _plane(x * like.sum().conj()).angle() + math.pi, 2 * math.pi)
            for x, like in zip(signals, reference, strict=True)
        ]
        for _, signals in rows
        if reference.is_complex()
    ]
    return moduli + phases


def _plane(x: Tensor) -> Tensor:
    """The middle slice of a volume, or a line as a band."""
    while x.ndim > 2:
        x = x[len(x) // 2]
    return x if x.ndim == 2 else x.expand(max(1, len(x) // 8), -1)
