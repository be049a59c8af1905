"""Which files of a folder are its frames, and in what order."""

import re
from collections import Counter, defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

from .stored import FileProblem
from .units import METRES

_STRAY = re.compile(
    r"[.~].*|readme.*|.*~|(eh)?thumbs\.db|desktop\.ini|icon\r|.*:zone\.identifier|.*\.(lnk|tmp|bak)", re.I
)
# In order of preference. Anything else, such as text, is likelier to be a note on the frames.
_BINARY = ["tif", "edf", "cbf", "mrc", "png", "bmp", "npy", "npz", "h5", "nxs", "cxi", "nc", "mat", "pt", "jpg"]
_ALIASES = {"tiff": "tif", "jpeg": "jpg", "hdf5": "h5", "hdf": "h5", "mrcs": "mrc", "btf": "tif", "nx": "nxs"}
_LENGTH = re.compile(r"(\d+(?:\.\d+)?)([numc]m)(?![a-z])")
_CALIBRATION = re.compile(r"(?<![a-z])(dark|flat|white|empty|background|bg|bkg|ref)", re.I)


def files_in(folder: Path, pattern: str | None) -> list[Path]:
    """Those that match the pattern, if there is one, in natural order."""
    paths = [path for path in folder.iterdir() if not path.is_dir() and not _STRAY.fullmatch(path.name)]
    if pattern is not None:
        paths = [path for path in paths if fnmatchcase(path.name, pattern)]
    if not paths:
        raise FileProblem("the folder holds no files" + (f" that match {pattern}." if pattern else "."))
    return _in_natural_order(paths)


def format_of(path: Path) -> str:
    """By its extension."""
    extension = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower()).rpartition(".")[2] if path.suffix else ""
    return "" if extension.isdecimal() else _ALIASES.get(extension, extension)


def one_series(folder: Path, paths: list[Path]) -> list[Path]:
    """Those of the commonest format, in natural order, if they look like one series."""
    formats = defaultdict(list)
    for path in paths:
        formats[format_of(path)].append(path)
    binary = [formats[name] for name in _BINARY if name in formats]
    frames = max(binary, key=len, default=[])
    if len(frames) < 2:
        frames = max([frames, *formats.values()], key=len)

    stems, templates = {path.stem for path in frames}, {_template(path) for path in frames}
    odd = [path for others in binary for path in others if path.stem not in stems and _template(path) in templates]
    for is_unlike in (lambda path: not re.search(r"\d", path.stem), _is_calibration):
        unlike = list(filter(is_unlike, frames))
        odd += unlike if len(unlike) < len(frames) else []
    # Copies, results and a second camera's frames. Names that are all unlike one another form no series to differ from.
    usual_template, count = Counter(map(_template, frames)).most_common(1)[0]
    odd = odd or [path for path in frames if count > 1 and _template(path) != usual_template]
    if odd:
        usual = _in_natural_order([path for path in frames if path not in odd] or frames)[0]
        example = re.sub(r"\d+", "*", usual.stem) + usual.suffix
        raise FileProblem(
            f"{', '.join(sorted({path.name for path in odd})[:5])} may not belong with frames such as {usual.name}. "
            f"Say which files are meant, as in '{folder.name}:{example}', or '{folder.name}:*' for all."
        )
    return _in_natural_order(frames)


def _is_calibration(path: Path) -> bool:
    return bool(_CALIBRATION.search(path.stem))


def _template(path: Path) -> str:
    return re.sub(r"[-+]?\d+(\.\d+)?", "0", _in_one_unit(path.stem))


def _in_one_unit(name: str) -> str:
    """In lower case, and so that 900um comes before 1mm."""
    return _LENGTH.sub(lambda length: f"{float(length[1]) * METRES[length[2]] / METRES['pm']:.0f}pm", name.lower())


def _in_natural_order(paths: list[Path]) -> list[Path]:
    """By the values of the numbers in the names, which may have signs and decimals, as distances do."""
    names = {path: _in_one_unit(path.name) for path in paths}
    # In 1.9, 1.10 the point sets two counters apart.
    fractions = [fraction for name in names.values() for fraction in re.findall(r"\d\.(\d+)", name)]
    are_counters = len(set(map(len, fractions))) > 1 and any(re.fullmatch(r"\d+0", digits) for digits in fractions)
    number = r"\d+" if are_counters else r"\d+(?:\.\d+)?"

    def templates(pattern: str) -> int:
        return len({re.sub(pattern, "0", _in_one_unit(path.stem)) for path in paths})

    # A dash is a sign if only some of the names have it.
    number = min(number, f"[-+]?{number}", key=templates)

    def key(path: Path) -> tuple[list[str | float], str]:
        pieces = re.split(f"({number})", names[path])
        return [_value(piece) if place % 2 else piece for place, piece in enumerate(pieces)], path.name

    return sorted(paths, key=key)


def _value(number: str) -> float:
    """A time stamp has more digits than a float."""
    return float(number) if "." in number else int(number)
