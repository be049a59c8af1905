"""The Lightning module."""

import math
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from .._common import check_nonnegative
from ..metrics import relative_error
from ..unrolled import UnrolledHPR, check_version
from .data import Batch
from .instruments import well_lit
from .optimiser import OrthogonalAdam, Schedule
from .taming import tamed

# Errors well below this count as equal, so that clean data do not take all the attention.
_ERROR_FLOOR = 5e-5


class TrainingModule(LightningModule):
    """Trains the UnrolledHPR in its attribute `network` to lower log(relative error).

    Args:
        start_from: "image", "field", "scalar" or a saved folder, to fine-tune. Default: "image", unless layers, prior
            or domain is given, which starts an untrained network.
        layers: As for UnrolledHPR. Default: 12.
        prior: "scalar" or "conv". Default: "conv".
        domain: As for UnrolledHPR. Default: "nonnegative".
        learning_rate: Its peak. It falls to zero over the last 60% of the run.
    """

    def __init__(
        self,
        start_from: str | None = None,
        layers: int | None = None,
        prior: str | None = None,
        domain: str | None = None,
        learning_rate: float = 5e-4,
    ) -> None:
        super().__init__()
        check_nonnegative("learning_rate", learning_rate)
        self._origin = start_from
        if (layers, prior, domain) == (None, None, None):
            self.network = UnrolledHPR.from_pretrained(start_from or "image").train()
        elif start_from is None:
            self.network = UnrolledHPR(12 if layers is None else layers, prior or "conv", domain or "nonnegative")
        else:
            raise ValueError("start_from fixes layers, prior and domain. Give either it or them.")
        self.learning_rate = learning_rate
        # The architecture and not its origin, so that a checkpoint opens without the folder that it started from.
        self.save_hyperparameters({**self.network._architecture(), "learning_rate": learning_rate})

    def forward(self, *arguments: Any) -> Tensor:
        return self.network(*arguments)

    def training_step(self, batch: Batch) -> Tensor:
        loss = torch.log(_errors(tamed(self.network, *batch[:2]), batch) + _ERROR_FLOOR).mean()
        self._stop_unless_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch[0]))
        # Lightning's finder stops at a multiple of the lowest loss, which must therefore be positive.
        return loss - math.log(_ERROR_FLOOR)

    def validation_step(self, batch: Batch) -> None:
        self._log_errors("val", batch)

    def test_step(self, batch: Batch) -> None:
        self._log_errors("test", batch)

    def predict_step(self, batch: tuple[Any, ...]) -> Tensor:
        """The signals for a batch that starts with (b, op)."""
        return self.network(*batch[:2])

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = OrthogonalAdam(self.network)
        schedule = Schedule(optimizer, self._progress)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # In half precision, overflows are how the scaler finds its scale, and it skips those steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
            self._stop_unless_finite("gradient", torch.nn.utils.get_total_norm(gradients))

    def on_train_start(self) -> None:
        if isinstance(schedule := self.lr_schedulers(), Schedule):
            schedule.catch_up()

    def on_fit_start(self) -> None:
        # Thresholds make many tiny numbers, and a CPU crawls on denormals.
        torch.set_flush_denormal(True)

    def teardown(self, stage: str) -> None:
        torch.set_flush_denormal(False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_hpr_format_version"] = self.network._layer_version
        # Weights of the first version bring their number of layers with them.
        checkpoint["hyper_parameters"] = {**checkpoint["hyper_parameters"], **self.network._architecture()}
        checkpoint["start_from"] = self._origin

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("torch_hpr_format_version"), "The checkpoint")

    def _progress(self) -> tuple[float, int, float]:
        total = self.trainer.estimated_stepping_batches if self._trainer else math.inf
        return self.learning_rate, self.global_step, total

    def _log_errors(self, stage: str, batch: Batch) -> None:
        errors = _errors(self.predict_step(batch), batch)
        figures = {f"{stage}_loss": torch.log(errors + _ERROR_FLOOR).mean(), f"{stage}_error": errors.mean()}
        self.log_dict(figures, prog_bar=True, batch_size=len(errors), sync_dist=True)

    def _stop_unless_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite():
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, and that step was not taken. "
                "Lower the learning rate and run again: training resumes from the last checkpoint, if there is one."
            )


def _errors(estimate: Tensor, batch: Batch) -> Tensor:
    _, op, x = batch
    lit = well_lit(op)
    # An object that is black wherever there is light would have no relative error.
    lit = lit | ~(x * lit).flatten(1).any(1).reshape(-1, *[1] * lit.ndim)
    return relative_error(estimate * lit, x * lit, len(op.signal_shape))
