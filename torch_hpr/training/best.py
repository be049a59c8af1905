"""Ending a run with the best weights that it has had, those of its start included."""

import math
from itertools import islice
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from .module import TrainingModule

_DECIBELS_A_NEPER = 20 / math.log(10)

Weights = dict[str, Any]


class KeepBest(Callback):
    """Scores the network before training. Afterwards it leaves the best weights in the module, and prints their gain.

    The candidates are the start, the best that a validation saw, and the last. A resumed run remembers its start.

    Attributes:
        before: The validation loss of the start.
        after: That of the weights that were kept. Both are None until they are known.
    """

    def __init__(self) -> None:
        self.before: float | None = None
        self.after: float | None = None
        self._state: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = dict(state)

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.before = self.after = None
        if trainer.fast_dev_run or not trainer.enable_validation:  # type: ignore[attr-defined]
            return
        now = _weights(module)
        # A run may go on with other data, so an old score would not do.
        self.before = _score(trainer, module, self._state.setdefault("start", now))
        module.load_state_dict(now)
        _say(trainer, f"The validation loss at the start is {self.before:.4g}.")

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or "val_loss" not in trainer.callback_metrics:
            return
        if (loss := float(trainer.callback_metrics["val_loss"])) < self._state.get("loss", math.inf):
            self._state |= {"loss": loss, "best": _weights(module), "step": trainer.global_step}

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.before is None or self.after is not None:
            return
        candidates = [_weights(module)]
        if self._state.get("step", trainer.global_step) != trainer.global_step:
            candidates.append(self._state["best"])
        self.after, kept = self.before, self._state["start"]
        for weights in candidates:
            if (loss := _score(trainer, module, weights)) < self.after:
                self.after, kept = loss, weights
        module.load_state_dict(kept)
        if kept is self._state["start"]:
            verdict = "Training did not improve on the start, which is kept. Lower the learning rate, or train longer."
        else:
            verdict = f"The validation loss fell from {self.before:.4g} to {self.after:.4g}"
            gain = f": a gain of {_DECIBELS_A_NEPER * (self.before - self.after):.2f} dB"
            verdict += f"{gain if isinstance(module.loss, str) else ''}."
        _say(trainer, verdict)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        # A finished run that is resumed never begins to train.
        self.on_train_end(trainer, module)
        self._state = {}


def _weights(module: LightningModule) -> Weights:
    state = module.state_dict()
    return {name: value.cpu().clone() if isinstance(value, Tensor) else value for name, value in state.items()}


@torch.no_grad()
def _score(trainer: Trainer, module: LightningModule, weights: Weights) -> float:
    """Every rank scores all the validation data, so that they agree. A trainer cannot validate while it fits."""
    assert isinstance(module, TrainingModule)
    module.load_state_dict(weights)
    loader: Any = trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()
    limit, modes = trainer.limit_val_batches, {part: part.training for part in module.modules()}
    # A float is a share of the batches.
    most = limit if isinstance(limit, int) else None if limit == 1 else max(1, int(limit * len(loader)))
    module.eval()
    total, count = 0.0, 0
    for items in islice(loader, most):
        batch = trainer.strategy.batch_to_device(items, module.device)
        total, count = total + float(module._figures(batch)["loss"]) * len(batch[0]), count + len(batch[0])
    for part, mode in modes.items():
        part.training = mode
    return math.inf if math.isnan(total) else total / count


def _say(trainer: Trainer, line: str) -> None:
    if trainer.is_global_zero:
        print(line, flush=True)
