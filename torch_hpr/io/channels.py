"""The channels of a colour picture."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .stored import Array, FileProblem, Index, Stored

RGB = ("red", "green", "blue")


def channels_along(samples: Stored, axis: int, names: Sequence[str] = ()) -> dict[str, Stored]:
    """Those without a name are called by their number."""

    def load_part(number: int, at: Index) -> Array:
        return samples.part((*at[:axis], slice(number, number + 1), *at[axis:])).squeeze(axis)

    count = samples.shape[axis]
    names = names if len(set(names)) == len(names) <= count else ()
    return {
        (names[number] if number < len(names) else str(number)): _without(samples, axis, partial(load_part, number))
        for number in range(count)
    }


def with_channels(
    samples: Stored, axis: int, names: Sequence[str] = RGB, has_alpha: bool = False, cure: str = ""
) -> Stored:
    """Without the axis of the channels, which must agree unless one is picked."""
    channels = dict(list(channels_along(samples, axis, names).items())[: -1 if has_alpha else None])

    def load_part(at: Index) -> Array:
        colours = np.moveaxis(samples.part((*at[:axis], slice(len(channels)), *at[axis:])), axis, 0)
        if (colours != colours[0]).any():
            raise FileProblem(
                "it is a colour picture, so its intensities are unclear. "
                f"Pick one of {', '.join(channels)} with --channel, or save one as grey{cure}."
            )
        return np.asarray(colours[0])

    return replace(_without(samples, axis, load_part), channels=channels)


def picked_channel(stored: Stored, channel: str, label: object) -> Stored:
    """By its name, its first letter or its number. An array without channels may have them on its last axis."""
    unmarked = len(stored.shape) > 2 and stored.shape[-1] in (3, 4)
    channels = stored.channels or (channels_along(stored, len(stored.shape) - 1) if unmarked else {})
    if not channels:
        raise ValueError(f"{label} has no colour channels. Leave out --channel.")
    for number, (name, one) in enumerate(channels.items()):
        if channel.lower() in (name.lower(), str(number)) or (name in RGB and channel.lower() == name[0]):
            return replace(one, name=stored.name, parts=stored.parts)
    raise ValueError(f"{label} has no channel {channel!r}. Pass --channel with one of {', '.join(channels)}.")


def _without(samples: Stored, axis: int, load_part: Callable[[Index], Array]) -> Stored:
    one = Stored.in_parts(samples.shape[:axis] + samples.shape[axis + 1 :], samples.dtype, load_part)
    return replace(one, load_part=samples.load_part and load_part, stated=samples.stated, parts=samples.parts)
