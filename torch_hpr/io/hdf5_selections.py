"""How much of an array HDF5's selections cover. They may overlap, reach beyond it, or have no end."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

Shape = tuple[int, ...]


class Slab(NamedTuple):
    """On each axis, `repeats` runs of `block` entries, `stride` apart."""

    start: Shape
    repeats: Shape
    stride: Shape
    block: Shape

    @property
    def end(self) -> Shape:
        return tuple(start + (count - 1) * stride + block for start, count, stride, block in zip(*self, strict=True))


def selected(spaces: Iterable[Any], shape: Shape) -> int:
    """The number of entries of an array of this shape that are in at least one of the selections."""
    from h5py import h5s

    if not shape or not math.prod(shape):
        return math.prod(shape)
    union = h5s.create_simple(shape)
    union.select_none()
    for space in spaces:
        for slab in slabs(space, shape):
            union.select_hyperslab(*slab, op=h5s.SELECT_OR)
    union.select_hyperslab((0,) * len(shape), shape, op=h5s.SELECT_AND)
    return int(union.get_select_npoints())


def slabs(space: Any, shape: Shape) -> Iterator[Slab]:
    """A selection without an end stops at that of `shape`. One with another number of axes selects nothing."""
    from h5py import h5s

    ones = (1,) * len(shape)
    if space.get_select_type() == h5s.SEL_ALL:
        yield Slab((0,) * len(shape), ones, ones, shape)
    elif space.get_select_type() != h5s.SEL_HYPERSLABS or len(space.shape) != len(shape):
        return
    elif space.is_regular_hyperslab():
        start, stride, count, block = space.get_regular_hyperslab()
        room = [size - first for size, first in zip(shape, start, strict=True)]
        if min(room) > 0:
            count = tuple(min(n, -(-left // step)) for n, left, step in zip(count, room, stride, strict=True))
            yield Slab(start, count, stride, tuple(map(min, block, room)))
    else:
        for first, last in space.get_select_hyper_blocklist():
            yield Slab(tuple(first.tolist()), ones, ones, tuple((last - first + 1).tolist()))
