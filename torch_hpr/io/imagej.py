"""The function by which ImageJ calibrates the whole numbers of a TIFF."""

from collections.abc import Callable, Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np

from .decoding import converted, decoded, with_its_ceiling
from .stored import Array, FileProblem, Stored

# By ImageJ's number for each, which the description gives as cf. Their coefficients are c0, c1 and so on.
_FUNCTIONS: dict[int, Callable[..., Array]] = {
    0: lambda x, a, b: a + b * x,
    1: lambda x, a, b, c: np.polyval([c, b, a], x),
    2: lambda x, a, b, c, d: np.polyval([d, c, b, a], x),
    3: lambda x, a, b, c, d, e: np.polyval([e, d, c, b, a], x),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: b * (x - a).clip(min=0) ** c * np.exp(-(x - a).clip(min=0) / d),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: c * ((x - a) / (d - x)) ** (1 / b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
}
_NO_FUNCTION = 20
# ImageJ has no signed type. It holds such numbers with this added.
_SIGNED_SHIFT = 32768


def is_calibrated(stored: Stored, description: Mapping[str, Any]) -> bool:
    """ImageJ calibrates only pictures of 8 and 16 bits."""
    is_whole = stored.dtype.kind in "iu" and stored.dtype.itemsize <= 2
    return is_whole and description.get("cf", _NO_FUNCTION) != _NO_FUNCTION


def calibrated(stored: Stored, description: Mapping[str, Any], file_name: str) -> Stored:
    kind = description["cf"]
    given = [description[name] for name in takewhile(description.__contains__, (f"c{place}" for place in count()))]
    needed = _FUNCTIONS[kind].__code__.co_argcount - 1 if kind in _FUNCTIONS else None
    terms = given[:needed]
    if len(terms) != needed or not all(isinstance(term, int | float) and np.isfinite(term) for term in terms):
        raise FileProblem(
            f"ImageJ has calibrated it by a function that is unknown or incomplete (cf={kind}). "
            f"Convert it to 32 bits in ImageJ, or write {file_name}:uncalibrated for the stored numbers."
        )
    shift = _SIGNED_SHIFT if stored.dtype.name == "int16" else 0
    if kind == 0 and terms == [-_SIGNED_SHIFT, 1] and stored.dtype.itemsize == 2 and not description.get("zeroclip"):
        signed = converted(stored, lambda numbers: numbers.astype(np.int32) + shift - _SIGNED_SHIFT, np.dtype(np.int16))
        return signed.stating(applied=("ImageJ's offset for signed numbers",))

    def values_of(numbers: Array) -> Array:
        values = _FUNCTIONS[kind](numbers + shift, *map(float, terms))
        return values.clip(min=0) if description.get("zeroclip") is True else values

    with np.errstate(all="ignore"):
        steps = np.diff(values_of(np.arange(np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max + 1.0)))
    # Only if the function keeps its direction is there a value beyond which readings are saturated.
    stored = stored if (steps > 0).any() and (steps < 0).any() else with_its_ceiling(stored)
    return decoded(stored, values_of, np.dtype(np.float32), f"ImageJ's calibration (cf={kind})")
