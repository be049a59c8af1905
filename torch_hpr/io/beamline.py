"""The formats of X-ray detectors: EDF and CBF."""

import copy
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._common import check_memory
from .decoding import decoded, with_its_ceiling
from .joined import joined
from .stated import COUNTER_GAPS, Gap, Limit
from .stored import Array, FileProblem, Stored, failing_on_complaints

# fabio unpacks CBF into numbers of eight bytes, and then copies them.
_BYTES_A_CBF_VALUE = 16


def is_edf(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and bool(re.search(rb"\b(Dim_1|HeaderID|EDF_\w+)\s*=", head, re.I))


def is_cbf(head: bytes) -> bool:
    return head.upper().startswith(b"###CBF")


def edf_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    from fabio.edfimage import EdfImage
    from fabio.fabioutils import File

    def load(frame: Any) -> Array:
        with failing_on_complaints("fabio.edfimage"):
            # A frame keeps what it has read, so a copy reads it.
            return np.array(copy.copy(frame).data)

    with failing_on_complaints("fabio.edfimage"):
        image = EdfImage().read(stack.enter_context(File(str(path), "rb")))
        frames = [image.get_frame(number) for number in range(image.nframes)]
    if image.incomplete_file or not frames:
        raise FileProblem("it is truncated.")
    arrays = {
        str(number): _with_edf_header(Stored(tuple(one.shape), np.dtype(one.dtype), partial(load, one)), one.header)
        for number, one in enumerate(frames)
    }
    if len(arrays) == 1 or len({(one.shape, one.dtype) for one in arrays.values()}) > 1:
        return arrays
    return {"stack": joined(arrays, on_a_new_axis=True)}


def cbf_arrays(path: Path) -> dict[str, Stored]:
    from fabio.cbfimage import CbfImage

    content = path.read_bytes()
    if (count := content.count(b"X-Binary-Size:")) != 1:
        raise FileProblem(f"it holds {count} images, but only CBF with one is read. Save each as a file of its own.")
    declared = re.search(rb"X-Binary-Size:\s*(\d+)(?s:.*?)\x0c\x1a\x04\xd5", content)
    if declared is None or declared.end() + int(declared[1]) > len(content):
        raise FileProblem("it is truncated.")
    header = content[: declared.end()].decode(errors="replace")
    if elements := re.search(r"X-Binary-Number-of-Elements:\s*(\d+)", header):
        check_memory(_BYTES_A_CBF_VALUE * int(elements[1]), f"Reading {elements[1]} values of {path}")
    with path.open("rb") as file, failing_on_complaints("fabio.cbfimage"):
        return {"image": with_pilatus_header(Stored.of(CbfImage().read(file).data), header)}


def with_pilatus_header(stored: Stored, header: str) -> Stored:
    """Counts stop at the cut-off."""
    found = re.search(r"Count_cutoff[:=\s]+([1-9]\d*)", header)
    highest = Limit("Count_cutoff", int(found[1]) - 1) if found else None
    return stored.stating(highest=highest, gaps=(COUNTER_GAPS,) if stored.dtype.kind == "i" else ())


def _with_edf_header(stored: Stored, header: Mapping[str, str]) -> Stored:
    """Values within DDummy of Dummy mark gaps, unless that takes in zero."""
    numbers = {}
    for key, text in header.items():
        with suppress(ValueError):
            numbers[key.lower()] = float(text)
    if offset := numbers.get("datavalueoffset"):
        dtype = np.result_type(stored.dtype, np.float32)
        stored = decoded(with_its_ceiling(stored), lambda values: values + offset, dtype, f"DataValueOffset {offset:g}")
    # The header gives in decimals what the data hold in single precision.
    dummy = numbers.get("dummy", 0.0)
    width = max(numbers.get("ddummy", 0.0), float(np.spacing(np.float32(abs(dummy)))))
    return (
        stored.stating(gaps=(Gap(f"Dummy {dummy:g}", dummy - width, dummy + width),)) if abs(dummy) > width else stored
    )
