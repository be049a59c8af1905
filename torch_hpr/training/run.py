"""A training run from command-line flags: it resumes itself, and ends by saving the network."""

import json
import os
import pickle
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .data import ImageDataModule
from .module import TrainingModule
from .pictures import ValidationPictures


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o",
            "--output",
            type=str,
            default="torch-hpr-run",
            help="The folder for checkpoints, logs and the network.",
        )
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Resume from this, not from the output's last checkpoint."
        )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        output, settings = Path(self.config.output), self.config_init.trainer
        folder = output / "checkpoints"
        extra: list[Any] = [ValidationPictures(output / "pictures")]
        if settings.enable_checkpointing is not False and not settings.barebones:
            extra += [
                ModelCheckpoint(folder, "best", monitor="val_loss", enable_version_counter=False),
                ModelCheckpoint(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False),
            ]
        given = settings.callbacks or []
        settings.callbacks = [*extra, *(given if isinstance(given, list) else [given])]
        if settings.logger in (None, True) and not settings.barebones:
            settings.logger = CSVLogger(output, "logs")
        if settings.log_every_n_steps is None and not settings.barebones:
            settings.log_every_n_steps = 10
        settings.default_root_dir = settings.default_root_dir or str(output)
        if settings.max_epochs is None and settings.max_steps == -1 and settings.max_time is None:
            settings.max_epochs = 10
        return super().instantiate_trainer(**kwargs)


def train(flags: Sequence[str]) -> None:
    try:
        with warnings.catch_warnings():
            # Simulating a batch costs far less than a step, and the checkpoints in the folder are this run's.
            warnings.filterwarnings("ignore", ".*does not have many workers|.*exists and is not empty|.*LeafSpec")
            _train(flags)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error


def _train(flags: Sequence[str]) -> None:
    with _own_flags_only():
        command = _Command(
            TrainingModule,
            ImageDataModule,
            args=_expand_data_flag(flags),
            run=False,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={"num_sanity_val_steps": 0},
            auto_configure_optimizers=False,
            parser_kwargs={
                "prog": "torch-hpr train",
                "description": "Train a network. To fine-tune the shipped one: torch-hpr train --data my_images/",
            },
        )
    trainer, module, data = command.trainer, command.model, command.datamodule
    output = Path(command.config.output)
    data.setup("fit")
    last = output / "checkpoints" / "last.ckpt"
    resume = command.config.ckpt_path or (last if last.exists() else None)
    if resume is not None:
        _check_same_run(Path(resume), module, None if command.config.ckpt_path else data)
    trainer.fit(module, data, ckpt_path=resume, weights_only=True)
    if trainer.fast_dev_run:  # type: ignore[attr-defined]
        return
    best, score = last.with_name("best.ckpt"), getattr(trainer.checkpoint_callback, "best_model_score", None)
    # A run that stopped within an epoch has weights that no validation has seen.
    use_best = score is not None and trainer.validate(module, data, verbose=False)[0]["val_loss"] >= score
    if trainer.is_global_zero:
        if use_best and best.exists():
            module.load_state_dict(_read_checkpoint(best)["state_dict"])
        module.network.save_pretrained(output / "network")
        print(f"Saved the network. Open it with UnrolledHPR.from_pretrained({str(output / 'network')!r}).")


@contextmanager
def _own_flags_only() -> Iterator[None]:
    """LightningCLI warns if it is handed flags while the process has some too."""
    saved, sys.argv = sys.argv, sys.argv[:1]
    try:
        yield
    finally:
        sys.argv = saved


def _expand_data_flag(flags: Sequence[str]) -> list[str]:
    """To LightningCLI, --data names a YAML file. Let it name folders of pictures too."""
    words = [part for flag in flags for part in (flag.split("=", 1) if flag.startswith("--data=") else [flag])]
    rest: list[str] = []
    folders = []
    for word in words:
        if (
            rest[-1:] == ["--data"]
            and not word.endswith((".yaml", ".yml", ".json"))
            and not word.startswith(("{", "-"))
        ):
            rest.pop()
            # A folder may share its name with one of our generators.
            folders.append(os.path.join(os.curdir, word) if Path(word).is_dir() else word)
        else:
            rest.append(word)
    return (
        [*rest, "--data.sources", json.dumps(folders, ensure_ascii=False), "--data.weights=null"] if folders else rest
    )


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except (RuntimeError, EOFError, pickle.UnpicklingError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or not a training checkpoint. Resume from another with --ckpt_path."
        ) from error


def _check_same_run(path: Path, module: TrainingModule, data: ImageDataModule | None) -> None:
    """Resuming another run's checkpoint would overwrite that run."""
    checkpoint = _read_checkpoint(path)
    module.on_load_checkpoint(checkpoint)
    wanted: dict[str, Any] = module.network._architecture() | (
        data.state_dict() | {"start_from": module._origin} if data else {}
    )
    found = checkpoint | checkpoint["hyper_parameters"] | checkpoint.get(ImageDataModule.__qualname__, {})
    for name, value in wanted.items():
        if found.get(name) != value:
            raise ValueError(
                f"{path} is from a run with {name} {found.get(name)!r}, not {value!r}. "
                "Choose another --output, or go on from it with --ckpt_path."
            )
