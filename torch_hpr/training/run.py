"""A training run from command-line flags: it resumes itself, and ends by saving the network."""

import inspect
import json
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from .._common import locked, replacing
from ..operators import Operator
from ..unrolled import FORMAT_VERSION, UnrolledHPR, serialised
from .best import KeepBest
from .checkpoints import RunCheckpoint
from .data import ImageDataModule
from .measured import MeasuredDataModule
from .module import TrainingModule
from .pictures import ValidationPictures
from .progress import EpochLines, SaveWhenTerminated

# What "field" is fine-tuned on, where the user does not say: objects with phase, seen by a detector that counts.
_FIELD_DATA = {
    "specimens": 0.9,
    "zingers": 0.5,
    "noise": {"none": 0.1, "type1": 0.03, "type3": 0.04, "gaussian": 0.06, "photons": 0.77},
}
_FIELD_INSTRUMENTS = {"masks": 0.2, "holograms": 0.4, "scans": 0.3, "fourier_ptychography": 0.1}
# The --data.* flags that also apply to measurements. The others describe a simulation.
_FOR_MEASUREMENTS = ("batch_size", "steps_per_epoch", "validation_steps", "seed")
_NEEDLESS_WARNINGS = (
    # Simulating a batch costs far less than a step.
    "does not have many workers",
    # The checkpoints in the folder are this run's.
    "exists and is not empty",
    # A short epoch is logged at its end.
    "smaller than the logging interval",
    # A run may stop before its first validation.
    "could not find the monitored key",
    # Our weights stay in float32, which is what the summary then assumes.
    "is not supported by the model summary",
    # Lightning's own use of what torch will remove.
    "LeafSpec",
    # `RunCheckpoint` takes over the state that earlier releases saved under that name.
    r"callbacks used to create the checkpoint .*: \[(.ModelCheckpoint\{[^}]*\}.(, )?)+\]",
)


@dataclass(frozen=True)
class InstrumentFlags:
    """Flags that describe the user's own instrument.

    Attributes:
        add: Adds them to a parser.
        read: Takes the parsed flags, and the shape of a crop in case the instrument leaves that open. Gives the
            operator if there is one, whether it is built for objects with phase, and a data set of what it has
            measured if there is one.
    """

    add: Callable[[Any], None]
    read: Callable[[Any, tuple[int, int]], tuple[Operator | None, bool, Any]]


class _Command(LightningCLI):
    _operator: Operator | None

    def __init__(self, instrument: InstrumentFlags | None, **settings: Any) -> None:
        self._instrument = instrument
        super().__init__(TrainingModule, ImageDataModule, **settings)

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
        parser.add_argument(
            "--targets", metavar="FILE", help="The truth of each of the --measurements, if it is known."
        )
        if self._instrument:
            self._instrument.add(parser)

    def before_instantiate_classes(self) -> None:
        model, data, flags = self.config.model, self.config.data, self._instrument
        self._operator, sees_phase, b = flags.read(self.config, (data.crop,) * 2) if flags else (None, False, None)
        self._measured = None if b is None else self._measurements(b)
        if self._measured is None and self.config.targets is not None:
            raise ValueError("--targets needs the --measurements that belong to them.")
        sees_phase = sees_phase or (self._measured is not None and self._measured.is_complex)
        is_open = (model.start_from, model.layers, model.prior, model.domain, model.network) == (None,) * 5
        if is_open and (data.specimens or sees_phase):
            model.start_from = "field"
        if model.start_from == "field" and self._measured is None:
            has_operator = self._operator is not None or data.operator is not None
            for name, value in (_FIELD_DATA | ({} if has_operator else {"instruments": _FIELD_INSTRUMENTS})).items():
                data[name] = value if data[name] is None else data[name]

    def instantiate_classes(self) -> None:
        super().instantiate_classes()
        if self._measured is not None:
            self.datamodule = self._measured
        elif self._operator is not None:
            # An operator cannot go through the parser, which saves the configuration as text.
            self.datamodule = ImageDataModule(**self.config.data.as_dict() | {"operator": self._operator})

    def _measurements(self, b: Any) -> MeasuredDataModule:
        assert self._operator is not None
        settings = self.config.data.as_dict()
        for name, parameter in inspect.signature(ImageDataModule).parameters.items():
            value = settings.get(name, parameter.default)
            if name not in _FOR_MEASUREMENTS and (tuple(value) if name == "num_masks" else value) != parameter.default:
                raise ValueError(f"--data.{name} is for simulated readings, and does not go with --measurements.")
        chosen = {name: settings[name] for name in _FOR_MEASUREMENTS}
        return MeasuredDataModule(b, self._operator, self.config.targets, **chosen)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        output, settings = Path(self.config.output), self.config_init.trainer
        folder = output / "checkpoints"
        extra: list[Any] = [ValidationPictures(output / "pictures"), KeepBest()]
        if settings.enable_checkpointing is not False and not settings.barebones:
            extra += [
                RunCheckpoint(folder, "best", monitor="val_loss"),
                RunCheckpoint(folder, "last", save_on_train_epoch_end=True),
                SaveWhenTerminated(folder / "last.ckpt"),
            ]
        if settings.enable_progress_bar is None and not settings.barebones and not sys.stdout.isatty():
            settings.enable_progress_bar = False
            extra.append(EpochLines())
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


def train(flags: Sequence[str], instrument: InstrumentFlags | None = None) -> int:
    """The exit status."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*({'|'.join(_NEEDLESS_WARNINGS)})")
            # Lightning's calls to jsonargparse, whose next major release is ruled out in our dependencies.
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning.pytorch.cli")
            _train(flags, instrument)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    except SIGTERMException:
        print("Stopped by SIGTERM. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 128 + signal.SIGTERM
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning answers Ctrl-C by ignoring any further one, and exits with the status of an error.
        signal.signal(signal.SIGINT, on_ctrl_c)
        stop.__context__.add_note("The same command goes on from the last checkpoint.")
        raise stop.__context__ from None
    return 0


def _train(flags: Sequence[str], instrument: InstrumentFlags | None) -> None:
    with _own_flags_only():
        command = _Command(
            instrument,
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
    if command.config.data.specimens and getattr(module.network, "domain", None) in ("real", "nonnegative"):
        raise ValueError(f"Specimens have a phase, but the network is {module.network.domain}. Start from 'field'.")
    data.setup("fit")
    with _alone_in(output) if trainer.is_global_zero else nullcontext():
        last = output / "checkpoints" / "last.ckpt"
        resume = command.config.ckpt_path or (last if last.exists() else None)
        if resume is not None:
            pretrained = command.config.model.layers is None
            _check_same_run(Path(resume), module, None if command.config.ckpt_path else data, pretrained)
        trainer.fit(module, data, ckpt_path=resume, weights_only=True)
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            _save(module, output)


@contextmanager
def _alone_in(output: Path) -> Iterator[None]:
    """Two runs in one folder would each resume from the other's checkpoints. A run that wrote nothing leaves none."""
    is_new, lock = not output.exists(), output / "train.lock"
    output.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(lock))
        except BlockingIOError:
            raise ValueError(f"Another run is training in {output}. Wait for it, or choose another --output.") from None
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()
                if is_new:
                    output.rmdir()


def _save(module: TrainingModule, output: Path) -> None:
    files = {} if module.operator is None else {"operator": module.operator}
    if isinstance(module.network, UnrolledHPR):
        module.network.save_pretrained(output / "network")
        arguments = repr(str(output / "network")) + ("" if isinstance(module.network.prior, str) else ", prior=...")
        print(f"Saved the network. Open it with UnrolledHPR.from_pretrained({arguments}).")
    else:
        files["network"] = module.network
    for name, part in files.items():
        with replacing(path := output / f"{name}.safetensors") as partial:
            partial.write_bytes(serialised(part))
        print(f"Saved the {name}'s state dict. Read it with safetensors.torch.load_file({str(path)!r}).")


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


def _check_same_run(path: Path, module: TrainingModule, data: LightningDataModule | None, pretrained: bool) -> None:
    """Resuming another run's checkpoint would overwrite that run."""
    checkpoint = _read_checkpoint(path)
    module.on_load_checkpoint(checkpoint)
    wanted = module._arguments()
    if data is not None:
        wanted |= data.state_dict() | module._identity() | {"start_from": module._origin}
    found = checkpoint | checkpoint["hyper_parameters"] | checkpoint.get(type(data).__qualname__, {})
    if checkpoint["torch_hpr_format_version"] == 1:
        # Its operator was not recorded.
        found = {"operator": wanted.get("operator")} | found
    if pretrained and checkpoint["torch_hpr_format_version"] < FORMAT_VERSION and found.get("prior") == "conv":
        # The networks that were shipped then had another prior and other depths.
        found |= {name: wanted.get(name) for name in ("layers", "prior")}
    for name, value in wanted.items():
        if found.get(name) != value:
            raise ValueError(
                f"{path} is from a run with {name} {found.get(name)!r}, not {value!r}. "
                "Choose another --output, or go on from it with --ckpt_path."
            )
