"""Frames as cameras write them: pictures, detectors' formats and folders."""

import gzip
import re
import struct
import zlib
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from numpy.testing import assert_array_equal
from PIL import Image

from torch_hpr.io import list_arrays, open_array, read_array, read_picture

FRAMES = np.random.default_rng(1).integers(1, 4000, (5, 10, 12), "u2")
BYTES = (FRAMES >> 4).astype("u1")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_edf(path, frames):
    image = EdfImage(frames[0])
    for frame in frames[1:]:
        image.append_frame(data=frame)
    image.write(path)


def save_animation(path, frames, kind="PNG"):
    first, *others = map(Image.fromarray, frames)
    first.save(path, kind, save_all=True, append_images=others)


def save_one_after_another(path, frames):
    with open(path, "wb") as file:
        for frame in frames:
            np.save(file, frame)


def save_mrc_without_a_signature(path, frames):
    mrcfile.write(path, frames)
    with open(path, "r+b") as file:
        file.seek(208)
        file.write(bytes(8))


STACKS = {
    "old mrc": save_mrc_without_a_signature,
    "edf": save_edf,
    "mrc": mrcfile.write,
    "png": save_animation,
    "gif": lambda path, frames: save_animation(path, frames, "GIF"),
    "npy": save_one_after_another,
    "imagej": lambda path, frames: tifffile.imwrite(path, frames, imagej=True, truncate=True),
    "grey as rgb": lambda path, frames: tifffile.imwrite(path, np.stack([frames] * 3, -1), photometric="rgb"),
} | {
    codec: lambda path, frames, codec=codec: tifffile.imwrite(path, frames, compression=codec)
    for codec in ("lzw", "packbits", "zstd", "zlib")
}


@pytest.mark.parametrize("kind", STACKS)
def test_every_image_of_a_file_is_read_and_in_parts(kind):
    frames = BYTES if kind in ("png", "gif") else FRAMES
    STACKS[kind]("stack", frames)
    assert_array_equal(read_array("stack"), frames, strict=True)
    with open_array("stack") as stored:
        for start in (3, 1, 1):
            assert_array_equal(stored.load_part(np.s_[start : start + 2, :, 1:]), frames[start : start + 2, :, 1:])


@pytest.mark.parametrize("share", [0.1, 0.5, 0.93])
@pytest.mark.parametrize("kind", ["edf", "mrc", "png", "npy", "imagej", "cbf"])
def test_a_truncated_stack_is_refused(kind, share):
    STACKS.get(kind, lambda path, _: CbfImage(np.arange(9000, dtype="i4").reshape(90, -1)).write(path))("cut", BYTES)
    Path("cut").write_bytes(Path("cut").read_bytes()[: int(share * Path("cut").stat().st_size)])
    with pytest.raises(ValueError, match="cut"):
        read_array("cut")


def test_cbf_marks_its_gaps_and_may_be_gzipped():
    frame = FRAMES[0].astype("i4")
    frame[4, 5] = -1
    CbfImage(frame).write("frame.cbf")
    Path("frame.cbf.gz").write_bytes(gzip.compress(Path("frame.cbf").read_bytes()))
    with open_array("frame.cbf.gz") as stored:
        assert_array_equal(stored.read(""), frame)
        assert [(gap.low, gap.high) for gap in stored.stated.gaps] == [(-2, -1)]


@pytest.mark.parametrize(
    "save",
    [
        lambda: tifffile.imwrite("c", FRAMES[:3].T, photometric="rgb"),
        lambda: tifffile.imwrite("c", FRAMES[:3], photometric="rgb", planarconfig="separate"),
        lambda: tifffile.imwrite("c", FRAMES[:3], photometric="rgb", planarconfig="separate", metadata=None),
        lambda: tifffile.imwrite("c", np.stack([FRAMES[:3].T] * 2).astype("f4"), photometric="rgb"),
        lambda: tifffile.imwrite("c", FRAMES[:3], imagej=True, metadata={"mode": "composite", "axes": "CYX"}),
        lambda: save_animation("c", [BYTES[:3].T, BYTES[1:4].T], "TIFF"),
        lambda: Image.fromarray(BYTES[:3].T).convert("P").save("c", "TIFF"),
        lambda: Image.fromarray(BYTES[:3].T).convert("CMYK").save("c", "TIFF"),
        lambda: Image.fromarray(BYTES[:3].T).save("c", "BMP"),
    ],
)
def test_colours_are_not_taken_for_frames(save):
    save()
    with pytest.raises(ValueError, match="colour picture"):
        read_array("c")


def test_a_stack_that_tifffile_marked_as_colour_is_still_read():
    for count, name in ((3, "channels"), (4, None)):
        tifffile.imwrite("s.tif", FRAMES[:count], photometric="rgb", planarconfig="separate")
        assert_array_equal(read_array("s.tif", name), FRAMES[:count])


@pytest.mark.parametrize("kind", ["PNG", "WEBP"])
def test_an_animation_is_not_one_picture(kind):
    save_animation("moving", BYTES, kind)
    with pytest.raises(ValueError, match="5 frames"):
        read_picture(Path("moving"))


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_stream_of_pictures_does_not_pass_for_its_first(kind):
    with open("stream", "wb") as file:
        for frame in BYTES:
            Image.fromarray(frame).save(file, kind)
    with pytest.raises(ValueError, match="5 pictures"):
        read_array("stream")


def test_stacks_that_were_appended_to_one_another_can_be_read_as_one():
    for part in (FRAMES[:2], FRAMES[2:]):
        tifffile.imwrite("s.tif", part, photometric="minisblack", append=True)
    with pytest.raises(ValueError, match=r"pages \(5, 10, 12\)"):
        read_array("s.tif")
    assert_array_equal(read_array("s.tif:pages"), FRAMES)


def folder(names):
    Path("f").mkdir()
    for name, frame in zip(names, BYTES, strict=False):
        Image.fromarray(frame).save(f"f/{name}")
    return "f"


@pytest.mark.parametrize(
    "names",
    [
        "img-8.tif img-9.TIF img-10.tiff img-100.tif",
        "r1_c9.png r1_c10.png r2_c1.png r10_c1.png",
        "z-20um.bmp z-5um.bmp z0um.bmp z10um.bmp",
        "0.25mm.tif 0.5mm.tif 2mm.tif 10mm.tif",
        "1.2.tif 1.9.tif 1.10.tif 2.1.tif",
        "z500um.tif z1mm.tif z1.5mm.tif z2cm.tif",
        "a.png B.png c.png d.png",
    ],
)
def test_a_folder_is_read_in_natural_order_without_strays(names):
    names = names.split()
    folder(names)
    for stray in ("Thumbs.db", ".DS_Store", f"._{names[0]}", "desktop.ini", "metadata.json", "notes.txt"):
        Path("f", stray).write_bytes(b"\0")
    Path("f/results").mkdir()
    assert_array_equal(read_array("f"), BYTES[:4])


@pytest.mark.parametrize("odd", ["average.tif", "dark_01.tif", "img4.png", "img3 (1).tif", "result2.tif"])
def test_a_file_that_may_not_be_a_frame_is_named(odd):
    with pytest.raises(ValueError, match=rf"{re.escape(odd)} may not belong.*'f:img\*.tif'"):
        read_array(folder(["img1.tif", "img2.tif", "img3.tif", odd]))
    assert_array_equal(read_array("f:img?.tif"), BYTES[:3])


def test_frames_of_another_size_and_damaged_ones_are_named():
    folder(["1.tif", "2.tif", "3.tif"])
    tifffile.imwrite("f/0.tif", BYTES[0, 1:])
    with pytest.raises(ValueError, match=r"but 0.tif is \(9, 12\)"):
        read_array("f")
    Path("f/0.tif").write_bytes(b"")
    with pytest.raises(ValueError, match=r"0\.tif: the file is empty"):
        read_array("f")


def element(kind, content):
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_string(name):
    """As MATLAB writes an object: class 17, no shape, and a reference into a variable without a name."""
    reference = matlab_integers(b"", 13, 6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1), 6)
    names = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<2I", 17, 0)) + names + reference)


def matlab_integers(name, code, kind, content, count):
    head = element(6, struct.pack("<2I", code, 0)) + element(5, struct.pack("<2i", count, 1)) + element(1, name)
    return element(14, head + element(kind, content))


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_s_objects_are_skipped(compressed):
    scipy.io.savemat("lab.mat", {"b": FRAMES, "cells": np.array([1, "a"], object)}, do_compression=compressed)
    plain = Path("lab.mat").read_bytes()
    shape = element(6, struct.pack("<2I", 2, 0)) + element(5, struct.pack("<2i", 1, 1)) + element(1, b"s")
    fields = struct.pack("<2Hi", 5, 4, 8) + element(1, b"label\0\0\0")
    others = [matlab_string(b"title"), element(14, shape + fields + matlab_string(b""))]
    others.append(matlab_integers(b"", 9, 2, bytes(64), 64))
    if compressed:
        others = [struct.pack("<2I", 15, len(packed)) + packed for packed in map(zlib.compress, others)]
    Path("lab.mat").write_bytes(plain[:128] + others[0] + plain[128:] + b"".join(others[1:]))
    assert list_arrays("lab.mat") == {"b": FRAMES.shape}
    assert_array_equal(read_array("lab.mat"), FRAMES)


def test_the_objects_of_matlab_7_3_are_skipped():
    with h5py.File("lab.mat", "w", userblock_size=512) as file:
        file.update({"b": FRAMES.T, "title": np.ones((1, 6), "u4"), "#subsystem#/n": [1, 2], "f/workspace": [1, 2]})
        for name, kind in {"b": "uint16", "title": "string", "f": "function_handle"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open("lab.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(read_array("lab.mat"), FRAMES)
