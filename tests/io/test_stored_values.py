"""Stored numbers become the values that the file says they are."""

import struct
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from fabio.edfimage import EdfImage
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from torch_hpr.io import list_arrays, open_array, read_array, read_distances

NUMBERS = np.arange(10, 250, 2).reshape(4, 5, 6)
IMOD = 1146047817


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(source, expected):
    """Whole, and in parts."""
    assert_allclose(read_array(source), expected, rtol=1e-6)
    with open_array(source) as stored:
        at = (slice(1, 3), *[slice(None)] * (expected.ndim - 2), slice(1, 4))
        assert_allclose(part := stored.read("", at), expected[at], rtol=1e-6)
        assert (stored.shape, stored.dtype.name) == (expected.shape, part.dtype.name)


def imagej(numbers, **description):
    tifffile.imwrite("b.tif", numbers, imagej=True, metadata={"axes": "ZYX", **description})
    return "b.tif"


@pytest.mark.parametrize("stored", [(NUMBERS - 99 + 32768).astype("u2"), (NUMBERS - 99).astype("i2")])
def test_imagej_s_signed_numbers_keep_their_type(stored):
    assert_array_equal(read_array(imagej(stored, cf=0, c0=-32768.0, c1=1.0)), (NUMBERS - 99).astype("i2"), strict=True)


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ({"cf": 0, "c0": -50, "c1": 0.5}, NUMBERS / 2 - 50),
        ({"cf": 0, "c0": -50, "c1": 0.5, "zeroclip": True}, (NUMBERS / 2 - 50).clip(min=0)),
        ({"cf": 1, "c0": 1, "c1": 2, "c2": 3}, 1 + 2 * NUMBERS + 3 * NUMBERS**2),
        ({"cf": 4, "c0": 2, "c1": 0.01}, 2 * np.exp(NUMBERS / 100)),
        ({"cf": 5, "c0": 2, "c1": 2.2}, 2 * NUMBERS**2.2),
        ({"cf": 20}, NUMBERS),
    ],
)
def test_imagej_s_calibration(description, expected):
    assert_reads(imagej(NUMBERS.astype("u1"), **description), expected)
    assert_array_equal(read_array(imagej(NUMBERS.astype("f4"), **description)), NUMBERS)


@pytest.mark.parametrize("description", [{"cf": 21}, {"cf": 2, "c0": 1, "c1": 1}, {"cf": 0, "c0": 1, "c1": "NaN"}])
def test_a_calibration_that_cannot_be_followed_is_refused(description):
    with pytest.raises(ValueError, match=r"b\.tif:uncalibrated"):
        read_array(imagej(NUMBERS.astype("u1"), **description))
    assert_array_equal(read_array("b.tif:uncalibrated"), NUMBERS)


def mrc(content, mode, columns=6, order="<", extremes=(0, -1), imod=None):
    head = bytearray(1024)
    struct.pack_into(f"{order}4i", head, 0, columns, 5, 4, mode)
    struct.pack_into(f"{order}2f", head, 76, *extremes)
    struct.pack_into(f"{order}2i", head, 152, *((0, 0) if imod is None else (IMOD, imod)))
    head[208:214] = b"MAP DD"
    Path("b.mrc").write_bytes(head + content.tobytes())
    return "b.mrc"


NIBBLES = NUMBERS // 2 % 16
PACKED = (NIBBLES[..., ::2] + 16 * NIBBLES[..., 1::2]).astype("u1")


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ((NUMBERS.astype("u1"), 0, 6, "<", (0, -1), 0), NUMBERS),
        ((NUMBERS.astype("u1"), 0, 6, "<", (10, 248)), NUMBERS),
        (((NUMBERS - 128).astype("i1"), 0, 6, "<", (0, -1), 1), NUMBERS - 128),
        (((NUMBERS - 128).astype("i1"), 0), NUMBERS - 128),
        (((200 * NUMBERS).astype(">u2"), 1, 6, ">", (2000, 49600)), 200 * NUMBERS),
        ((np.stack([NUMBERS, -NUMBERS], -1).astype("i2"), 3), NUMBERS * (1 - 1j)),
        ((np.stack([NUMBERS] * 3, -1).astype("u1"), 16), NUMBERS),
        ((PACKED, 101, 5), NIBBLES[..., :5]),
        ((PACKED, 0, 3, "<", (0, 15), 16), NIBBLES),
    ],
)
def test_the_modes_and_signs_of_mrc(header, expected):
    assert_reads(mrc(*header), expected)


@pytest.mark.parametrize("shape", [(10, 12), (2, 3, 4, 5)])
@pytest.mark.parametrize("kind", ["i1", "i2", "u2", "f2", ">f4", "c8"])
def test_mrc_agrees_with_the_reference_library(shape, kind):
    mrcfile.write("b.mrc", values := (NUMBERS // 2).reshape(shape).astype(kind))
    assert_array_equal(read_array("b.mrc"), values.astype(values.dtype.newbyteorder("=")), strict=True)


def classic(numbers, attributes, name="b", **overall):
    with netcdf_file("b.nc", "w") as file:
        for axis, size in zip("tyx", numbers.shape, strict=True):
            file.createDimension(axis, None if axis == "t" else size)
        file.createVariable("x", "f", ["x"])[:] = np.arange(6)
        (variable := file.createVariable(name, numbers.dtype, "tyx"))[:] = numbers
        variable._attributes.update(attributes)
        file._attributes.update(overall)
    return "b.nc"


def enhanced(numbers, attributes):
    with h5py.File("b.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file.update(b=numbers, x=np.arange(6.0), y=np.zeros(5))
        file["b"].attrs.update(attributes)
        file["x"].make_scale("x")
        file["y"].make_scale("This is a netCDF dimension but not a netCDF variable.")
    assert set(list_arrays("b.nc")) == {"b", "x"}
    return "b.nc"


def without(*numbers):
    return np.where(np.isin(NUMBERS, numbers), np.nan, NUMBERS)


@pytest.mark.parametrize("write", [classic, enhanced])
@pytest.mark.parametrize(
    ("numbers", "attributes", "expected"),
    [
        (NUMBERS.astype("i2"), {"scale_factor": 0.5, "add_offset": 1000.0}, NUMBERS / 2 + 1000),
        (NUMBERS.astype("i2"), {"scale_factor": 2.0, "_FillValue": np.int16(80)}, 2 * without(80)),
        (NUMBERS.astype("i2"), {"missing_value": np.int16([80, 82])}, without(80, 82)),
        (NUMBERS.astype("i2"), {"add_offset": 9.0, "valid_range": np.int16([12, 246])}, without(10, 248) + 9),
        (NUMBERS.astype("i2"), {"add_offset": 9.0, "valid_min": 20.0}, without(10) + 9),
        (NUMBERS.astype("i1"), {"_Unsigned": "true"}, NUMBERS),
        (NUMBERS.astype("i1"), {"_Unsigned": "true", "_FillValue": np.int8(-56)}, without(200)),
        (NUMBERS.astype("i1"), {"valid_range": np.int16([0, 255])}, NUMBERS),
        (np.float32(np.where(NUMBERS == 80, 9.96921e36, NUMBERS)), {}, without(80)),
    ],
)
def test_netcdf_s_packing(write, numbers, attributes, expected):
    assert_reads(write(numbers, attributes), expected)


def test_area_detector_s_unsigned_numbers():
    assert_reads(classic((200 * NUMBERS).astype("i2"), {}, "array_data", dataType=np.int32(3)), 200 * NUMBERS)


def test_bad_netcdf_is_refused():
    with pytest.raises(ValueError, match="scale_factor is nan"):
        read_array(enhanced(NUMBERS, {"scale_factor": np.nan}))
    Path("b.nc").write_bytes(Path(classic(NUMBERS.astype("i2"), {})).read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        read_array("b.nc")


def nexus(fields=(), attributes=()):
    with h5py.File("b.nxs", "w") as file:
        file["entry/camera/frames"] = NUMBERS.astype("u2")
        file["entry/camera/frames"].attrs.update(attributes)
        plot = file.create_group("entry/plot")
        plot.attrs.update(NX_class="NXdata", signal="counts")
        plot.update(dict(fields, counts=file["entry/camera/frames"]))
    return "b.nxs"


@pytest.mark.parametrize("name", ["", ":entry/camera/frames"])
@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (({"scaling_factor": 0.5, "offset": -4},), (NUMBERS - 4) / 2),
        (({"counts_scaling_factor": 0.5, "x_offset": 9},), NUMBERS / 2),
        (
            ({"counts_offset": NUMBERS[0], "counts_scale_factor": [1, 2, 3, 4]},),
            (NUMBERS + NUMBERS[0]) * np.c_[1:5][..., None],
        ),
        (({}, {"scaling_factor": 0.5, "offset": -4}), (NUMBERS - 4) / 2),
        (({}, {"scaling_factor": "0.5", "offset": np.bytes_("-4")}), (NUMBERS - 4) / 2),
        (({}, {"offset": [1, 2, 3]}), NUMBERS),
    ],
)
def test_nexus_s_scaling(statements, expected, name):
    assert_reads(nexus(*statements) + name, expected)


@pytest.mark.parametrize("factor", ["half", [1, 2]])
def test_a_scaling_factor_that_is_no_number_is_refused(factor):
    with pytest.raises(ValueError, match="scaling_factor is not one number"):
        read_array(nexus({}, {"scaling_factor": factor}))


def test_the_parts_of_a_master_file_are_each_unpacked():
    with h5py.File("b.h5", "w") as file:
        for number in (1, 2):
            file[f"data_{number:06}"] = (NUMBERS[2 * number - 2 : 2 * number] // number).astype("i2")
            file[f"data_{number:06}"].attrs["scale_factor"] = np.float32(number)
    assert_reads("b.h5", NUMBERS)


def test_packed_distances_and_edf_s_offset():
    with h5py.File("z.h5", "w") as file:
        file["z"] = np.int16([1, 2])
        file["z"].attrs.update(scale_factor=0.25, units="mm")
    assert_allclose(read_distances("z.h5", None), [0.25e-3, 0.5e-3])
    EdfImage(NUMBERS[0].astype("u2"), {"DataValueOffset": "-7"}).write("b.edf")
    assert_reads("b.edf", NUMBERS[0] - 7)
