"""What a run does for those who are not watching it."""

from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException


class EpochLines(Callback):
    """A plain line after each epoch, in the place of a progress bar."""

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = "".join(f", {name} {float(value):.4g}" for name, value in trainer.callback_metrics.items())
        module.print(f"epoch {trainer.current_epoch}: step {trainer.global_step}{figures}", flush=True)


class SaveWhenTerminated(Callback):
    """Lightning answers SIGTERM between two steps, where a checkpoint is whole. Other errors may come within one."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            trainer.save_checkpoint(self._path, weights_only=False)
