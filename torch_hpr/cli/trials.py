"""The simulated measurements on which ``evaluate`` scores the methods."""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, resize

from .. import simulate
from .._common import check_memory
from ..io import read_picture
from ..operators import CodedDiffraction, Operator
from ..training import INSTRUMENTS, SMALLEST_CROP, counted, seeded, specimen, well_lit, with_zingers
from .operator_flags import instrument_from
from .options import EXAMPLE_PHASE, noise_level
from .scores import SMALLEST_SIDE

_OPTICS = {"holograms": "holograms", "scan": "scans", "microscope": "fourier_ptychography"}
# A specimen's modulus runs from this much under 1 up to 1.
_CONTRAST = 0.5
# Beyond this, counts no longer fit single precision.
_MOST_PHOTONS = 1e9


class Unsuitable(Exception):
    """Why a picture is left out."""


class Trials:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._flags, self._instrument = _checked(arguments), instrument_from(arguments)
        if self._instrument and arguments.instrument:
            raise ValueError("--instrument makes up a set-up, but the other flags describe one. Drop either.")
        self._optics = _OPTICS.get(arguments.instrument)
        sees_phase = self._instrument.sees_transmission if self._instrument else self._optics is not None
        wants_phase = sees_phase and arguments.domain not in ("real", "nonnegative")
        self.phase = (EXAMPLE_PHASE if wants_phase else 0) if arguments.phase is None else arguments.phase
        self._noise, self._rng = arguments.noise or "type3", torch.Generator().manual_seed(arguments.seed)

    @property
    def summary(self) -> str:
        flags = self._flags
        made_up = f"{flags.instrument} of random geometry" if self._optics else f"{flags.num_masks} masks"
        parts = [
            self._instrument.summary if self._instrument else made_up,
            f"a phase of up to {self.phase:g} rad" if self.phase else "",
            f"{flags.photons:g} photons a pixel" if flags.photons else f"{self._noise} noise at {noise_level(flags):g}",
            f"{100 * flags.zingers:g}% zingers" if flags.zingers else "",
        ]
        return ", ".join(filter(None, parts))

    def draw(self, path: Path, phase_path: Path) -> tuple[Tensor, Operator, Tensor, Tensor]:
        """The readings, their operator, the object, and where that is lit."""
        picture = read_picture(path)
        op = self._operator(picture.shape)
        x = _middle(picture, op.signal_shape)
        if self.phase:
            x = specimen(x, resize(read_picture(phase_path)[None], [*x.shape])[0], _CONTRAST, self.phase)
        check_memory(100 * (math.prod(op.measurement_shape) + 20 * x.numel()), f"Measuring {path}")
        return self._measured(x, op), op, x, well_lit(op)

    def picture(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """What is scored."""
        return estimate

    def _operator(self, shape: tuple[int, ...]) -> Operator:
        if min(shape) < (least := SMALLEST_CROP if self._optics else SMALLEST_SIDE):
            raise Unsuitable(f"it is under {least} pixels wide")
        if self._instrument:
            return self._instrument.operator_for(shape).float()
        if self._optics:
            with seeded(self._fresh_seed()):
                return INSTRUMENTS[self._optics](min(shape), ())
        check_memory(100 * self._flags.num_masks * math.prod(shape), f"{self._flags.num_masks} masks of {tuple(shape)}")
        return CodedDiffraction.random(shape, self._flags.num_masks, self._rng)

    def _measured(self, x: Tensor, op: Operator) -> Tensor:
        flags = self._flags
        if flags.photons:
            with seeded(self._fresh_seed()):
                b = counted(op.intensity(x), flags.photons)
        else:
            b = simulate.measure(x, op, self._noise, noise_level(flags), generator=self._rng)
        if not flags.zingers:
            return b
        with seeded(self._fresh_seed()):
            return with_zingers(b, flags.zingers)

    def _fresh_seed(self) -> int:
        return int(torch.randint(2**62, (), generator=self._rng))


def _checked(arguments: argparse.Namespace) -> argparse.Namespace:
    if arguments.photons is not None and not 0 < arguments.photons <= _MOST_PHOTONS:
        raise ValueError(f"--photons must be over 0 and at most {_MOST_PHOTONS:g}, not {arguments.photons}.")
    if arguments.photons and (arguments.noise or arguments.level is not None):
        raise ValueError("--photons takes the place of --noise and --level. Drop either.")
    if arguments.size is not None:
        raise ValueError("--size goes with --protocol. Otherwise pictures keep their own size.")
    if not 0 <= arguments.zingers <= 1:
        raise ValueError(f"--zingers is a share from 0 to 1, but it is {arguments.zingers}.")
    if not math.isfinite(arguments.phase or 0):
        raise ValueError(f"--phase must be finite, not {arguments.phase}.")
    return arguments


def _middle(picture: Tensor, shape: tuple[int, ...]) -> Tensor:
    if len(shape) != 2 or min(shape) < SMALLEST_SIDE or picture.shape[0] < shape[0] or picture.shape[1] < shape[1]:
        raise Unsuitable(f"it is {tuple(picture.shape)}, but the instrument takes {shape}")
    middle: Tensor = center_crop(picture, [*shape])
    if not middle.any():
        raise Unsuitable("it is black")
    return middle
