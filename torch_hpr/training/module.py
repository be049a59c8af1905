"""The Lightning module."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from .._common import check_choice, check_nonnegative
from ..operators import Operator
from ..unrolled import FORMAT_VERSION, UnrolledHPR, check_version
from .batch import Batch, is_learned
from .chance import seeded
from .checkpoints import keep_checkpoints_whole
from .denoising import denoising_loss
from .losses import ERROR_FLOOR, errors, held_out, misfits, own_loss
from .optimiser import OrthogonalAdam, Schedule
from .pictures import is_drawn, log_pictures
from .taming import tamed

# What the names of a learned operator's tensors begin with, in a state dict.
_OPERATOR = "operator."


class TrainingModule(LightningModule):
    """Trains the network in its attribute `network`, and the parameters of the data module's operator.

    Args:
        start_from: "image", "field", "scalar" or a saved folder, to fine-tune. Default: "image", unless layers, prior
            or domain is given, which starts an untrained network.
        layers: As for UnrolledHPR. Default: 12.
        prior: "scalar", "frame" or "conv". Default: "conv".
        domain: As for UnrolledHPR. Default: "nonnegative".
        learning_rate: Its peak. It falls to zero over the last 60% of the run.
        network: Any module that is called as network(b, op, valid), in the place of the first four arguments.
        loss: "supervised" is log(relative error). "split" needs no truth: it hides some readings from the network, and
            is the log of their robust misfit. "auto" is the first where there is a truth. A function is called as
            loss(estimate, x), and also gets those of b, op and valid that it names.
        denoising: For the prior "frame" and data with a truth: the weight of a second loss, that of its U-Net as a
            plain denoiser of x. It steadies long runs.

    Raises:
        ValueError: If the arguments contradict one another.
        FloatingPointError: During training, if a loss or a gradient is not finite. That step is not taken.
    """

    # The operator whose parameters are trained, and its state dict as a checkpoint had it.
    operator: Operator | None
    operator_state: dict[str, Tensor]

    def __init__(
        self,
        start_from: str | None = None,
        layers: int | None = None,
        prior: str | None = None,
        domain: str | None = None,
        learning_rate: float = 5e-4,
        network: nn.Module | None = None,
        loss: str | Callable[..., Tensor] = "auto",
        denoising: float = 0.0,
    ) -> None:
        super().__init__()
        check_nonnegative("learning_rate", learning_rate)
        if not callable(loss):
            check_choice("loss", loss, ("auto", "supervised", "split"))
        self._origin, self.learning_rate, self.loss = start_from, learning_rate, loss
        self.operator, self.operator_state, self.denoising = None, {}, denoising
        self.network: Any = _network(start_from, layers, prior, domain, network)
        check_nonnegative("denoising", denoising)
        if denoising and getattr(self.network, "prior", None) != "frame":
            raise ValueError("denoising trains the U-Net of the prior 'frame', which this network lacks.")
        # The architecture and not its origin, so that a checkpoint opens without the folder that it started from.
        settings = {"learning_rate": learning_rate} | ({"loss": loss} if isinstance(loss, str) else {})
        self.save_hyperparameters(self._arguments() | settings)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **settings: Any) -> Self:
        """No checkpoint holds code, so pass a `network` or a `loss` of your own again."""
        if settings.get("network") is not None:
            settings = dict.fromkeys(("layers", "prior", "domain")) | settings
        # Lightning would import and call whatever the file names under this key.
        return super().load_from_checkpoint(checkpoint_path, *arguments, **settings, _instantiator=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # For modules that were saved whole before there were these.
        defaults: dict[str, Any] = {"loss": "auto", "operator": None, "operator_state": {}, "denoising": 0.0}
        super().__setstate__({name: value for name, value in defaults.items() if name not in state["_modules"]} | state)

    def forward(self, *arguments: Any) -> Tensor:
        return self.network(*arguments)

    def setup(self, stage: str) -> None:
        keep_checkpoints_whole(self.trainer)
        if is_learned(op := getattr(getattr(self.trainer, "datamodule", None), "operator", None)):
            self.operator = op

    def training_step(self, batch: Sequence[Any], batch_idx: int = 0) -> Tensor:
        batch = Batch.of(batch)
        if not batch_idx:
            self._warn_of_mistakes(batch)
        hidden = None
        if self._splits(batch):
            hidden = held_out(batch.b.shape, self.global_step, batch_idx, self.global_rank)
        loss = self._scores(batch, hidden)["loss"]
        self._stop_unless_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch.b))
        if self.denoising:
            loss = loss + self.denoising * self._denoising_loss(batch, batch_idx)
        # Lightning's finder stops at a multiple of the lowest loss, which must therefore be positive.
        return loss if callable(self.loss) else loss - math.log(ERROR_FLOOR)

    def validation_step(self, batch: Sequence[Any]) -> None:
        self._log_figures("val", batch)

    def on_validation_batch_end(self, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if is_drawn(self.trainer, batch_idx):
            log_pictures(self, Batch.of(batch))

    def test_step(self, batch: Sequence[Any]) -> None:
        self._log_figures("test", batch)

    def predict_step(self, batch: Sequence[Any]) -> Tensor:
        """The signals for a batch that starts with (b, op)."""
        b, op, _, valid, x0 = Batch.of(batch)
        return self._estimate(b, op, valid, x0)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = OrthogonalAdam(self.network, self.operator)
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
        is_plain = self._arguments() and self.operator is None
        checkpoint["torch_hpr_format_version"] = self.network._layer_version if is_plain else FORMAT_VERSION
        # Weights of the first version bring their number of layers with them.
        checkpoint["hyper_parameters"] = {**checkpoint["hyper_parameters"], **self._arguments()}
        checkpoint |= self._identity() | {"start_from": self._origin}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("torch_hpr_format_version"), "The checkpoint")
        if checkpoint.get("own_network") and self._arguments():
            raise ValueError(
                f"The checkpoint is of a network of your own, {checkpoint['own_network']!r}, and holds no code. "
                "Build it, and pass it as network=."
            )
        state = checkpoint["state_dict"]
        names = [name for name in state if name.startswith(_OPERATOR)]
        self.operator_state = {name.removeprefix(_OPERATOR): state[name] for name in names}
        unused = (_OPERATOR,) * (self.operator is None) + ("loss.",) * (not isinstance(self.loss, nn.Module))
        for name in [name for name in state if name.startswith(unused)]:
            del state[name]

    def _arguments(self) -> dict[str, Any]:
        """Those that build the network again. There are none if it holds the caller's code."""
        is_ours = type(self.network) is UnrolledHPR and isinstance(self.network.prior, str)
        return self.network._architecture() if is_ours else {}

    def _identity(self) -> dict[str, str | None]:
        """What tells runs apart, besides those arguments."""
        name = self.loss if isinstance(self.loss, str) else getattr(self.loss, "__name__", type(self.loss).__name__)
        own = None if self._arguments() else type(self.network).__name__
        return {"own_network": own, "objective": None if name == "auto" else name}

    def _progress(self) -> tuple[float, int, float]:
        total = self.trainer.estimated_stepping_batches if self._trainer else math.inf
        return self.learning_rate, self.global_step, total

    def _denoising_loss(self, batch: Batch, batch_idx: int) -> Tensor:
        if batch.x is None or batch.x.ndim != 3:
            raise ValueError("denoising needs the truth x, as images. Set it to 0 for other data.")
        with seeded(self.global_step, batch_idx, self.global_rank), torch.enable_grad():
            return denoising_loss(self.network, torch.cat([batch.x, batch.x.flip(1, 2)]))

    def _splits(self, batch: Batch) -> bool:
        if self.loss == "supervised" and batch.x is None:
            raise ValueError("loss='supervised' needs the truth x, and the data have none. Use loss='split'.")
        return self.loss == "split" or (self.loss == "auto" and batch.x is None)

    def _estimate(self, b: Tensor, op: Operator, valid: Tensor | None, x0: Tensor | None) -> Tensor:
        if x0 is not None:
            x = self.network(b, op, valid, x0)
        elif valid is None and isinstance(self.network, UnrolledHPR):
            # A subclass of ours may have a forward of just b and op.
            x = self.network(b, op)
        else:
            x = self.network(b, op, valid)
        shape = (*b.shape[: -len(op.measurement_shape)], *op.signal_shape)
        if not isinstance(x, Tensor) or x.shape != shape:
            found = tuple(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(f"The network must return signals of shape {shape}, but it returned {found}.")
        return x

    def _scores(self, batch: Batch, hidden: Tensor | None) -> dict[str, Tensor]:
        """The loss, and the error if there is a truth. With `hidden` readings, the loss is their misfit."""
        b, op, x, valid, x0 = batch
        shown = valid
        if hidden is not None:
            hidden, usable = hidden.to(b.device), torch.ones_like(b, dtype=torch.bool) if valid is None else valid
            hidden, shown = (usable & hidden).expand_as(b), (usable & ~hidden).expand_as(b)
            # A network of the caller's might overlook `valid`.
            b = torch.where(shown, b, 0)
        network = partial(self._estimate, valid=shown, x0=x0)
        unrolled = [part for part in self.network.modules() if isinstance(part, UnrolledHPR)]
        gates = [gate for part in unrolled for gate in part._gates]
        estimate = tamed(network, b, op, gates) if unrolled and torch.is_grad_enabled() else network(b, op)
        scores = {} if x is None else {"error": errors(estimate, batch)}
        if callable(self.loss):
            loss = own_loss(self.loss, estimate, batch)
        elif hidden is None:
            loss = torch.log(scores["error"] + ERROR_FLOOR)
        else:
            loss = misfits(op.intensity(estimate), batch.b, hidden).log()
        return {name: values.mean() for name, values in ({"loss": loss} | scores).items()}

    def _figures(self, items: Sequence[Any]) -> dict[str, Tensor]:
        """The scores of a validation, which always hides the same readings."""
        batch = Batch.of(items)
        return self._scores(batch, held_out(batch.b.shape[1:]) if self._splits(batch) else None)

    def _log_figures(self, stage: str, batch: Sequence[Any]) -> None:
        figures = {f"{stage}_{name}": value for name, value in self._figures(batch).items()}
        self.log_dict(figures, prog_bar=True, batch_size=len(batch[0]), sync_dist=True)

    def _warn_of_mistakes(self, batch: Batch) -> None:
        if is_learned(batch.op) and self.operator is None:
            warnings.warn(
                "The batch's operator has parameters, which are not trained. Set module.operator = op, or freeze them.",
                stacklevel=2,
            )
        if batch.x is None or not isinstance(self.network, UnrolledHPR):
            return
        x, domain = batch.x, self.network.domain
        has_phase = x.is_complex() and bool(x.imag.any())
        if (has_phase and domain in ("real", "nonnegative")) or (domain == "nonnegative" and bool((x.real < 0).any())):
            warnings.warn(
                f"The objects have {'a phase' if has_phase else 'negative values'}, which a {domain} network cannot "
                "give. Start from 'field', or choose another domain.",
                stacklevel=2,
            )

    def _stop_unless_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite():
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, and that step was not taken. "
                "Lower the learning rate and run again: training resumes from the last checkpoint, if there is one."
            )


def _network(start_from: str | None, layers: int | None, prior: str | None, domain: str | None, given: object) -> Any:
    is_described = (layers, prior, domain) != (None, None, None)
    if given is not None:
        if not isinstance(given, nn.Module):
            raise TypeError(f"network must be an nn.Module, not a {type(given).__name__}.")
        if is_described or start_from is not None:
            raise ValueError("network takes the place of start_from, layers, prior and domain. Give either it or them.")
        # Parts that the caller has put in eval mode stay so.
        return given if given.training else given.train()
    if not is_described:
        return UnrolledHPR.from_pretrained(start_from or "image").train()
    if start_from is not None:
        raise ValueError("start_from fixes layers, prior and domain. Give either it or them.")
    return UnrolledHPR(12 if layers is None else layers, "conv" if prior is None else prior, domain or "nonnegative")
