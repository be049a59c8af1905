"""``torch-hpr train``."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .data_flags import Recording, add_data_flags, measurements_in, recording_from
from .operator_flags import add_operator_flags, instrument_from, required_instrument

if TYPE_CHECKING:
    from ..operators import Operator


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("train", help="train or fine-tune a network on pictures, or on measurements")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..training import InstrumentFlags, train

    with ExitStack() as files:
        return train(arguments.flags, InstrumentFlags(_add_flags, partial(_read, files)))


def _add_flags(parser: Any) -> None:
    parser.add_argument("--measurements", metavar="FILE", help="Frames to train on, in the place of simulated ones.")
    add_operator_flags(parser)
    add_data_flags(parser)


def _read(files: ExitStack, config: Any, crop: tuple[int, int]) -> tuple["Operator | None", bool, Any]:
    from ..io import Stored, open_array

    # Without "measurements", --support names one far-field pattern, and distances are never searched for.
    flags = argparse.Namespace(**{name: value for name, value in vars(config).items() if name != "measurements"})
    if config.measurements is None:
        _refuse_data_flags(flags)
        if (instrument := instrument_from(flags)) is None:
            return None, False, None
        # Files often hold doubles, which would halve the speed of training.
        return instrument.operator_for(crop).float(), instrument.sees_transmission, None
    instrument = required_instrument(flags)
    flags.measurements = config.measurements
    stored = measurements_in(flags, files.enter_context(open_array(config.measurements, prefer="b")))
    recording = recording_from(flags, stored, instrument)
    if recording.stored.load_part is None:
        recording = replace(recording, stored=Stored.of(recording.stored.read(recording.label)))
    op = recording.instrument.operator(recording.pattern_shape).float()
    return op, instrument.sees_transmission, _Frames(recording)


def _refuse_data_flags(flags: argparse.Namespace) -> None:
    add_data_flags(parser := argparse.ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(flags, name) != default:
            raise ValueError(f"--{name.replace('_', '-')} describes --measurements, and there are none.")


class _Frames:
    """The corrected frames of a recording, as a data set."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    def __len__(self) -> int:
        return self._recording.frame_count

    def __getitem__(self, index: int) -> dict[str, Any]:
        b, valid, _ = self._recording.intensities(range(index, index + 1))
        return {"b": b[0], "valid": valid[0] if valid is not None and valid.shape == b.shape else valid}
