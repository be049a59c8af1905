"""The illumination of a flat array of LEDs, from its pitch, its height and the order in which they light."""

import numpy as np

from ..stored import Array


def led_array(shape: tuple[int, int], pitch: float, height: float, order: str) -> Array:
    """(J, 2): the sines for each frame. The middle of the array is on the axis."""
    places = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    if order == "columns":
        places = places.swapaxes(0, 1)
    elif order == "snake":
        places[1::2] = places[1::2, ::-1].copy()
    elif order == "spiral":
        places = _spiral(shape)
    tangents = places.reshape(-1, 2) * pitch / height
    return np.asarray(tangents / np.sqrt(1 + np.square(tangents).sum(1, keepdims=True)))


def _spiral(shape: tuple[int, int]) -> Array:
    """From the middle to the next column, then to the next row, and on around."""
    if shape[0] != shape[1] or shape[0] % 2 == 0:
        raise ValueError(f"A spiral starts at the middle LED of a square, which {shape[0]}x{shape[1]} does not have.")
    # Its legs are 1, 1, 2, 2, 3, 3, … steps long, and each turns by a quarter.
    legs = np.arange(2 * shape[0] - 1)
    steps = np.repeat(np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[legs % 4], legs // 2 + 1, 0)
    return np.cumsum([(0, 0), *steps], 0)[: shape[0] * shape[1]].astype(float)
