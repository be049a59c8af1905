"""Operators from the files that describe a set-up."""

import re

import numpy as np

from ..operators import CodedDiffraction, DenseOperator, Ptychography
from .layout import masks_first
from .read import list_arrays, open_array, read_array, split_source
from .stored import Array

_ROW, _COLUMN = (re.compile(rf"(?<![a-z])({names})(?![a-z])", re.I) for names in ("y|rows?", "x|col(umn)?s?"))


def read_matrix(source: str) -> DenseOperator:
    matrix = read_array(source)
    if matrix.ndim != 2:
        raise ValueError(f"{source} has shape {matrix.shape}, but a matrix must be (n, p).")
    return DenseOperator(matrix)


def read_masks(source: str, mask_axis: str | None) -> CodedDiffraction:
    return CodedDiffraction(masks_first(read_array(source), mask_axis))


def read_scan(probe_source: str, positions_source: str) -> Ptychography:
    """The object is the smallest that holds the scan. Positions that are not pixel indices are shifted and rounded."""
    probe = read_array(probe_source).squeeze()
    if probe.ndim != 2:
        raise ValueError(f"{probe_source} has shape {probe.shape}, but a probe must be (h, w): one mode.")
    positions = _read_positions(positions_source)
    if positions.ndim != 2 or 2 not in positions.shape or positions.dtype.kind == "c" or not positions.size:
        raise ValueError(f"{positions_source} has shape {positions.shape}, but positions must be (J, 2) or (2, J).")
    positions = (positions if positions.shape[1] == 2 else positions.T).astype(np.float64)
    if not (np.abs(positions) < 2**30).all():
        raise ValueError(f"{positions_source} holds positions that are NaN or beyond any image.")
    if (positions != positions.round()).any() or positions.min() < 0:
        if 0 < np.ptp(positions, axis=0).max() < 1:
            raise ValueError(f"{positions_source} spans less than a pixel. Divide it by the object's pixel size.")
        positions = (positions - positions.min(0)).round()
    return Ptychography(probe, positions, (positions.max(0).astype(int) + probe.shape).tolist())


def _read_positions(source: str) -> Array:
    """Where the two coordinates have names, such as x and y, those say which is the row."""
    path, name = split_source(source)
    shapes = {} if name else list_arrays(path)
    columns = [key for key, shape in shapes.items() if len(shape) == 1]
    if len(columns) >= 2 and set(shapes) <= {*columns, "table"}:
        rows, across = ([key for key in columns if pattern.search(key)] for pattern in (_ROW, _COLUMN))
        if len(rows) != 1 or len(across) != 1 or rows == across or shapes[rows[0]] != shapes[across[0]]:
            cure = f", or write {path.name}:table if the rows come first" if "table" in shapes else ""
            raise ValueError(
                f"{path} holds {', '.join(columns[:8])}, which do not say which is the row. Name two y and x{cure}."
            )
        return np.stack([read_array(path, key) for key in rows + across], 1)
    with open_array(source, prefer="columns") as stored:
        return np.atleast_2d(stored.read(source).squeeze())
