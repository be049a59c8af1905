"""Positions, angles and distances from files, in the order and the unit that the file states."""

import math
import re

import numpy as np

from .read import is_source, list_arrays, open_array, split_source
from .stored import Array, Stored
from .units import METRES, PIXELS, parse_lengths, unit_of_name, units_mentioned


def _mention(letter: str, words: str) -> re.Pattern[str]:
    """The coordinate as a word, joined to a usual prefix or suffix as in "samx" or "xpos", or as in "stageX"."""
    joined = rf"(?:k|f|d|na|pos|sam|sample|scan|stage|motor)?{letter}(?:s|pos|position|coord)?"
    as_a_word = rf"(?i:(?<![a-z])(?:{joined}|{words}))(?![a-z])(?:(?<=[a-z])|(?![A-Z]))"
    return re.compile(rf"{as_a_word}|(?<=[a-z]){letter.upper()}(?![a-z])")


_ROW, _COLUMN = _mention("y", "rows?|vertical"), _mention("x", "col(?:umn)?s?|horizontal")
_X_FIRST = re.compile(r"(?<![a-z])(xy|col_?row)(?![a-z])", re.I)
# Words of a comment that look like a coordinate.
_NO_MENTION = re.compile(r"\bcol(umn)?s?\s*\d*\s*[:=]|\d\s*x\s*\d|\bx-?rays?\b|\d+ (rows|columns)", re.I)


def read_distances(source: str, unit: str | None) -> Array:
    """In metres, from a list of lengths or from a file."""
    if not is_source(source) and re.match(r"\s*[-+\u2212]?\.?\d", source):
        return np.array(parse_lengths(source, "--distances", unit))
    with open_array(source) as stored:
        values, unit = _real(stored, source).squeeze(), unit or _unit(stored, source)
    if values.ndim > 1:
        raise ValueError(f"{source} has shape {values.shape}, but distances must be one column. Pick it as FILE:NAME.")
    if unit not in METRES:
        raise ValueError(f"{source} does not say in which unit of length its distances are. Pass --unit, such as mm.")
    return np.atleast_1d(values) * METRES[unit]


def read_positions(source: str, unit: str | None, pixel_size: float | None) -> Array:
    """(J, 2), in pixels. Positions that are not pixel indices are shifted to start at 0."""
    positions, stated = _read_pairs(source, "positions")
    units = [unit or own or PIXELS for own in stated]
    for axis, name in enumerate(units):
        if name == PIXELS:
            continue
        if name not in METRES:
            raise ValueError(f"{source} has positions in {name}. Convert them to pixels or lengths, or pass --unit.")
        if pixel_size is None:
            raise ValueError(
                f"{source} has positions in {name}. Pass --pixel-size, that of the object, to turn them into pixels."
            )
        positions[:, axis] = (positions[:, axis] - positions[:, axis].min()) * (METRES[name] / pixel_size)
    if not (np.abs(positions) < 2**30).all():
        raise ValueError(f"{source} holds positions that are beyond any image. Check their unit.")
    if (positions != positions.round()).any() or positions.min() < 0:
        if 0 < np.ptp(positions, axis=0).max() < 1:
            raise ValueError(f"{source} spans less than a pixel. If it holds lengths, pass --unit and --pixel-size.")
        positions -= positions.min(0)
    # The division by the pixel size leaves whole numbers a little off.
    return np.where(np.abs(positions - positions.round()) < 1e-6, positions.round(), positions)


def read_illumination(source: str) -> Array:
    illumination, units = _read_pairs(source, "illumination")
    if unit := next(filter(None, units), None):
        raise ValueError(f"{source} is in {unit}, but the illumination must be the sine of each angle, without a unit.")
    return illumination


def _read_pairs(source: str, what: str) -> tuple[Array, list[str | None]]:
    """(J, 2) with the row first, and the unit of each of the two."""
    if names := _named_columns(source):
        columns, units = [], []
        for name in names:
            with open_array(source, name) as stored:
                columns.append(_real(stored.without_gaps(), source).ravel())
                units.append(_unit(stored, source))
        # "x, y (mm)" states the unit once.
        return np.stack(columns, 1), [units[0] or units[1], units[1] or units[0]]
    with open_array(source, prefer="columns") as stored:
        pairs = np.atleast_2d(_real(stored.without_gaps(), source).squeeze())
    if pairs.ndim == 3 and pairs.shape[-1] == 2:
        pairs = pairs.reshape(-1, 2)
    if pairs.ndim != 2 or 2 not in pairs.shape:
        raise ValueError(f"{source} has shape {pairs.shape}, but {what} must be (J, 2) or (2, J).")
    pairs = pairs if pairs.shape[1] == 2 else pairs.T
    return pairs[:, ::-1].copy() if _is_x_first(stored, source) else pairs, [_unit(stored, source)] * 2


def _named_columns(source: str) -> list[str]:
    """The names of the rows and of the columns, where the two coordinates have names, such as y and x."""
    path, name = split_source(source)
    shapes = {} if name or path.is_dir() else list_arrays(path)
    lengths = {key: math.prod(shape) for key, shape in shapes.items() if math.prod(shape) in shape}
    if len(lengths) < 2 or any(shapes[key] for key in shapes.keys() - {*lengths, "table"}):
        return []
    rows, across = ([key for key in lengths if pattern.search(key)] for pattern in (_ROW, _COLUMN))
    if not rows + across and len(lengths) == 2 and "table" in shapes:
        # What passed for headings may be a remark, below the true ones.
        with open_array(path, "table") as table:
            if len(_plain_orders(table.notes)) == 1:
                return []
    if len(rows) != 1 or len(across) != 1 or rows == across or lengths[rows[0]] != lengths[across[0]]:
        cure = f", or write {path.name}:table if the rows come first" if "table" in shapes else ""
        raise ValueError(
            f"{path} holds {', '.join(list(lengths)[:8])}, which do not say which is the row. Name two y and x{cure}."
        )
    return rows + across


def _is_x_first(stored: Stored, source: str) -> bool:
    """By the array's name, or by comments that could not be split into headings. FILE:table ignores those."""
    if _X_FIRST.search(stored.name):
        return True
    notes = "" if split_source(source)[1] == "table" else stored.notes
    plain, notes = _plain_orders(notes), _NO_MENTION.sub(" ", notes)
    if len(plain) == 1:
        return plain.pop()
    row, column = _ROW.search(notes), _COLUMN.search(notes)
    if plain or _X_FIRST.search(notes) or (row and column and column.start() < row.start()):
        raise ValueError(
            f"{source} speaks of x and y, but does not say which column is which. Put a line 'x y' or 'y x' just "
            f"above the numbers, or write {split_source(source)[0].name}:table if the rows come first."
        )
    return False


def _plain_orders(notes: str) -> set[bool]:
    """Whether x comes first, by each line that names x and y once and has no numbers, or that describes column 1."""
    orders = set()
    for line in notes.splitlines():
        rows, across = (list(pattern.finditer(_NO_MENTION.sub(" ", line))) for pattern in (_ROW, _COLUMN))
        if len(rows) == len(across) == 1 and not re.search(r"\d", _NO_MENTION.sub(" ", line)):
            orders.add(across[0].start() < rows[0].start())
        elif len(rows + across) == 1 and re.match(r"\W*col(umn)? ?1\s*[:=]", line, re.I):
            orders.add(bool(across))
    return orders


def _unit(stored: Stored, source: str) -> str | None:
    if unit := stored.unit or unit_of_name(stored.name):
        return unit
    if units := units_mentioned(stored.notes):
        return " or ".join(sorted(units))
    return unit_of_name(split_source(source)[0].stem)


def _real(stored: Stored, source: str) -> Array:
    values = stored.read(source)
    if values.dtype.kind == "c" or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{source} must hold real numbers, with none missing, NaN or infinite.")
    return values.astype(np.float64)
