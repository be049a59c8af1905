"""Pictures of the validation images, as training goes."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from .._common import Panel, save_panels
from ..metrics import relative_error


class ValidationPictures(Callback):
    """Draws the first validation batch and its reconstruction into `folder`, after each epoch."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        if index or trainer.sanity_checking or trainer.state.fn != "fit" or not trainer.is_global_zero:
            return
        b, op, truth = batch
        pairs = list(zip(truth[:6], module(b[:6], op), strict=True))
        rows = [
            [Panel("truth", x.abs(), float(x.abs().max())) for x, _ in pairs],
            [Panel(f"error {relative_error(y, x, 2):.1e}", y.abs(), float(x.abs().max())) for x, y in pairs],
        ]
        self._folder.mkdir(parents=True, exist_ok=True)
        save_panels(rows, self._folder / f"epoch-{trainer.current_epoch:03}.png")
