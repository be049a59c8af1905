"""The Lightning module."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from .._common import check_nonnegative
from ..metrics import relative_error
from ..unrolled import UnrolledHPR, check_version
from .data import Batch
from .optimiser import OrthogonalAdam

CHECKPOINT_VERSION = 1
# Errors well below this count as equal, so that clean data do not take all the attention.
_ERROR_FLOOR = 7e-4
_WARM_UP_STEPS = 100
_DECAY_SHARE = 0.6


class TrainingModule(LightningModule):
    """Trains the UnrolledHPR in its attribute `network` to lower log(relative error).

    Args:
        start_from: "image", "scalar" or a saved folder, to fine-tune. Default: "image", unless layers, prior or
            domain is given, which starts an untrained network.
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
        loss = torch.log(self._errors(batch) + _ERROR_FLOOR).mean()
        self._stop_unless_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Batch) -> None:
        errors = self._errors(batch)
        figures = {"val_loss": torch.log(errors + _ERROR_FLOOR).mean(), "val_error": errors.mean()}
        self.log_dict(figures, prog_bar=True, batch_size=len(errors), sync_dist=True)

    def predict_step(self, batch: tuple[Any, ...]) -> Tensor:
        """The signals for a batch that starts with (b, op)."""
        return self.network(*batch[:2])

    def configure_optimizers(self) -> OrthogonalAdam:
        return OrthogonalAdam(self.network)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        self._stop_unless_finite("gradient", torch.nn.utils.get_total_norm(gradients))
        # A function of the step alone, so that a resumed run may be given more epochs.
        step, total = self.global_step + 1, self.trainer.estimated_stepping_batches
        warm_up = min(_WARM_UP_STEPS, total / 10) if total > 0 else _WARM_UP_STEPS
        remaining = 1 - (step - 1) / total if total > 0 else 1
        optimizer.set_learning_rate(self.learning_rate * max(0, min(1, step / warm_up, remaining / _DECAY_SHARE)))

    def on_fit_start(self) -> None:
        # Thresholds make many tiny numbers, and a CPU crawls on denormals.
        torch.set_flush_denormal(True)

    def teardown(self, stage: str) -> None:
        torch.set_flush_denormal(False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_hpr_format_version"] = CHECKPOINT_VERSION
        checkpoint["start_from"] = self._origin

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("torch_hpr_format_version"), CHECKPOINT_VERSION, "The checkpoint")

    def _errors(self, batch: Batch) -> Tensor:
        b, op, x = batch
        return relative_error(self.network(b, op), x, len(op.signal_shape))

    def _stop_unless_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite():
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, and that step was not taken. "
                "Lower the learning rate and run again: training resumes from the last checkpoint, if there is one."
            )
