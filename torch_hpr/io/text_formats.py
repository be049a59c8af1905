"""Text whose numbers are not a plain table."""

import io
import re

import numpy as np

from .cells import Row
from .stored import Array, FileProblem, Stored, dense

# Formats whose numbers would pass for a table, though they hold sizes, indices or several tables.
_OTHER_FORMATS = {
    r"\AP[1-6]\s+(#.*\s+)*\d": "a Netpbm picture. Save it as TIFF or PNG",
    r"^# (type: (?!matrix$)|ndims: )|^# name: (?s:.*)^# name: ": "in Octave's text format. Save it with save -v7",
    r"(?i)^\W*(rows?|i)\W+(col(umn)?s?|j)\W+(val(ue)?s?|data)\W*$": (
        "a list of a sparse matrix's entries. Save it as Matrix Market or .mat"
    ),
    r"^#S +\d(?s:.*)^#S +\d": "a SPEC file with several scans. Export one as a table",
    r"\A\s*(# vtk DataFile|ply$|C?OFF$|NRRD\d|DSAA$|IGOR$|##TITLE=|# OOMMF|ITEM: |\$MeshFormat|%!PS|%YAML|<\?xml)": (
        "in a format that is not a plain table. Export its values as CSV"
    ),
}


def other_format(text: str) -> Stored | None:
    """The matrix of a Matrix Market file. None for what may be a plain table, and an error for the rest."""
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return _matrix_market(text.lstrip())
    if kind := next((kind for sign, kind in _OTHER_FORMATS.items() if re.search(sign, text, re.MULTILINE)), None):
        raise FileProblem(f"it is {kind}.")
    return None


def refuse_a_row_of_sizes(rows: list[Row], table: Array) -> None:
    """Many formats start with the number of rows, or with the shape and the number of a sparse matrix's entries."""
    (number, cells), rest = rows[0], table[1:]
    if len(cells) > 3 or len(rest) < 3 or rest.dtype.kind == "c" or not all(map(str.isdecimal, cells)):
        return
    sizes = [int(cell) for cell in cells]
    is_sparse = sizes[2:] == [len(rest)] and (rest[:, :2] == rest[:, :2].round().clip(1, sizes[:2])).all()
    is_shape = sizes in ([len(rest)], list(rest.shape)) and not any(row[-1].isdecimal() for _, row in rows[1:])
    if is_sparse or is_shape:
        raise FileProblem(
            f"line {number} looks like the size of what follows. Export a plain table, or give it decimals."
        )


def _matrix_market(text: str) -> Stored:
    from scipy.io import mminfo, mmread

    rows, columns, _, _, field, _ = mminfo(io.BytesIO(text.encode()))

    def load() -> Array:
        return dense(mmread(io.BytesIO(text.encode() + b"\n")))

    return Stored((rows, columns), np.dtype(complex if field == "complex" else float), load)
