import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from torch_hpr.io.pictures import find_pictures, read_picture

# A camera's 12 bits, in 16.
GREY = np.arange(42, dtype=np.uint16).reshape(6, 7) * 97
COLOUR = np.stack([GREY] * 3, -1)


def save_png(path, samples):
    """Pillow cannot write 16-bit colour."""
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    chunks = b"IHDR" + struct.pack(">2I5B", 7, 6, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(rows), b"IEND"
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: save_png(path, COLOUR),
        lambda path: tifffile.imwrite(path, GREY.astype(">u2")),
        lambda path: tifffile.imwrite(path, COLOUR, photometric="rgb"),
        lambda path: tifffile.imwrite(path, np.stack([GREY] * 3), photometric="rgb", planarconfig="separate"),
        lambda path: tifffile.imwrite(path, np.stack([GREY, 0 * GREY + 65535], -1), extrasamples=["unassalpha"]),
    ],
)
def test_sixteen_bits_are_kept(tmp_path, save):
    save(tmp_path / "picture")
    assert_allclose(read_picture(tmp_path / "picture"), GREY / 65535, rtol=1e-6)


def test_floats_are_scaled_to_their_maximum_and_a_stack_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "float.tif", GREY * 1e-3)
    assert_allclose(read_picture(tmp_path / "float.tif"), GREY / GREY.max(), rtol=1e-6)
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([GREY] * 5))
    with pytest.raises(ValueError, match="stack of 5 pages"):
        read_picture(tmp_path / "stack.tif")


def test_our_own_figures_are_not_data(tmp_path):
    (tmp_path / "pictures").mkdir()
    for name in ("pictures/epoch-000.png", "torch-hpr-evaluation.png", "pictures/cat.png"):
        (tmp_path / name).touch()
    assert find_pictures(tmp_path) == [tmp_path / "pictures" / "cat.png"]
