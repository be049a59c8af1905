import bz2
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torch_hpr.io import list_arrays, read_array, write_array

NOISE = np.random.default_rng(0).standard_normal((2, 5, 6, 7))
COMPLEX = NOISE[0] + 1j * NOISE[1]
COUNTS = np.arange(210).reshape(5, 6, 7) * 312


def save_h5(path, array):
    with h5py.File(path, "w") as file:
        file["entry/b"] = array


def save_page_by_page(path, array):
    with tifffile.TiffWriter(path) as file:
        for page in array:
            file.write(page)


def through_a_file(save):
    def write(path, array):
        with path.open("wb") as file:
            save(file, array)

    return write


def save_bz2(path, array):
    WRITERS["npz"](path, array)
    path.write_bytes(bz2.compress(path.read_bytes()))


WRITERS = {
    "npy": through_a_file(np.save),
    "npz": through_a_file(lambda file, array: np.savez_compressed(file, b=array, gain=2.0)),
    "bz2": save_bz2,
    "pt": lambda path, array: torch.save({"b": torch.tensor(array.astype(array.dtype.newbyteorder("=")))}, path),
    "mat": through_a_file(lambda file, array: scipy.io.savemat(file, {"b": array, "note": "text"})),
    "h5": save_h5,
    "tiff": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "pages": save_page_by_page,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "array",
    [COMPLEX, COUNTS.astype(">u2"), (COUNTS * 65000).astype("u4"), NOISE[0].astype(">f4")],
    ids=lambda a: a.dtype.str,
)
def test_values_survive_whatever_the_name(tmp_path, kind, array):
    path = tmp_path / "mesure é 1.DAT"
    WRITERS[kind](path, array)
    found = read_array(path)
    assert_array_equal(found, array)
    assert found.dtype == array.dtype.newbyteorder("=")


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.01, 0.4, 0.9])
def test_a_truncated_file_gets_one_line(tmp_path, kind, share):
    path = tmp_path / "cut"
    WRITERS[kind](path, np.random.default_rng(0).random((8, 20, 20)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut") as error:
        read_array(path)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("extension", [".npy", ".NPZ", ".mat", ".h5", ".TIF"])
def test_what_is_written_reads_back(tmp_path, extension):
    write_array(tmp_path / f"x{extension}", torch.tensor(COMPLEX))
    assert_array_equal(read_array(tmp_path / f"x{extension}"), COMPLEX)


def test_png_keeps_counts_and_scales_anything_else(tmp_path):
    write_array(tmp_path / "counts.png", COUNTS[4].astype(np.uint16))
    assert_array_equal(read_array(tmp_path / "counts.png"), COUNTS[4])
    write_array(tmp_path / "field.png", COMPLEX[0])
    assert_allclose(
        np.array(Image.open(tmp_path / "field.png")) / 65535, abs(COMPLEX[0]) / abs(COMPLEX[0]).max(), atol=1e-5
    )


def test_a_colour_picture_is_not_taken_for_intensities(tmp_path):
    Image.fromarray(COUNTS[..., :3].astype(np.uint8)).save(tmp_path / "colour.png")
    with pytest.raises(ValueError, match="colour picture"):
        read_array(tmp_path / "colour.png")


def test_a_file_is_replaced_only_on_request_and_only_whole(tmp_path):
    path = tmp_path / "x.mat"
    write_array(path, [1.0])
    with pytest.raises(FileExistsError):
        write_array(path, [2.0])
    with pytest.raises(ValueError, match="MATLAB accepts"):
        write_array(path, [2.0], name="1 st", overwrite=True)
    assert (read_array(path).item(), list(tmp_path.iterdir())) == (1, [path])


def test_several_candidates_are_listed(tmp_path):
    path = tmp_path / "run:1.npz"
    np.savez(path, b=COUNTS, masks=COMPLEX)
    with pytest.raises(ValueError, match=r"b \(5, 6, 7\), masks \(5, 6, 7\)"):
        read_array(path)
    with pytest.raises(ValueError, match="no numeric array 'c'"):
        read_array(f"{path}:c")
    assert_array_equal(read_array(f"{path}:masks"), COMPLEX)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("kind", ["pt", "npy", "pickle"])
def test_reading_runs_no_code(tmp_path, kind):
    trap, path = Trap(tmp_path / "sprung"), tmp_path / "file"
    with path.open("wb") as file:
        if kind == "npy":
            np.save(file, np.array([trap]))
        else:
            torch.save(trap, file) if kind == "pt" else pickle.dump(trap, file, protocol=2)
    with pytest.raises(ValueError, match="file"):
        read_array(path)
    assert not trap.path.exists()


def declare_h5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("b", (10**6, 10**6), "f4", chunks=(100, 100))


def declare_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("b.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})


def declare_sparse(path):
    scipy.io.savemat(path, {"A": scipy.sparse.csc_array((10**7, 10**5))}, appendmat=False)


def declare_tiff(path):
    tifffile.imwrite(path, np.zeros((2, 2), "f4"), metadata=None)
    with tifffile.TiffFile(path) as file:
        places = [file.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength", "RowsPerStrip")]
    content = bytearray(path.read_bytes())
    for place in places:
        struct.pack_into("<I", content, place, 10**6)
    path.write_bytes(content)


@pytest.mark.parametrize("declare", [declare_h5, declare_npz, declare_sparse, declare_tiff])
def test_a_declared_size_is_refused_before_reading(tmp_path, declare):
    declare(tmp_path / "huge")
    with pytest.raises(MemoryError, match=r"needs \d+,\d{3}\.\d GB"):
        read_array(tmp_path / "huge")


@pytest.mark.parametrize("name", ["array", "complex", "sparse", "struct"])
def test_matlab_versions_agree(data, name):
    old, *others = (data / "formats" / "matjl" / version / f"{name}.mat" for version in ("v6", "v7", "v7.3"))
    assert list_arrays(old)
    for path in others:
        assert list_arrays(path) == list_arrays(old)
        for variable in list_arrays(old):
            assert_array_equal(read_array(path, variable), read_array(old, variable), strict=True)


def test_matlab_files_hold_what_matlab_was_given(data):
    folder, angles = data / "formats" / "scipy", np.arange(9)[None] * np.pi / 4
    paths = list(folder.glob("testcomplex_*"))
    assert len(paths) == 5
    for path in paths:
        assert_allclose(read_array(path), np.exp(1j * angles), atol=1e-15)
    assert_allclose(read_array(folder / "testhdf5_7.4_GLNX86.mat"), angles)
    assert_array_equal(read_array(folder / "test3dmatrix_7.4_GLNX86.mat"), np.arange(1, 25).reshape(2, 3, 4, order="F"))
    assert read_array(folder / "testsparsecomplex_7.4_GLNX86.mat")[0, 0] == 1 + 1j


def test_a_cxi_file_gives_its_detector_frames(data):
    (path,) = (data / "formats" / "cxi").glob("*.cxi")
    with h5py.File(path) as file:
        assert_array_equal(read_array(path), file["entry_1/data_1/data"])
