"""NeXus's `image_key`, which marks the darks and flats that lie among the patterns of a stack."""

from dataclasses import replace

import numpy as np

from .stored import Array, Index, Stored, naming_faults, sliced_shape

_SPECIMEN, _FLAT, _DARK = 0, 1, 2


def sorted_by_key(stored: Stored, label: str) -> Stored:
    """The patterns of the specimen alone, with the others as darks and flats."""
    stated = stored.stated
    if (key := stated.image_key) is None:
        return stored
    if key.shape != stored.shape[:1] or len(stored.shape) < 3:
        return stored.stating(left=(*stated.left, f"{key.name}, which does not have one key a pattern"))
    with naming_faults(label):
        keys = key.verified().floats(f"{label}:{key.name}")
    if (kept := keys == _SPECIMEN).all():
        return stored
    if not kept.any():
        raise ValueError(f"By {key.name}, no pattern of {label} shows the specimen. Is this the file of the flats?")
    dark, flat = (
        replace(_picked(stored, keys == kind), name=f"the {name}s by {key.name}") if kind in keys else usual
        for kind, name, usual in ((_DARK, "dark", stated.dark), (_FLAT, "flat", stated.flat))
    )
    masks = tuple(_picked(mask, kept) if mask.shape == stored.shape else mask for mask in stated.masks)
    applied = (*stated.applied, f"the {kept.sum()} of {len(kept)} patterns that show the specimen, by {key.name}")
    return _picked(stored, kept).stating(dark=dark, flat=flat, masks=masks, applied=applied, shown=kept)


def _picked(stored: Stored, wanted: Array) -> Stored:
    """Along the first axis."""
    places = np.flatnonzero(wanted)

    def load_part(at: Index) -> Array:
        chosen = places[at[0]]
        values = np.empty((len(chosen), *sliced_shape(stored.shape[1:], at[1:])), stored.dtype)
        for row, place in enumerate(chosen.tolist()):
            values[row] = stored.part((slice(place, place + 1), *at[1:]))[0]
        return values

    some = Stored.in_parts((len(places), *stored.shape[1:]), stored.dtype, load_part)
    verify = stored.verify and (lambda _: _picked(stored.verified(), wanted))
    return replace(stored, shape=some.shape, load=some.load, load_part=load_part, verify=verify, channels={})
