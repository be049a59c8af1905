"""The columns of a table that hold names, dates or times, and no numbers."""

import re

from .cells import GAP, Row, find_delimiter, split_cells
from .stored import FileProblem

_DATE = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])(?:\d\d?|[a-z]{3})\2\d{2,4}"
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:[ _]?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?"
_MOMENT = re.compile(rf"(?:{_DATE}|\d{{8}}(?=[t_]))(?:[t_ ](?:{_TIME}|\d{{6}}))?|{_TIME}", re.I)
# White space inside one, which must not split it.
_WITHIN_A_MOMENT = re.compile(
    r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d\d)|(?<=:\d\d) (?=[ap]m\b)", re.I
)
_FILE = re.compile(r".+\.(?![ed]\d+$)[a-z]\w{1,4}", re.I)
_WORD = re.compile(r"(?!(?:nan|inf|infinity)\b)[^\W\d_].*", re.I)
_NUMBER = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:[ed][-+]?\d+)?|nan|inf)", re.I)
_SUMMARY = re.compile(r"(sub|grand )?totals?|sum|mean|average|median|std|min|max", re.I)


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """A date stays with its time."""
    return split_cells(line if delimiter else _WITHIN_A_MOMENT.sub("_", line), delimiter)


def is_label(cell: str) -> bool:
    return not GAP.fullmatch(cell) and any(kind.fullmatch(cell) for kind in (_MOMENT, _FILE, _WORD))


def labelled_rows(lines: list[str]) -> int:
    """How many of the last lines have labels and numbers in the same columns as one another."""
    delimiter = find_delimiter(lines[-2:])
    rows = (cells_of(line, delimiter) for line in reversed(lines))
    count, form = 0, None
    for cells in rows:
        own = [is_label(cell) for cell in cells]
        if not any(own) or not all(label or _is_value(cell) for label, cell in zip(own, cells, strict=True)):
            break
        if all(own):
            # A heading, or a row whose numbers are missing. The latter still has its delimiters.
            if delimiter is None or not lines[-1 - count].rstrip().endswith(delimiter) or _is_heading(own, form):
                break
        elif own != (form := form or own):
            break
        count += 1
    return count if form else 0


def _is_heading(labels: list[bool], form: list[bool] | None) -> bool:
    return form is not None and labels != form[: len(labels)]


def _is_value(cell: str) -> bool:
    return not cell or bool(_NUMBER.fullmatch(cell) or GAP.fullmatch(cell))


def label_columns(rows: list[Row]) -> list[int]:
    """Those in which every cell that is filled is a label. A table of labels alone has none."""
    width = max(len(cells) for _, cells in rows)
    columns = [[cells[place] for _, cells in rows if cells[place:] and cells[place]] for place in range(width)]
    labels = [place for place, cells in enumerate(columns) if cells and all(map(is_label, cells))]
    for number, cells in rows[-3:]:
        if 0 in labels and cells and _SUMMARY.fullmatch(cells[0]):
            raise FileProblem(f"line {number} is a {cells[0]!r} of the others, and no row of its own. Delete it.")
    return labels if len(labels) < width else []


def without_labels(rows: list[Row], labels: list[int]) -> list[Row]:
    """A row that has nothing but its labels is one whose numbers are missing."""
    kept = [(number, [cell for place, cell in enumerate(cells) if place not in labels]) for number, cells in rows]
    width = max(len(cells) for _, cells in kept)
    return [(number, cells if any(cells) else ["nan"] * width) for number, cells in kept]
