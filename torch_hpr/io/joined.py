"""One array from several, along the first axis."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate

import numpy as np

from .stated import MAPS, Stated, in_common
from .stored import Array, FileProblem, Index, Stored, sliced_shape


def joined(parts: Mapping[str, Stored], on_a_new_axis: bool) -> Stored:
    """Only the parts that a slice needs are read."""
    whole = _values(parts, on_a_new_axis)
    if any(part.verify for part in parts.values()):

        def verify(named: Stored) -> Stored:
            checked = {name: part.verified() for name, part in parts.items()}
            return replace(joined(checked, on_a_new_axis), name=named.name)

        return replace(whole, verify=verify)
    channels = {
        colour: joined({name: part.channels[colour] for name, part in parts.items()}, on_a_new_axis)
        for colour in next(iter(parts.values())).channels
        if all(colour in part.channels for part in parts.values())
    }
    files = tuple(path for part in parts.values() for path in part.parts)
    return replace(whole, parts=files, channels=channels, stated=_stated(parts, on_a_new_axis))


def _values(parts: Mapping[str, Stored], on_a_new_axis: bool) -> Stored:
    kinds = {name: (part.shape[not on_a_new_axis :], part.dtype.newbyteorder("=")) for name, part in parts.items()}
    (shape, dtype), _ = Counter(kinds.values()).most_common(1)[0]
    if odd := [name for name, kind in kinds.items() if kind != (shape, dtype)]:
        listed = ", ".join(f"{name} is {parts[name].shape} {parts[name].dtype.name}" for name in odd[:5])
        raise FileProblem(f"the frames are {shape} {dtype.name}, but {listed}{', …' * (len(odd) > 5)}.")
    starts = [0, *accumulate(1 if on_a_new_axis else part.shape[0] for part in parts.values())]
    pieces = list(parts.values())

    def load_part(at: Index) -> Array:
        first, last, _ = at[0].indices(starts[-1])
        values = np.empty((last - first, *sliced_shape(shape, at[1:])), dtype)
        for place in range(bisect_right(starts, first) - 1, bisect_left(starts, last)):
            start, piece = starts[place], pieces[place]
            low, high = max(first, start), min(last, starts[place + 1])
            index = at[1:] if on_a_new_axis else (slice(low - start, high - start), *at[1:])
            values[low - first : high - first] = piece.part(index)
        return values

    return Stored.in_parts((starts[-1], *shape), dtype, load_part)


def _stated(parts: Mapping[str, Stored], on_a_new_axis: bool) -> Stated:
    """Each part keeps its own mask, dark and flat."""
    stated = in_common([part.stated for part in parts.values()])
    if names := dict.fromkeys(mask.name for part in parts.values() for mask in part.stated.masks):
        masks = _values({name: _mask_of(part) for name, part in parts.items()}, on_a_new_axis)
        stated = replace(stated, masks=(replace(masks, name=" and ".join(names)),))
    for kind in MAPS:
        maps = {name: own for name, part in parts.items() if (own := getattr(part.stated, kind)) is not None}
        if not maps:
            continue
        first = next(iter(maps.values()))
        if broken := next((one for one in maps.values() if one.is_missing), None):
            stated = replace(stated, **{kind: broken})
        elif len(maps) == len(parts) and len({(one.shape, one.dtype) for one in maps.values()}) == 1:
            stated = replace(stated, **{kind: replace(_values(maps, True), name=first.name)})  # type: ignore[arg-type]
        else:
            stated = replace(stated, left=(*stated.left, f"{first.name}, which not all the files have alike"))
    return stated


def _mask_of(part: Stored) -> Stored:
    """All of its masks as one, in its own shape."""

    def load_part(at: Index) -> Array:
        bad = np.zeros(sliced_shape(part.shape, at), bool)
        for mask in part.stated.masks:
            if mask.verified().shape != part.shape[-len(mask.shape) :]:
                raise FileProblem(f"it has a mask of {mask.shape} for data of {part.shape}.")
            bad |= mask.part(at[-len(mask.shape) :])
        return bad

    return Stored.in_parts(part.shape, np.dtype(bool), load_part)
