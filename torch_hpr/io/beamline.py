"""The formats of X-ray and electron detectors: EDF, CBF and MRC."""

import copy
import math
import re
import struct
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Array, FileProblem, Index, Stored, failing_on_complaints, joined, with_negatives_masked

_MRC_HEADER = 1024
# Of one value, by the header's mode.
_MRC_BYTES = {0: 1, 1: 2, 2: 4, 4: 8, 6: 2, 12: 2}


def is_edf(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and bool(re.search(rb"\b(Dim_1|HeaderID|EDF_\w+)\s*=", head, re.I))


def is_cbf(head: bytes) -> bool:
    return head.upper().startswith(b"###CBF")


def is_mrc(head: bytes, size: int) -> bool:
    """Older programs leave out the signature. Then the sizes in the header must add up to that of the file."""
    if head[208:211] == b"MAP" or len(head) < _MRC_HEADER:
        return head[208:211] == b"MAP" and b"\0" in head[:16]
    *shape, mode = struct.unpack_from("<4i", head)
    (extension,) = struct.unpack_from("<i", head, 92)
    return mode in _MRC_BYTES and size == _MRC_HEADER + extension + math.prod(shape) * _MRC_BYTES[mode]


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
    arrays = {str(n): Stored(tuple(one.shape), np.dtype(one.dtype), partial(load, one)) for n, one in enumerate(frames)}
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
    with path.open("rb") as file, failing_on_complaints("fabio.cbfimage"):
        return {"image": with_negatives_masked(Stored.of(CbfImage().read(file).data))}


def mrc_arrays(path: Path) -> dict[str, Stored]:
    import mrcfile

    def opened() -> Any:
        # It warns of a file that holds more or less than its header says.
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            warnings.filterwarnings("ignore", "Map ID|Unrecognised machine stamp")
            return mrcfile.mmap(path, "r", permissive=True)

    # A new map for each part, so that parts already read do not stay in memory.
    def load_part(at: Index = ()) -> Array:
        with opened() as file:
            return np.array(file.data[at])

    with opened() as file:
        return {"data": Stored(tuple(map(int, file.data.shape)), file.data.dtype, load_part, load_part)}
