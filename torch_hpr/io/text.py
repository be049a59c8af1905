"""Columns of numbers, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from .._common import check_memory
from .headings import read_headings
from .stored import BINARY_FORMATS, Array, FileProblem, Stored, dense
from .units import unit_of_name, unit_spelled

Line = tuple[int, str]
Row = tuple[int, list[str]]

_NOTHING = ' \t,;|"'
_STARTS_AS_A_NUMBER = re.compile(r"""["'(\s]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
# How spreadsheets and R write a missing value.
_GAP = re.compile(r"#?n/?a|#(div/0|value|num|ref|null)!", re.IGNORECASE)
# pandas heads columns that have no names with their numbers.
_NUMBERED = re.compile(r",0(,1(,\d+)*)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# Python's strings and lists take about this many bytes for each byte of a file of numbers.
_OVERHEAD = 25
# Formats whose numbers would pass for a table, though they hold sizes, indices or several tables.
_OTHER_FORMATS = {
    r"\AP[1-3]\s+(#.*\s+)*\d": "a Netpbm picture. Save it as TIFF or PNG",
    r"^# (type: (?!matrix$)|ndims: )|^# name: (?s:.*)^# name: ": "in Octave's text format. Save it with save -v7",
    r"^#S +\d(?s:.*)^#S +\d": "a SPEC file with several scans. Export one as a table",
    r"\A\s*(# vtk DataFile|ply$|C?OFF$|NRRD\d|IGOR$|##TITLE=|# OOMMF|ITEM: |\$MeshFormat|%!PS|%YAML|<\?xml)": (
        "in a format that is not a plain table. Export its values as CSV"
    ),
}


def text_arrays(path: Path) -> dict[str, Stored]:
    """The whole table, and each column that has a heading. Where a comma could be either, both readings."""
    check_memory(_OVERHEAD * path.stat().st_size, f"Reading {path} as text")
    text = _decoded(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").replace("\x1a", "")
    every_line = text.replace("\r\r\n", "\n").splitlines()
    text = "\n".join(every_line)
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return {"matrix": _matrix_market(text.lstrip())}
    if kind := next((kind for sign, kind in _OTHER_FORMATS.items() if re.search(sign, text, re.MULTILINE)), None):
        raise FileProblem(f"it is {kind}.")

    lines = [(number, line) for number, line in enumerate(every_line, 1) if line.strip(_NOTHING)]
    first = next((place for place, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise FileProblem(f"it holds no rows of numbers, and is not a {BINARY_FORMATS} file.")
    body = [(number, line) for number, line in lines[first:] if not _is_comment(line)]
    delimiter = _delimiter([line for _, line in body])
    while first and _is_damaged_row(lines[first - 1][1], body[0][1], delimiter):
        first -= 1
        body.insert(0, lines[first])
    preamble = [line for _, line in lines[:first]]
    arrays = _table(body, preamble, delimiter)

    # Under a heading, an empty row that has its delimiters may be the first reading.
    start = lines[first - 1][0] if first else body[0][0]
    within = enumerate(every_line[start : body[-1][0]], start + 1)
    empty = [(n, line) for n, line in within if not line.strip(_NOTHING) and (n > body[0][0] or line.strip(" "))]
    notes = "\n".join(preamble + [line for _, line in lines[first:] if _is_comment(line)])
    is_column = "table" in arrays and len(arrays["table"].shape) == 1
    return {name: _with_empty_rows(replace(one, notes=notes), body, empty, is_column) for name, one in arrays.items()}


def _table(body: list[Line], preamble: list[str], delimiter: str | None) -> dict[str, Stored]:
    rows = [(number, _cells(line, delimiter)) for number, line in body]
    headings, units = read_headings(preamble, len(rows[0][1]), partial(_cells, delimiter=delimiter))
    if delimiter == "," and all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for _, line in body):
        decimal = [(number, [line.strip()]) for number, line in body]
        if not all("," in line for _, line in body):
            return {"table": Stored.of(_numbers(decimal, certain_of_comma=False))}
        if not (headings and (_is_comment(preamble[-1]) or "," in preamble[-1])):
            return {"columns": Stored.of(_numbers(rows)), "decimal-comma": Stored.of(_numbers(decimal))}

    # A last column of remarks is not data, though it may be the unit.
    while all(len(cells) > 1 and _is_remark(cells[-1]) for _, cells in rows):
        remarks = {cells[-1] for _, cells in rows}
        rows = [(number, cells[:-1]) for number, cells in rows]
        width, unit = len(rows[0][1]), " or ".join(sorted(filter(None, map(unit_spelled, remarks)))) or None
        if not headings:
            headings, units = read_headings(preamble, width, partial(_cells, delimiter=delimiter))
        headings, units = headings[:width], [own or unit for own in units[:width]]
    table = _numbers(rows, certain_of_comma=delimiter == ";")
    _refuse_a_row_of_sizes(rows, table)
    # A first column that counts the rows is no data. pandas gives it no heading; with one, the user must choose.
    counted = table.ndim == 2 and len(table) > 2 and bool((np.diff(table[:, 0]) == 1).all() and table[0, 0] in (0, 1))
    if counted and headings[:1] == [""]:
        table, counted = table[:, 1] if table.shape[1] == 2 else table[:, 1:], False
        headings, units = headings[1:], units[1:]
    units = [unit or unit_of_name(name) for unit, name in zip_longest(units, headings, fillvalue="")]
    named = zip(headings, table.reshape(len(table), -1).T, units, strict=False)
    arrays = {
        name: replace(Stored.of(column, counted), unit=unit)
        for name, column, unit in named
        if name and headings.count(name) == 1
    }
    return arrays | {"table": replace(Stored.of(table), unit=" or ".join(sorted(set(filter(None, units)))) or None)}


def _with_empty_rows(stored: Stored, body: list[Line], empty: list[Line], is_column: bool) -> Stored:
    """An empty row may be a spacer, or a missing reading whose loss would shift all the later ones."""
    if not empty:
        return stored
    values = stored.load()
    places = np.searchsorted([number for number, _ in body], [number for number, _ in empty])
    readings = stored, Stored.of(np.insert(values, places, np.nan, axis=0))
    # A spreadsheet writes the delimiters of an empty row, if it has more than one column.
    doubtful = [number for number, line in empty if is_column or line.strip(" ")]
    is_double_spaced = len(body) > 2 and len(set(places)) >= len(body) - 1
    if not doubtful or is_double_spaced:
        return replace(stored, readings=readings)

    def refuse() -> Array:
        raise FileProblem(f"line {doubtful[0]} is empty. If a reading is missing there, write nan. If not, delete it.")

    return replace(stored, load=refuse, load_part=None, readings=readings)


def _refuse_a_row_of_sizes(rows: list[Row], table: Array) -> None:
    """Many formats start with the number of rows, or with the shape and the number of a sparse matrix's entries."""
    (number, cells), rest = rows[0], table[1:]
    if len(cells) > 3 or len(rest) < 3 or rest.dtype.kind == "c" or not all(map(str.isdecimal, cells)):
        return
    sizes = [int(cell) for cell in cells]
    is_sparse = len(sizes) == 3 and sizes[2] == len(rest) and (rest[:, :2] % 1 == 0).all()
    if (is_sparse or sizes in ([len(rest)], list(rest.shape))) and not any(row[-1].isdecimal() for _, row in rows[1:]):
        raise FileProblem(f"line {number} looks like the size of what follows. Delete it, or write it with decimals.")


def _matrix_market(text: str) -> Stored:
    from scipy.io import mminfo, mmread

    rows, columns, _, _, field, _ = mminfo(io.BytesIO(text.encode()))

    def load() -> Array:
        return dense(mmread(io.BytesIO(text.encode() + b"\n")))

    return Stored((rows, columns), np.dtype(complex if field == "complex" else float), load)


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    for encoding, high_bytes in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if len(content) % 2 == 0 and high_bytes.count(0) > 0.9 * len(high_bytes):
            return content.decode(encoding)
    if b"\0" in content:
        raise FileProblem(f"it is neither text nor a {BINARY_FORMATS} file.")
    # Numbers read the same in every code page, so a wrong guess can only garble a heading.
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _is_data(line: str) -> bool:
    """A title may start with a number too, but then it has words."""
    if _NUMBERED.fullmatch(line):
        return False
    words = re.findall(r"[^\W\d_]{2,}", line.lower())
    return bool(_STARTS_AS_A_NUMBER.match(line)) and (
        set(words) <= {"nan", "inf", "infinity"} or bool(re.match(r"""["\s]*[-+]?[\d.]+["\s]*[,;\t]""", line))
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not _GAP.match(line.lstrip())


def _is_damaged_row(line: str, data: str, delimiter: str | None) -> bool:
    """Whether what stands above the data is a row with a bad first cell, which must not pass for a heading."""
    cells = _cells(line, delimiter)
    if _NUMBERED.fullmatch(line) or _is_comment(line) or len(cells) != len(_cells(data, delimiter)):
        return False
    return bool(_GAP.fullmatch(cells[0])) or (len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[1:])))


def _is_remark(cell: str) -> bool:
    return cell[0].isalpha() and not (_GAP.fullmatch(cell) or _STARTS_AS_A_NUMBER.match(cell))


def _delimiter(lines: list[str]) -> str | None:
    """None stands for any white space."""
    unquoted = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in lines[:200])
    # "1,5 2,5" is two numbers with decimal commas.
    spaced = re.search(r"\d,\d+ +[-+]?\d+,\d", unquoted)
    return next((mark for mark in (";", "\t", "|", *(() if spaced else (",",))) if mark in unquoted), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    # MATLAB writes a complex number as "1 + 2i".
    line = re.sub(r"(?<=[\d.]) ([-+]) (?=[\d.,]+([eE][-+]?\d+)?[ij])", r"\1", line)
    text = line if delimiter else " ".join(line.split())
    cells = [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(rows: list[Row], certain_of_comma: bool = True) -> Array:
    """A table, or a vector if it has one column."""
    decimal = _decimal_mark(rows, certain_of_comma)
    width, values = len(rows[0][1]), []
    for number, cells in rows:
        if len(cells) != width:
            raise FileProblem(f"line {number} has {len(cells)} values, but line {rows[0][0]} has {width}.")
        for cell in cells:
            try:
                values.append(_number(cell, decimal))
            except ValueError:
                raise FileProblem(
                    f"line {number} holds {cell[:30]!r}, which is not a number. Write a gap as nan."
                ) from None
    return np.array(values).reshape((-1, width) if width > 1 else -1)


def _decimal_mark(rows: list[Row], certain_of_comma: bool) -> str:
    cells = [(number, cell) for number, row in rows for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if not commas:
        return "."
    if both := next((cell for _, cell in commas if "." in cell), None):
        return max(".,", key=both.rindex)
    if not all(_GROUPED[","].fullmatch(cell) for _, cell in commas):
        return ","
    if any("." in cell and not _GROUPED["."].fullmatch(cell) for _, cell in cells):
        return "."
    if certain_of_comma:
        return ","
    number, cell = commas[0]
    raise FileProblem(
        f"the comma in {cell!r} on line {number} could mark decimals or thousands. Save the file with decimal points "
        "and no thousands separators."
    )


def _number(cell: str, decimal: str) -> float | complex:
    if _GAP.fullmatch(cell):
        return np.nan
    group = "." if decimal == "," else ","
    whole, mark, rest = cell.partition(decimal)
    if group in whole and _GROUPED[group].fullmatch(whole):
        whole = whole.replace(group, "")
    if group in whole + rest or "_" in cell:
        raise ValueError(cell)
    plain = (whole + "." * len(mark) + rest).lower()
    # Fortran writes its exponents with a d.
    plain = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", plain)
    return complex(re.sub(r"i(\)?)$", r"j\1", plain)) if plain.rstrip(")").endswith(("i", "j")) else float(plain)
