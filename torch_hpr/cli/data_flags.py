"""The flags that say what a detector's file holds, and which part of it to use."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING

from .options import whole_number

if TYPE_CHECKING:
    from ..io import Array, Detector, Instrument, Intensities, Layout, Stored

DATA_FILE_FLAGS = ("measurements", "bad_pixels", "dark", "flat", "exposures")


@dataclass(frozen=True)
class Recording:
    """A file of measurements, with the instrument and the size of a pattern as cropping and binning leave them."""

    label: str
    stored: "Stored"
    layout: "Layout"
    detector: "Detector"
    instrument: "Instrument"
    pattern_shape: tuple[int, ...]

    @property
    def frame_count(self) -> int:
        return math.prod(self.layout.frames)

    def intensities(self, frames: range) -> "Intensities":
        from ..io import read_intensities

        shape = (*self.instrument.stack, *self.pattern_shape)
        return read_intensities(self.stored, self.label, self.layout, self.detector, frames, shape)

    def stored_values(self) -> Iterator["Array"]:
        """All of the file's array, unconverted, frame by frame and pattern by pattern."""
        return (block.values for block in self.layout.blocks(self.stored, self.label, range(self.frame_count)))


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    add("--amplitudes", action="store_true", help="the data are |Ax|, not its square")
    add("--centred", "--centered", action="store_true", help="the zero frequency is in the middle")
    add("--bad-pixels", metavar="FILE", help="non-zero at the pixels to ignore")
    add("--ignore-file-mask", action="store_true", help="do not use the bad pixels that the measurements' file marks")
    add("--saturation", type=float, metavar="LEVEL", help="ignore readings from this level up")
    add("--dark", metavar="FILE", help="a dark frame or a number to subtract (a constant level is found unaided)")
    add("--flat", metavar="FILE", help="the beam without a specimen, to divide by")
    add("--exposures", metavar="TIMES", help="of each pattern: such as 1,1,2, a file, or 'auto' for holograms")
    add("--planes", metavar="INDICES", help="use only these patterns of a frame: such as 0,2,5 or 10:20:2, from 0")
    add("--crop", metavar="REGION", help="a size about the middle (256, 256x320), or rows and columns (0:256,64:384)")
    add("--bin", type=whole_number(1), default=1, metavar="N", help="join N x N pixels, after cropping")
    add("--frame-axis", choices=("first", "last"), help="where the frames run, if unclear")


def recording_from(arguments: argparse.Namespace, stored: "Stored", instrument: "Instrument") -> Recording:
    from ..io import Detector, find_layout, find_pattern_shape, fitting_reading, parse_planes

    label, stack, reduced = arguments.measurements, instrument.stack, bool(arguments.crop or arguments.bin > 1)
    if arguments.centred and not instrument.far_field:
        raise ValueError(f"--centred is for far-field patterns. There is no zero frequency in {instrument.summary}.")
    pattern_shape = instrument.pattern_shape
    if reduced and pattern_shape and len(pattern_shape) != 2:
        raise ValueError(f"--crop and --bin are for images and diffraction patterns, not for {instrument.summary}.")
    if reduced or pattern_shape is None:
        axis = arguments.frame_axis if stack in ((), (1,)) else arguments.mask_axis
        pattern_shape = find_pattern_shape(stored.shape, stack, label, axis or arguments.mask_axis)
    frame_shape = (*stack, *pattern_shape)
    stored = fitting_reading(stored, frame_shape)
    layout = find_layout(stored.shape, frame_shape, label, arguments.mask_axis, arguments.frame_axis)

    equalise = arguments.exposures == "auto"
    if equalise and not instrument.conserves_light:
        raise ValueError(f"--exposures auto is for holograms. Patterns differ in light in {instrument.summary}.")
    planes = region = None
    if arguments.planes is not None:
        instrument = instrument.picked(planes := parse_planes(arguments.planes, stack[0] if stack else 1))
    elif arguments.centred:
        planes = instrument.centring()
    if reduced:
        region = instrument.region(pattern_shape, arguments.crop, arguments.bin, arguments.centred)
        instrument, pattern_shape = instrument.through(region), region.shape
    detector = Detector(
        amplitudes=arguments.amplitudes,
        centred=arguments.centred,
        far_field=instrument.far_field,
        bad=_bad_pixels(arguments, stored, frame_shape),
        dark=_dark(arguments, frame_shape),
        flat=None if arguments.flat is None else _mean_map(arguments.flat, frame_shape, arguments.mask_axis),
        saturation=arguments.saturation,
        exposures=None if equalise or arguments.exposures is None else _exposures(arguments.exposures, stack),
        equalise=equalise,
        planes=planes,
        region=region,
    )
    return Recording(label, stored, layout, detector, instrument, pattern_shape)


def _bad_pixels(arguments: argparse.Namespace, stored: "Stored", shape: tuple[int, ...]) -> "Array | None":
    """Those that the user marks, and those that the file itself does."""
    from ..io import naming_faults

    masks = [] if arguments.bad_pixels is None else [_one_map(arguments.bad_pixels, shape, arguments.mask_axis) != 0]
    with naming_faults(arguments.measurements):
        own = [] if arguments.ignore_file_mask else [read() for read in stored.masks]
    for mask in own:
        if mask.ndim < 2 or mask.shape[-2:] != shape[-2:]:
            raise ValueError(
                f"{arguments.measurements} has a mask of {mask.shape} for patterns of {shape[-2:]}. "
                "Pass --ignore-file-mask."
            )
        # With a mask for each frame of a stack, a pixel that is ever bad is ignored in all.
        masks.append(mask if mask.shape == shape else mask.reshape(-1, *shape[-2:]).any(0))
    return reduce(or_, masks) if masks else None


def _dark(arguments: argparse.Namespace, shape: tuple[int, ...]) -> "Array | float":
    if arguments.dark is None:
        return 0.0
    if (level := _numbers(arguments.dark, "--dark")) is None:
        return _mean_map(arguments.dark, shape, arguments.mask_axis)
    if level.size > 1:
        raise ValueError(f"--dark must be a file or one number, with a decimal point, not {arguments.dark}.")
    return float(level[0])


def _exposures(source: str, stack: tuple[int, ...]) -> "Array":
    from ..io import read_whole

    times = _numbers(source, "--exposures")
    times = read_whole(source).ravel() if times is None else times
    if times.shape != stack or times.dtype.kind == "c" or not ((times > 0) & (times < float("inf"))).all():
        raise ValueError(f"--exposures must give a positive number for each of the {(*stack, 1)[0]} patterns.")
    return times / times.mean()


def _numbers(text: str, flag: str) -> "Array | None":
    """None if it is the name of a file, or not a list of numbers."""
    import numpy as np

    from ..io import is_source

    if is_source(text):
        return None
    try:
        numbers = np.array([float(part) for part in text.split(",")])
    except ValueError:
        return None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{flag} must be finite, not {text}.")
    return numbers


def _one_map(source: str, shape: tuple[int, ...], mask_axis: str | None) -> "Array":
    if len(maps := _maps(source, shape, mask_axis)) > 1:
        raise ValueError(f"{source} holds {len(maps)} frames, but it must describe one.")
    return maps[0]


def _mean_map(source: str, shape: tuple[int, ...], mask_axis: str | None) -> "Array":
    """Repeated exposures are averaged."""
    maps = _maps(source, shape, mask_axis)
    return maps[0] if len(maps) == 1 else maps.mean(0)


def _maps(source: str, shape: tuple[int, ...], mask_axis: str | None) -> "Array":
    """On a first axis, maps with a value for each reading of a frame, or else for each pixel of the detector."""
    from ..io import find_layout, fitting_reading, open_array

    with open_array(source) as stored:
        values = fitting_reading(stored, shape[-2:]).read(source)
    if values.dtype.kind == "c":
        raise ValueError(f"{source} is complex, but a detector records real values.")
    if len(shape) == 3 and (values.size != shape[0] * shape[1] * shape[2] or shape[0] == 1) and values.ndim < 4:
        shape = shape[1:]
    return find_layout(values.shape, shape, source, mask_axis, mask_axis or "first").arrange(values)
